import type { ConnectionEventType, ConnectionFacts } from '../../machines/index.js';
import { Actor } from '../interpreter/actor.js';
import type { Loan } from '../leases/loan.js';
import type { Core } from '../pool/core.js';
import type { CloseReason, ConnectionState } from '../reports.js';
import type { Waiter } from '../waiting/waiter.js';
import { initialConnectionState } from './actions.js';
import type { Task } from './task.js';

/** The place of one connection in the pool, and its machine's facts. A slot serves one connect, and no other. */
export class Slot implements ConnectionFacts {
  readonly core: Core;
  readonly id: number;
  readonly actor: Actor<Slot, ConnectionEventType>;

  /** The driver's own object, once `hasSocket`. */
  connection: unknown = undefined;
  hasSocket = false;
  /** Set only in `leased` and `forgotten`. */
  loan: Loan | undefined = undefined;
  /** Set only in `preparing`, until that waiter leaves. */
  claimant: Waiter | undefined = undefined;
  /** The I/O that the present state is waiting for. */
  task: Task | undefined = undefined;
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

  constructor(core: Core, id: number) {
    const { adapter, config } = core;
    this.core = core;
    this.id = id;
    this.resettable = adapter.reset !== undefined;
    this.pingable = adapter.ping !== undefined;
    this.fenced = adapter.fenced === true;
    this.checkoutHook = config.onCheckout !== undefined;
    this.checkinHook = config.onCheckin !== undefined;
    this.actor = new Actor<Slot, ConnectionEventType>(initialConnectionState, this, this, core.census.tally);
  }

  get overAge(): boolean {
    return this.core.now >= this.expiresAt;
  }
  get retired(): boolean {
    return this.retirement !== undefined;
  }
  get unproven(): boolean {
    return this.pingable && this.core.now >= this.trustedUntil;
  }
  get claimed(): boolean {
    return this.claimant !== undefined;
  }

  get state(): ConnectionState {
    return this.actor.state.value as ConnectionState;
  }
  get isHeld(): boolean {
    return this.is('preparing') || this.is('leased') || this.is('forgotten');
  }
  get isBeingCleaned(): boolean {
    return this.is('resetting') || this.is('returning');
  }

  is(state: ConnectionState): boolean {
    return this.state === state;
  }

  send(event: ConnectionEventType, detail?: unknown): boolean {
    const taken = this.actor.send(event, detail);
    if (taken) this.core.changes++;
    return taken;
  }

  /** Has it closed: now if nobody holds it, and else when its lease ends. */
  retire(reason: CloseReason): void {
    this.retirement ??= reason;
    this.send('RETIRE');
  }

  /** Starts the clocks of a connection that has just been opened. */
  markOpened(): void {
    const { config, environment, now } = this.core;
    const share = 1 - config.jitter * environment.random();
    this.openedAt = this.idleSince = this.activeAt = now;
    this.keepaliveMs = config.keepaliveMs === Infinity ? Infinity : config.keepaliveMs * share;
    if (this.irreplaceable) return;
    this.expiresAt = config.maxAgeMs === Infinity ? Infinity : now + config.maxAgeMs * share;
    this.maxUses = config.maxUses;
  }

  /** Records how the borrower left it. If the adapter cannot say, that is taken for the worst. */
  markReturned(hasCallInFlight: boolean): void {
    const { adapter, now } = this.core;
    this.idleSince = this.activeAt = now;
    this.trustUntilSilent();
    try {
      this.dirty = Boolean(adapter.isDirty?.(this.connection)) || hasCallInFlight;
    } catch (error) {
      this.dirty = true;
      this.core.events.emit('error', error);
    }
  }

  /** A connect or a ping is proof enough for an immediate hand-over. This ends that grace. */
  trustUntilSilent(): void {
    this.trustedUntil = this.activeAt + this.core.config.verifyAfterMs;
  }
}
