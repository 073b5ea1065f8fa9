import type { ConnectionEventType, ConnectionFacts, PoolEventType } from '../../machines/index.js';
import type { Outcome } from '../adapter.js';
import type { ResolvedConfig } from '../config.js';
import type { Events } from '../events.js';
import { Actor } from '../interpreter/actor.js';
import type { State } from '../interpreter/table.js';
import type { LeaseRecord, LeaseSlot } from '../leases/record.js';
import type { CloseReason, ConnectionState } from '../reports.js';
import type { Steps } from '../steps.js';
import type { Deadlines } from '../waiting/deadlines.js';
import type { WaitQueue } from '../waiting/queue.js';
import type { IdleSlots } from './idle.js';

/** What a slot needs of its pool. */
export interface SlotHost {
  readonly config: ResolvedConfig<unknown>;
  readonly steps: Steps;
  readonly events: Events;
  /** The pool machine. */
  readonly actor: Pick<Actor<never, PoolEventType>, 'send' | 'observer'> & {
    readonly state: Pick<State<never>, 'keys' | 'final'>;
  };
  readonly slots: Set<Slot>;
  readonly idle: IdleSlots<Slot>;
  readonly queue: WaitQueue;
  readonly deadlines: Deadlines;
  readonly counts: { readonly tally: Int32Array; singleConnection: boolean; owed: boolean };
  readonly allowance: { isOwed(slot: Slot): boolean } | undefined;
  readonly connector: { succeeded(): void; failed(error: unknown, startedAt: number): void };
  readonly evidence: {
    heard(): void;
    lost(cause: unknown): void;
    keep(slot: Slot): void;
    reported(slot: Slot, outcome: Outcome, error: unknown): void;
  };
  addSlot(): Slot;
}

/** The place of one connection in the pool, and its machine's facts. A slot serves one connect, and no other. */
export class Slot implements ConnectionFacts, LeaseSlot {
  readonly host: SlotHost;
  readonly id: number;
  readonly actor: Actor<Slot, ConnectionEventType>;

  /** The driver's own object, once `hasSocket`. */
  connection: unknown = undefined;
  hasSocket = false;
  /** Set only in `leased` and `forgotten`. */
  lease: LeaseRecord | undefined = undefined;
  /** Set only in `preparing`, until that waiter leaves. */
  claimant: LeaseRecord | undefined = undefined;
  /** The I/O that the present state is waiting for. */
  task:
    | { readonly startedAt: number; cancel(): void; finish(outcome: 'TIMED_OUT', error: unknown): void }
    | undefined = undefined;
  /** Set until the adapter's `connect` settles. */
  connectController: AbortController | undefined = undefined;

  uses = 0;
  maxUses = Infinity;
  dirty = false;
  wasStolen = false;
  irreplaceable = false;
  /** Why it is to be closed, or is being. The first reason stands. */
  retirement: CloseReason | undefined = undefined;
  /** What went wrong with it, if anything did. */
  failure: unknown = undefined;

  connectStartedAt = 0;
  openedAt: number | undefined = undefined;
  expiresAt = Infinity;
  keepaliveMs = Infinity;
  /** When its latest lease began. */
  lentAt = -Infinity;
  /** When the application last had it. A ping does not move this. */
  idleSince = 0;
  /** When it last spoke to its server, as far as the pool knows. */
  activeAt = 0;
  /** Until then it is lent without a ping. */
  trustedUntil = Infinity;

  readonly resettable: boolean;
  readonly pingable: boolean;
  readonly fenced: boolean;
  readonly checkoutHook: boolean;
  readonly checkinHook: boolean;

  constructor(initial: State<Slot>, host: SlotHost, id: number) {
    const { config } = host;
    const { adapter } = config;
    this.host = host;
    this.id = id;
    this.resettable = adapter.reset !== undefined;
    this.pingable = adapter.ping !== undefined;
    this.fenced = adapter.fenced === true;
    this.checkoutHook = config.onCheckout !== undefined;
    this.checkinHook = config.onCheckin !== undefined;
    this.actor = new Actor<Slot, ConnectionEventType>(initial, this, this, host.counts.tally);
  }

  get overAge(): boolean {
    return this.host.steps.now >= this.expiresAt;
  }
  get retired(): boolean {
    return this.retirement !== undefined;
  }
  get unproven(): boolean {
    return this.pingable && this.host.steps.now >= this.trustedUntil;
  }
  get claimed(): boolean {
    return this.claimant !== undefined;
  }

  get state(): ConnectionState {
    return this.actor.state.value as ConnectionState;
  }
  get isOpen(): boolean {
    return this.openedAt !== undefined && !this.is('expired');
  }
  get isHeld(): boolean {
    return this.is('preparing') || this.is('leased') || this.is('forgotten');
  }
  get isPinned(): boolean {
    return this.lease !== undefined && (this.lease.is('pinned') || this.lease.is('tainted'));
  }
  get isSettled(): boolean {
    return this.task === undefined;
  }
  get isBeingCleaned(): boolean {
    return this.is('resetting') || this.is('returning');
  }

  is(state: ConnectionState): boolean {
    return this.state === state;
  }

  send(event: ConnectionEventType, detail?: unknown): boolean {
    const taken = this.actor.send(event, detail);
    if (taken) this.host.steps.changes++;
    return taken;
  }

  /** Has it closed: now if nobody holds it, and else when its lease ends. */
  retire(reason: CloseReason): void {
    this.retirement ??= reason;
    this.send('RETIRE');
  }

  /** Starts the clocks of a connection that has just been opened. */
  markOpened(): void {
    const { config, steps } = this.host;
    const { environment, now } = steps;
    const share = 1 - config.jitter * environment.random();
    this.openedAt = this.idleSince = this.activeAt = now;
    this.keepaliveMs = config.keepaliveMs === Infinity ? Infinity : config.keepaliveMs * share;
    if (this.irreplaceable) return;
    this.expiresAt = config.maxAgeMs === Infinity ? Infinity : now + config.maxAgeMs * share;
    this.maxUses = config.maxUses;
  }

  vacate(_: LeaseRecord, hasCallInFlight: boolean): void {
    this.lease = undefined;
    this.dirty = hasCallInFlight;
  }

  checkIn(): void {
    this.markReturned();
    this.send('CHECKIN');
  }

  /** Records how the borrower left it. If the adapter cannot say, that is taken for the worst. */
  markReturned(): void {
    const { config, steps, events } = this.host;
    this.idleSince = this.activeAt = steps.now;
    this.trustUntilSilent();
    try {
      this.dirty = Boolean(config.adapter.isDirty?.(this.connection)) || this.dirty;
    } catch (error) {
      this.dirty = true;
      events.emit('error', error);
    }
  }

  /** The process was frozen for this long, which the monotonic clock has missed. */
  age(ms: number): void {
    this.idleSince -= ms;
    this.activeAt -= ms;
    this.expiresAt -= ms;
    this.trustedUntil -= ms;
    if (this.openedAt !== undefined) this.openedAt -= ms;
  }

  /** A connect or a ping is proof enough for an immediate hand-over. This ends that grace. */
  trustUntilSilent(): void {
    this.trustedUntil = this.activeAt + this.host.config.verifyAfterMs;
  }
}
