import type { PoolEventType } from '../../machines/index.js';
import type { Adapter } from '../adapter.js';
import type { ResolvedConfig } from '../config.js';
import { Slot } from '../connection/slot.js';
import type { Environment } from '../environment.js';
import { Actor } from '../interpreter/actor.js';
import type { Pin } from '../leases/pin.js';
import { Deadlines } from '../waiting/deadlines.js';
import { WaitQueue } from '../waiting/queue.js';
import type { Waiter } from '../waiting/waiter.js';
import { initialPoolState } from './actions.js';
import { Alarm } from './alarm.js';
import { Census } from './census.js';
import { Connector } from './connector.js';
import { Events } from './events.js';
import type { Exclusive } from './exclusive.js';
import { Observers } from './observers.js';
import { Readiness } from './readiness.js';
import { Shelf } from './shelf.js';

/**
 * All that one pool consists of, and the one way to change it: a step. A step reads the clock once, sends its
 * events, and then has the pool machine review the result until nothing is left to do. Only after that do
 * listeners, hooks and I/O run, so none of them ever sees half a transition.
 */
export class Core {
  readonly config: ResolvedConfig<unknown>;
  readonly adapter: Adapter<unknown>;
  readonly environment: Environment;
  readonly census: Census;
  readonly actor: Actor<Core, PoolEventType>;

  readonly slots = new Set<Slot>();
  readonly shelf = new Shelf(this);
  readonly queue = new WaitQueue();
  readonly deadlines = new Deadlines(this);
  readonly connector = new Connector(this);
  readonly readiness = new Readiness(this);
  readonly events = new Events(this);
  readonly observers = new Observers(this);
  /** The first is running; the others await their turn. */
  readonly exclusives: Exclusive[] = [];
  /** Ends the wait of an exclusive operation, or of `close`. */
  readonly deadline = new Alarm(this);
  readonly warmUp = new Alarm(this);
  pin: Pin | undefined = undefined;
  spareWaiter: Waiter | undefined = undefined;

  /** The time of the present step. */
  now = 0;
  /** Grows with each change, so that a review can tell whether it got anywhere. */
  changes = 0;
  /** Loans whose owner has an `isAlive`. With none, a checkout that finds the pool full has nobody to ask. */
  polledLoans = 0;
  /** How many open connections `flush` leaves. Unlike `minSize`, this opens none. */
  sparedByFlush = 0;

  #lastSlotId = 0;
  #depth = 0;
  /** Calls to the outside, in the order in which they were decided. */
  readonly #outbox: (() => void)[] = [];
  #delivered = 0;
  readonly #awaited = new Map<() => boolean, () => void>();

  constructor(config: ResolvedConfig<unknown>, environment: Environment) {
    this.config = config;
    this.adapter = config.adapter;
    this.environment = environment;
    this.census = new Census(this);
    this.actor = new Actor<Core, PoolEventType>(initialPoolState, this, this.census);
  }

  /** The pool's name as messages give it. */
  get label(): string {
    const { name, role, shard } = this.config;
    const isPlain = role === 'writing' && shard === 'default';
    const quote = JSON.stringify;
    return `Pool ${quote(name)}${isPlain ? '' : ` (role ${quote(role)}, shard ${quote(shard)})`}`;
  }

  addSlot(): Slot {
    const slot = new Slot(this, ++this.#lastSlotId);
    this.slots.add(slot);
    this.observers.adopt(slot);
    return slot;
  }

  /** Runs `work` as a step, or as part of the step under way. */
  step<T>(work: () => T): T {
    this.beginStep();
    try {
      return work();
    } finally {
      this.endStep();
    }
  }

  /** With `endStep`, a `step` that needs no closure. */
  beginStep(): void {
    if (this.#depth++ === 0) this.now = this.environment.now();
  }

  endStep(): void {
    if (this.#depth === 1) {
      let changes = this.changes;
      let state = this.actor.state;
      while (this.actor.send('REVIEW') && (changes !== this.changes || state !== this.actor.state)) {
        changes = this.changes;
        state = this.actor.state;
      }
      if (this.#awaited.size > 0) this.#resolveAwaited();
    }
    if (--this.#depth === 0 && this.#outbox.length > 0 && this.#delivered === 0) this.#deliver();
  }

  /** Makes a call once no step is under way. It must not throw. */
  afterStep(call: () => void): void {
    this.#outbox.push(call);
    if (this.#depth === 0 && this.#delivered === 0) this.#deliver();
  }

  /** Resolves at the end of the first step after which `condition` holds. */
  until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => this.step(() => this.#awaited.set(condition, resolve)));
  }

  /** Resolves once each of these slots has been seen with no I/O under way. */
  untilSettled(slots: readonly Slot[]): Promise<void> {
    return this.until(() => (slots = slots.filter((slot) => slot.task !== undefined)).length === 0);
  }

  /** Asks the adapter something mid-step. A throw is reported, and answered with `fallback`. */
  ask<T>(question: (adapter: Adapter<unknown>) => T, fallback: T): T {
    try {
      return question(this.adapter);
    } catch (error) {
      this.events.emit('error', error);
      return fallback;
    }
  }

  #resolveAwaited(): void {
    for (const [condition, resolve] of this.#awaited) {
      if (condition() && this.#awaited.delete(condition)) resolve();
    }
  }

  /** A call may start a step of its own, whose calls then join the end of this same run. */
  #deliver(): void {
    while (this.#delivered < this.#outbox.length) this.#outbox[this.#delivered++]!();
    this.#outbox.length = this.#delivered = 0;
  }
}
