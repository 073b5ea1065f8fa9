import type { Allowance } from '../runtime/allowance.js';
import { UsageError } from '../runtime/errors.js';
import { reapNow } from '../runtime/reaper/reap.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Slot } from '../runtime/slots/slot.js';

/** A connection serves its own pool for this long, or this often, before it gives way: opening one is dear. */
const SLICE_MS = 10;
const SLICE_USES = 16;
/** A pool whose queue has stood still this long is no better off than one with no connection. */
const STALL_MS = 100;
const REAP_PERIOD_MS = 1000;

const first = <T>(set: Set<T>): T | undefined => set.values().next().value;

/**
 * One limit on the connections of many pools. Each pool tells it how it stands after each of its own steps, and
 * nothing here goes through all pools, so a checkout costs the same however many there are.
 */
export class ConnectionCap {
  readonly limit: number;
  /** Connections that are opening, open or closing, and places that have been granted. */
  used = 0;
  // A pool that waits for room is in one of these, and they are served in this order.
  /** A connection is being closed for each of them. */
  readonly promised = new Set<Member>();
  /** They have no connection. */
  readonly starving = new Set<Member>();
  readonly growing = new Set<Member>();
  /** Those with an idle connection that may be closed, longest idle first. */
  readonly idling = new Set<Member>();
  readonly holding = new Set<Member>();
  #reapedAt = -Infinity;

  constructor(limit: number) {
    this.limit = limit;
  }

  get isAwaited(): boolean {
    return this.promised.size + this.starving.size + this.growing.size > 0;
  }

  /** The next for whom a connection is to be closed, other than the pool whose connection it would be. */
  claimant(holder?: Member): Member | undefined {
    for (const member of this.starving) if (member !== holder) return member;
    for (const member of this.growing) if (member !== holder) return member;
    return undefined;
  }

  /** The pool counts from now on, and until it is closed. */
  admit(runtime: Runtime): void {
    const { allowance, events, steps } = runtime;
    if (allowance instanceof Member && allowance.cap === this) return;
    if (allowance) {
      throw new UsageError(
        `${events.label} counts against the maxConnections of another registry. Give each registry its own pools.`,
      );
    }
    steps.run(() => (runtime.allowance = new Member(this, runtime)));
  }

  withdraw(member: Member): void {
    for (const queue of [this.promised, this.starving, this.growing]) queue.delete(member);
  }

  promise(member: Member): void {
    this.withdraw(member);
    this.promised.add(member);
  }

  /** Makes one move. It is a step of the pool concerned, at whose end the next move follows. */
  settle(): void {
    const claimant = this.claimant();
    const next = first(this.promised) ?? claimant;
    const idler = first(this.idling);
    if (next && this.used < this.limit) return next.grant();
    if (idler === undefined || (claimant === undefined && !this.#isOverdrawn)) return;
    if (claimant) this.promise(claimant);
    idler.closeIdle();
  }

  reap(now: number): void {
    if (now < this.#reapedAt + REAP_PERIOD_MS) return;
    this.#reapedAt = now;
    for (const { runtime } of [...this.holding]) runtime.steps.run(() => reapNow(runtime));
  }

  /** A pool may have joined with connections open. */
  get #isOverdrawn(): boolean {
    if (this.used <= this.limit) return false;
    return (
      [...this.holding].reduce((left, { runtime }) => left - runtime.counts.closing, this.used) > this.limit
    );
  }
}

/** One pool's part in a cap. */
class Member implements Allowance {
  readonly cap: ConnectionCap;
  readonly runtime: Runtime;
  /** What it adds to the cap's `used`. */
  #charged = 0;
  /** Places granted in the present step, and requests made in the present review. */
  #granted = 0;
  #requests = 0;
  /** Its oldest waiter's number, and since when that has been the oldest. */
  #head: number | undefined = undefined;
  #headSince = 0;

  constructor(cap: ConnectionCap, runtime: Runtime) {
    this.cap = cap;
    this.runtime = runtime;
  }

  get isSpent(): boolean {
    return this.#granted === 0 && (this.cap.used >= this.cap.limit || this.cap.isAwaited);
  }

  get isRoomInSight(): boolean {
    const { cap, runtime } = this;
    const used = cap.used - this.#charged + runtime.counts.occupied;
    return cap.promised.has(this) || cap.idling.size > 0 || used + cap.promised.size < cap.limit;
  }

  explain(): ReturnType<Allowance['explain']> {
    const { limit, holding } = this.cap;
    const largest = [...holding].sort((a, b) => b.#charged - a.#charged).slice(0, 3);
    const words = largest.map((each) => `${each.runtime.events.label} has ${each.#charged}`).join('; ');
    return {
      advice: `The registry's pools have all ${limit} connections that maxConnections allows (${words}). Release leases sooner, or raise maxConnections.`,
      shares: largest.map((each) => ({ name: each.runtime.events.toolName, connections: each.#charged })),
    };
  }

  isOwed(slot: Slot): boolean {
    const { starving, growing } = this.cap;
    const claimant = this.cap.claimant(this);
    if (claimant === undefined || slot.irreplaceable) return false;
    const { counts, steps } = this.runtime;
    if (slot.uses === 0 || (slot.uses < SLICE_USES && steps.now < slot.openedAt! + SLICE_MS)) return false;
    const isStalled = claimant.#head !== undefined && steps.now >= claimant.#headSince + STALL_MS;
    if (starving.has(claimant) || isStalled || counts.occupied - counts.closing > claimant.#charged + 1)
      return true;
    // One that is owed nothing must not stand before one that is.
    growing.delete(claimant);
    growing.add(claimant);
    return false;
  }

  take(): void {
    if (this.#granted > 0) this.#granted--;
    else this.#charge(this.#charged + 1);
  }

  ask(): void {
    this.#requests++;
  }

  giveWay(): void {
    this.cap.promise(this.cap.claimant(this)!);
  }

  beforeReview(): void {
    this.#requests = 0;
  }

  afterReview(): void {
    const { cap, runtime } = this;
    const { counts, queue, steps } = runtime;
    this.#granted = 0;
    if (counts.occupied !== this.#charged) this.#charge(counts.occupied);
    if (counts.idle > 0 && !counts.singleConnection) cap.idling.add(this);
    else cap.idling.delete(this);
    if (this.#requests === 0 && !cap.isAwaited && cap.used <= cap.limit) return;

    if (this.#head !== queue.first?.arrival)
      [this.#head, this.#headSince] = [queue.first?.arrival, steps.now];
    this.#line();
    steps.after(() => cap.settle());
  }

  reapOthers(): void {
    const { steps } = this.runtime;
    if (this.isSpent) steps.after(() => this.cap.reap(steps.now));
  }

  grant(): void {
    this.cap.withdraw(this);
    this.runtime.steps.run(() => {
      this.#granted++;
      this.#charge(this.#charged + 1);
    });
  }

  closeIdle(): void {
    const { steps, idle } = this.runtime;
    steps.run(() => idle.slots[0]?.retire('surplus'));
  }

  #charge(count: number): void {
    this.cap.used += count - this.#charged;
    this.#charged = count;
    if (count > 0) this.cap.holding.add(this);
    else this.cap.holding.delete(this);
  }

  /** Takes its place among those who wait for room, or leaves it. */
  #line(): void {
    const { cap } = this;
    const { open, connecting } = this.runtime.counts;
    const queue = open + connecting === 0 ? cap.starving : cap.growing;
    if (this.#requests === 0) cap.withdraw(this);
    else if (!cap.promised.has(this) && !queue.has(this)) {
      cap.withdraw(this);
      queue.add(this);
    }
  }
}
