import { connectionChart } from '../machines/connection.js';
import type { PoolFacts } from '../machines/index.js';
import type { ResolvedConfig } from './config.js';
import type { Timer } from './environment.js';
import type { Events, Labels, OptionNames, WatchedEvents } from './events.js';
import type { Move, State } from './interpreter/table.js';
import type { LeaseRecord } from './leases/record.js';
import type { MachineObserver, ObservedSlot } from './observers.js';
import { examine, type Finding } from './pool/finding.js';
import { snapshots, stat } from './pool/snapshots.js';
import type { ConnectionSnapshot, ConnectionState, PoolStat } from './reports.js';
import type { Runtime } from './runtime.js';
import type { WriteGuard } from './write-guard.js';

export type { MachineObserver, Move, ObservedSlot };

/** A checkout that has no connection yet. */
export interface WaiterSnapshot {
  /** Unique within the pool. */
  readonly id: number;
  readonly owner: string | undefined;
  readonly waitedMs: number;
  readonly stack: string | undefined;
}

const OUTAGE_LIMIT_MS = 5000;

type Entry = [name: keyof WatchedEvents, listener: (payload: never) => unknown];

function remover(events: WeakRef<Events>, entries: readonly Entry[]): () => void {
  return () => entries.forEach(([name, listener]) => events.deref()?.unwatch(name, listener));
}

/** All that an observer or an integration knows of the runtime. Nothing here lends it a connection. */
export class PoolWatch {
  readonly #runtime: Runtime;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  get config(): Readonly<Omit<ResolvedConfig<unknown>, 'adapter'>> {
    return this.#runtime.config;
  }

  /** The pool's name as messages give it. */
  get label(): string {
    return this.#runtime.events.label;
  }
  /** The pool's name as tools give it: `primary`, or `primary/reading/default` if the role or shard is another. */
  get name(): string {
    return this.#runtime.events.toolName;
  }
  get writes(): WriteGuard {
    return this.#runtime.writes;
  }
  get isPinned(): boolean {
    return this.#runtime.pinner !== undefined;
  }
  /** Whether some calls are refused or rewritten, so that none may go around its view. */
  get needsViews(): boolean {
    const { writes } = this.#runtime;
    return this.isPinned || (writes.isOn && writes.reason() !== undefined);
  }
  /** The same object that the pool's blocks and leases know it by. */
  get identity(): object {
    return this.#runtime;
  }
  /** That of the pool machine. */
  get state(): Pick<State<never>, 'value' | 'keys' | 'final'> {
    return this.#runtime.actor.state;
  }
  get isClosing(): boolean {
    return this.#runtime.isClosing;
  }
  /** The pool machine's facts, live. */
  get counts(): PoolFacts {
    return this.#runtime.counts;
  }
  get slots(): Iterable<ObservedSlot> {
    return this.#runtime.slots;
  }
  /** Whether checkouts record their stacks just now. */
  get isTracing(): boolean {
    return this.#runtime.tracing.isOn;
  }
  /** The time of the present step, or of the last. */
  get stepTime(): number {
    return this.#runtime.steps.now;
  }

  /** Changes the pool's name, role and shard, and so what messages and tools call it. */
  relabel({ name, role, shard }: Labels): void {
    this.#runtime.events.relabel(Object.assign(this.#runtime.config, { name, role, shard }));
  }

  /** Has the advice in errors, stalls and findings name these options as a drop-in's users know them. */
  nameOptions(names: OptionNames): void {
    this.#runtime.events.optionNames = names;
  }

  now(): number {
    return this.#runtime.steps.environment.now();
  }

  setTimer(callback: () => void, delayMs: number): Timer {
    return this.#runtime.steps.environment.setTimer(callback, delayMs);
  }

  /** As `pool.close`, but the caller keeps its own sticky connection. */
  close(timeoutMs: number): Promise<void> {
    return this.#runtime.close(timeoutMs, () => {});
  }

  /** Those that are held or waited for. */
  leases(): LeaseRecord[] {
    const { slots, queue } = this.#runtime;
    return [...[...slots].flatMap((slot) => slot.lease ?? slot.claimant ?? []), ...queue];
  }

  closedError(): Error {
    return this.#runtime.closedError();
  }

  stat(): PoolStat {
    return stat(this.#runtime);
  }

  connections(): ConnectionSnapshot[] {
    return snapshots(this.#runtime);
  }

  /** Returns the function that takes the listeners off, which does not keep the pool alive. */
  listen(listeners: {
    readonly [Name in keyof WatchedEvents]?: (payload: WatchedEvents[Name]) => unknown;
  }): () => void {
    const events = new WeakRef(this.#runtime.events);
    const entries = Object.entries(listeners) as Entry[];
    for (const [name, listener] of entries) events.deref()?.watch(name, listener);
    return remover(events, entries);
  }

  /** How many slots are in each state. `gone` counts all that ever were. */
  slotsByState(): Record<string, number> {
    const { tally } = this.#runtime.counts;
    return Object.fromEntries(
      Object.keys(connectionChart.config.states!).map((state, index) => [state, tally[index]!]),
    );
  }

  /** The state of the slot that has this connection of the driver's. */
  stateOf(connection: unknown): ConnectionState | undefined {
    for (const slot of this.#runtime.slots) if (slot.connection === connection) return slot.state;
    return undefined;
  }

  /** How the pool is doing, by the same diagnosis as its timeouts and stalls. */
  diagnose(): Finding {
    return this.#runtime.steps.run(() => examine(this.#runtime));
  }

  /** If the evidence for `diagnose` is old, has an idle connection pinged, or after a failure tries a connect. */
  check(): void {
    this.#runtime.steps.run(() => this.#runtime.readiness.refresh());
  }

  /**
   * For a pool whose callers have no timeout. While connects fail and no connection is lent, a caller gets the
   * connect's error after this long. It also bounds `ready()`.
   */
  limitOutages(limitMs = OUTAGE_LIMIT_MS): void {
    this.#runtime.counts.outageLimitMs = limitMs;
  }

  /** The first in the queue. */
  waiters(most: number): WaiterSnapshot[] {
    const now = this.now();
    const waiters: WaiterSnapshot[] = [];
    for (const { arrival, owner, since, stack } of this.#runtime.queue) {
      if (waiters.push({ id: arrival, owner: owner?.name, waitedMs: now - since, stack }) === most) break;
    }
    return waiters;
  }

  /** `start` runs in the same step, so that nothing can change before the observer has seen it. */
  observe(observer: MachineObserver, start?: () => void): () => void {
    return this.#runtime.steps.run(() => (start?.(), this.#runtime.observers.attach(observer)));
  }

  /** Makes a call once no step is under way. It must not throw. */
  afterStep(call: () => void): void {
    this.#runtime.steps.after(call);
  }

  /** Resolves at the end of the first step after which `condition` holds. */
  until(condition: () => boolean): Promise<void> {
    return this.#runtime.steps.until(condition);
  }

  /** Has `flush` leave this many connections open. Unlike `minSize`, it opens none. */
  keepIdle(count: number): void {
    this.#runtime.sparedByFlush = count;
  }

  /** Rejects those who have waited since `time` or longer. */
  refuseWaiters(time: number, makeError: () => unknown): void {
    const { queue, steps } = this.#runtime;
    steps.run(() => {
      while (queue.first && queue.first.since <= time) queue.first.refuse(makeError());
    });
  }
}
