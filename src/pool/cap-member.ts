import type { Allowance } from '../runtime/allowance.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Slot } from '../runtime/slots/slot.js';
import { Alarm } from '../runtime/steps.js';
import type { CapState } from './cap-state.js';

/** A connection serves its own pool for this long, or this often, before it gives way: opening one is dear. */
const SLICE_MS = 10;
const SLICE_USES = 16;
/** The slices that a pool with no connection waits through last this long in all, if the others are busy too. */
const ROUND_MS = 500;
/** A queue that has stood still for a few leases' time, within these bounds, may need a second connection to go on. */
const STALL_LEASES = 4;
const SHORTEST_STALL_MS = 100;
const LONGEST_STALL_MS = 2000;
/** A connection that has been idle for less is only between two queries of a busy pool. */
const PAUSE_MS = 100;
/** A connect hangs once it has taken this long, and a few times as long as others do. */
const HANGING_MS = 250;
const HANGING_CONNECTS = 4;
/** Each connect that is cut doubles the time of the pool's next trial. With one place, all others sit that out. */
const MOST_DOUBLINGS = 5;
const MOST_DOUBLINGS_ALONE = 3;
/** What an earlier lease's or connect's length still counts for, after one more. */
const FADING = 0.9;

export interface Cap extends CapState<Member> {
  /** Makes one move. It is a step of the pool concerned, at whose end the next move follows. */
  settle(now: number): void;
  reap(now: number): void;
}

/** One pool's part in a cap: how it stands, and whether it gives a connection up. */
export class Member implements Allowance {
  readonly cap: Cap;
  readonly runtime: Runtime;
  readonly #hangs: Alarm;
  readonly #pause: Alarm;
  /** What it adds to the cap's `used` and `connecting`. */
  #charged = 0;
  #connecting = 0;
  /** Places granted in the present step, and requests made in the present review. */
  #granted = 0;
  #requests = 0;
  /** Its oldest waiter's number, and since when that has been the oldest. */
  #head: number | undefined = undefined;
  #headSince = 0;
  /** How long the longer of its latest leases lasted. */
  #leaseMs = 0;
  /** How many of its connects have been cut since one succeeded. */
  #cuts = 0;
  /** How long its latest connect was given. */
  #allowedMs = 0;
  #oldestConnect: Slot | undefined = undefined;

  constructor(cap: Cap, runtime: Runtime) {
    this.cap = cap;
    this.runtime = runtime;
    this.#hangs = new Alarm(runtime.steps);
    this.#pause = new Alarm(runtime.steps);
  }

  get isSpent(): boolean {
    const { cap } = this;
    return this.#granted === 0 && (cap.used >= cap.limit || cap.isAwaited || this.hasItsOneConnect);
  }

  /** After a connect of its has been cut, it makes one at a time. */
  get hasItsOneConnect(): boolean {
    return this.wasCut && this.runtime.counts.connecting > 0;
  }

  get isRoomInSight(): boolean {
    const { cap, runtime } = this;
    const used = cap.used - this.#charged + runtime.counts.occupied;
    if (cap.promised.has(this) || used + cap.promised.size < cap.limit) return true;
    const mayTake = !this.#hasFailed || (cap.hasRoomForTrial && runtime.steps.now >= cap.trialsResumeAt);
    return mayTake && cap.idling.size + cap.hanging.size > 0;
  }

  get wasCut(): boolean {
    return this.#cuts > 0;
  }

  get isConnecting(): boolean {
    return this.#connecting > 0;
  }

  get lentAt(): number {
    return this.runtime.evidence.lentAt;
  }

