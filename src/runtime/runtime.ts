import type { ConnectionEventType, PoolEventType } from '../machines/index.js';
import { warnOfMisspeltMembers } from './adapter-slips.js';
import type { Allowance } from './allowance.js';
import type { ResolvedConfig } from './config.js';
import type { Environment } from './environment.js';
import { Events } from './events.js';
import { Actor } from './interpreter/actor.js';
import { checkout, type Applicant, type Bounds } from './leases/checkout.js';
import { announceLeak } from './leases/leaks.js';
import type { LeaseOwner, LeaseRecord } from './leases/record.js';
import { Tracing } from './leases/tracing.js';
import type { Lender, Pinner } from './lender.js';
import { Observers } from './observers.js';
import { initialPoolState, type PoolParts } from './pool/actions.js';
import { closedError, isClosing } from './pool/closing.js';
import { Connector } from './pool/connector.js';
import { Counts } from './pool/counts.js';
import { Diagnosis } from './pool/diagnosis.js';
import { Evidence } from './pool/evidence.js';
import type { Exclusive } from './pool/exclusive.js';
import { Readiness } from './pool/readiness.js';
import { reapNow, reapRoutinely } from './reaper/reap.js';
import { Reaping } from './reaper/reaper.js';
import type { Leak } from './reports.js';
import { initialConnectionState } from './slots/actions.js';
import { IdleSlots } from './slots/idle.js';
import { Slot } from './slots/slot.js';
import { Alarm, Steps } from './steps.js';
import { Deadlines } from './waiting/deadlines.js';
import { LongWaits } from './waiting/long-waits.js';
import { WaitQueue } from './waiting/queue.js';
import { WriteGuard } from './write-guard.js';

/** A whole generic pool. It only puts the parts together: none of them imports it, and each names what it needs. */
export class Runtime implements Lender, PoolParts {
  readonly config: ResolvedConfig<unknown>;
  readonly steps: Steps;
  readonly events: Events;
  readonly writes: WriteGuard;
  readonly actor: Actor<PoolParts, PoolEventType>;
  readonly counts: Counts;
  readonly idle: IdleSlots<Slot>;
  readonly deadlines: Deadlines;
  readonly longWaits: LongWaits;
  readonly evidence: Evidence;
  readonly connector: Connector;
  readonly readiness: Readiness;
  readonly deadline: Alarm;
  readonly warmUp: Alarm;
  readonly reaping: Reaping;
  readonly tracing: Tracing;
  readonly observers = new Observers(() => this.#tapAll());
  readonly slots = new Set<Slot>();
  readonly queue = new WaitQueue();
  readonly polled = new Set<LeaseRecord>();
  readonly exclusives: Exclusive[] = [];
  pinner: Pinner | undefined = undefined;
  allowance: Allowance | undefined = undefined;
  sparedByFlush = 0;
  #lastSlotId = 0;

  constructor(config: ResolvedConfig<unknown>, environment: Environment) {
    this.config = config;
    this.steps = new Steps(
      environment,
      () => this.#review(),
      (frozenMs) => this.slots.forEach((slot) => slot.age(frozenMs)),
    );
    this.events = new Events(config, this.steps);
    warnOfMisspeltMembers(config.adapter, this.events);
    this.writes = new WriteGuard(config, this.events);
    this.idle = new IdleSlots(config.adapter, this.events);
    this.counts = new Counts(this);
    this.actor = new Actor<PoolParts, PoolEventType>(initialPoolState(), this, this.counts);
    this.evidence = new Evidence(this);
    this.longWaits = new LongWaits(this);
    this.deadlines = new Deadlines(this.steps, this.queue, {
      firstLookMs: config.queueTargetMs,
      longWaits: this.longWaits,
      reap: () => (reapRoutinely(this), this.allowance?.reapOthers()),
      diagnose: () => this.diagnose(),
    });
    this.connector = new Connector(this);
    this.readiness = new Readiness(this);
    this.deadline = new Alarm(this.steps);
    this.warmUp = new Alarm(this.steps);
    this.reaping = new Reaping(this);
    this.tracing = new Tracing(environment, config.leakWarningMs < Infinity);
  }

  get isClosing(): boolean {
    return isClosing(this.actor.state);
  }

  get isOversubscribed(): boolean {
    return this.counts.held + this.counts.waiting > this.counts.size;
  }

  checkout(owner?: LeaseOwner, bounds?: Bounds, applicant?: Applicant): Promise<unknown> {
    this.reaping.noteCheckout();
    return checkout(this, owner, bounds, applicant);
  }

  /** Until the matching `endWork`, `close` waits, and lends to checkouts that say that they are under way. */
  beginWork(): void {
    this.counts.unfinished++;
  }

  endWork(): void {
    // The review at the end of the step finishes the closing.
    if (--this.counts.unfinished === 0 && this.isClosing) this.steps.run(() => {});
  }

  pin(pinner: Pinner): boolean {
    if (!this.actor.send('PIN')) return false;
    this.pinner = pinner;
    return true;
  }

  unpin(): void {
    this.pinner = undefined;
    this.actor.send('UNPIN');
  }

  runExclusive(method: Exclusive['method'], force: boolean, caller: LeaseOwner | undefined): Promise<void> {
    if (this.actor.state.final) return Promise.resolve();
    return new Promise((resolve, reject) =>
      this.steps.run(() => {
        if (force) void this.pinner?.release();
        reapNow(this);
        this.exclusives.push({ method, force, caller, since: this.steps.now, resolve, reject });
      }),
    );
  }

  /** `letGo` gives back what the caller itself holds, once nothing more can be lent. */
  close(timeoutMs: number, letGo: () => unknown): Promise<void> {
    return this.steps.run(() => {
      void this.pinner?.release();
      this.actor.send('CLOSE', timeoutMs);
      letGo();
      reapNow(this);
      return this.steps.until(() => this.actor.state.final);
    });
  }

  diagnose(): Diagnosis {
    return new Diagnosis(this);
  }

  closedError(): Error {
    return closedError(this);
  }

  addSlot(): Slot {
    const slot = new Slot(initialConnectionState(), this, ++this.#lastSlotId);
    this.slots.add(slot);
    this.#tap(slot);
    for (const observer of this.observers.all) observer.slotAdded?.(slot);
    return slot;
  }

  reportLeak(leak: Leak): void {
    for (const observer of this.observers.all) observer.leaked?.(leak);
    announceLeak(this.events, leak);
  }

  /** The one place where freed capacity meets waiters. */
  #review(): void {
    const { actor, steps } = this;
    let { changes } = steps;
    let { state } = actor;
    this.allowance?.beforeReview();
    while (actor.send('REVIEW') && (changes !== steps.changes || state !== actor.state)) {
      changes = steps.changes;
      state = actor.state;
    }
    this.allowance?.afterReview();
  }

  #tapAll(): void {
    this.actor.observer = this.observers.tap<PoolEventType>((each, event, move) =>
      each.poolEvent?.(event, move),
    );
    for (const slot of this.slots) this.#tap(slot);
  }

  #tap(slot: Slot): void {
    slot.actor.observer = this.observers.tap<ConnectionEventType>((each, event, move) =>
      each.connectionEvent?.(slot, event, move),
    );
  }
}