  get #hasFailed(): boolean {
    return this.wasCut || this.runtime.connector.lastFailure !== undefined;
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
    const { cap } = this;
    const { now } = this.runtime.steps;
    if (slot.uses === 0 && slot.openedAt === now) this.#connected(now - slot.connectStartedAt);
    if (slot.uses === 0 || !cap.isAwaited) return false;
    this.#leaseMs = Math.max(slot.idleSince - slot.lentAt, FADING * this.#leaseMs);
    const claimant = cap.claimant(now, this);
    if (claimant === undefined || slot.irreplaceable || cap.isDownToLastOpen) return false;
    if (slot.uses < SLICE_USES && now < slot.openedAt! + this.#sliceMsBefore(claimant)) return false;
    if (this.#owes(claimant, now)) return true;
    // That pool has its share, so it goes behind those that may not.
    const queue = cap.growing.has(claimant) ? cap.growing : cap.doubted;
    queue.delete(claimant);
    queue.add(claimant);
    return false;
  }

  /** If not yet, the cap is asked again once the connection has been idle for long enough. */
  canSpareIdleFor(claimant: Member, now: number): boolean {
    if (this.cap.isDownToLastOpen) return false;
    const { idle, steps } = this.runtime;
    const leftMs = idle.slots[0]!.idleSince + PAUSE_MS - steps.environment.now();
    if (leftMs <= 0 || this.#owes(claimant, now)) return true;
    if (this.#pause.leftMs === Infinity) this.#pause.set(leftMs, () => {})?.unref();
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
    this.cap.promise(this.cap.claimant(this.runtime.steps.now, this)!);
  }

  beforeReview(): void {
    this.#requests = 0;
  }

  afterReview(): void {
    const { cap, runtime } = this;
    const { counts, queue, steps } = runtime;
    this.#granted = 0;
    if (counts.occupied !== this.#charged) this.#charge(counts.occupied);
    if (counts.connecting + this.#connecting > 0) this.#followConnects();
    if (counts.idle > 0 && !counts.singleConnection) cap.idling.add(this);
    else if (cap.idling.delete(this)) this.#pause.cancel();
    if (this.#requests === 0 && !cap.isAwaited && cap.used <= cap.limit && cap.onTrial.size === 0) return;

    if (this.#head !== queue.first?.arrival)
      [this.#head, this.#headSince] = [queue.first?.arrival, steps.now];
    this.#joinQueue();
    if (!this.isConnecting && !cap.promised.has(this)) cap.onTrial.delete(this);
    steps.after(() => cap.settle(steps.now));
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

  /** Its callers wait on, as they would have for the connect. */
  cutConnect(): void {
    this.#cuts++;
    this.runtime.steps.run(() => this.#oldestConnect!.retire('surplus'));
  }

  /** Whether the claimant is so much worse off that a connection in use is worth closing for it. */
  #owes(claimant: Member, now: number): boolean {
    const { occupied, closing } = this.runtime.counts;
    if (claimant.runtime.counts.open === 0 || occupied - closing > claimant.#charged + 1) return true;
    const leasesMs = STALL_LEASES * Math.max(this.#leaseMs, claimant.#leaseMs);
    const stallMs = Math.min(LONGEST_STALL_MS, Math.max(SHORTEST_STALL_MS, leasesMs));
    return claimant.#head !== undefined && now >= claimant.#headSince + stallMs;
  }

  /** A busy pool that gave up its only connection would ask for it back at once. */
  #sliceMsBefore(claimant: Member): number {
    const { counts } = this.runtime;
    if (counts.waiting === 0 || counts.open > 1) return SLICE_MS;
    const roundMs = Math.min(ROUND_MS, (claimant.runtime.queue.first?.timeoutMs ?? Infinity) / 4);
    return Math.max(SLICE_MS, roundMs / Math.max(1, this.cap.starving.size / this.cap.limit));
  }

  #connected(tookMs: number): void {
    this.#cuts = 0;
    this.cap.onTrial.delete(this);
    this.cap.connectMs = Math.max(tookMs, FADING * this.cap.connectMs);
    if (tookMs < HANGING_MS) return;
    // Servers are slow here, so those that were given less time than this may be none the worse.
    for (const member of [...this.cap.doubted]) {
      if (member.#cuts === 0 || member.#allowedMs > tookMs) continue;
      member.#cuts = 0;
      member.#joinQueue();
    }
  }

  #followConnects(): void {
    const { cap, runtime } = this;
    const { counts, slots, steps } = runtime;
    cap.connecting += counts.connecting - this.#connecting;
    this.#connecting = counts.connecting;
    const last = this.#oldestConnect;
    if (last?.is('connecting')) return;
    if (last) this.#endTrial(last);
    cap.hanging.delete(this);
    this.#hangs.cancel();
    const connects = [...slots].filter((slot) => slot.is('connecting'));
    const oldest = (this.#oldestConnect = connects.sort(
      (a, b) => a.connectStartedAt - b.connectStartedAt,
    )[0]);
    if (oldest === undefined) return;
    const doublings = cap.limit > 1 ? MOST_DOUBLINGS : MOST_DOUBLINGS_ALONE;
    const patience = cap.onTrial.has(this) ? 2 ** Math.min(this.#cuts, doublings) : 1;
    this.#allowedMs = Math.max(HANGING_MS * patience, HANGING_CONNECTS * cap.connectMs);
    const leftMs = oldest.connectStartedAt + this.#allowedMs - steps.now;
    const hang = (): void => {
      cap.hanging.add(this);
      this.#endTrial(oldest);
    };
    if (leftMs <= 0) hang();
    else this.#hangs.set(leftMs, hang)?.unref();
  }

  /** One that succeeded is no longer on trial by now. */
  #endTrial({ connectStartedAt }: Slot): void {
    const { now } = this.runtime.steps;
    if (this.cap.onTrial.delete(this))
      this.cap.trialsResumeAt = now + Math.max(HANGING_MS, now - connectStartedAt);
  }

  #charge(count: number): void {
    this.cap.used += count - this.#charged;
    this.#charged = count;
    if (count > 0) this.cap.holding.add(this);
    else this.cap.holding.delete(this);
  }

  /** Takes its place among those who wait for room, or leaves it. */
  #joinQueue(): void {
    const { cap } = this;
    const isUnopened = this.runtime.counts.open === 0;
    const isDoubted = this.#hasFailed || cap.hanging.has(this) || (isUnopened && this.isConnecting);
    const queue = isDoubted ? cap.doubted : isUnopened ? cap.starving : cap.growing;
    if (this.#requests === 0) cap.withdraw(this);
    else if (!cap.promised.has(this) && !queue.has(this)) {
      cap.withdraw(this);
      queue.add(this);
    }
  }
}
