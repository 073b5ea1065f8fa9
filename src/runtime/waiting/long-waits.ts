import { SHED_AFTER_TARGETS, STALL_MS } from '../../machines/pool-guards.js';
import type { LeaseRecord as Waiter } from '../leases/record.js';
import type { SlotHost } from '../slots/slot.js';

/** While waits are above the target, the queue is looked at this often at most, to see whether they stay so. */
const SHORTEST_LOOK_MS = 10;

interface Host extends Pick<SlotHost, 'config' | 'steps' | 'actor' | 'queue'> {
  readonly counts: { readonly coming: number; readonly outageLimitMs: number };
  readonly connector: { readonly lastFailure: { readonly startedAt: number } | undefined };
  readonly evidence: { readonly lentAt: number };
}

/**
 * Measures how long the queue has waited, for the pool machine to judge. It runs on the waiters' timer, so a
 * checkout pays nothing for it.
 */
export class LongWaits {
  /** When a caller was last refused for overload, and when a stall was last reported. */
  shedAt = -Infinity;
  stalledAt = -Infinity;
  readonly #pool: Host;
  /** Since when each look has found a wait above the target. */
  #lateSince = Infinity;

  constructor(pool: Host) {
    this.#pool = pool;
  }

  /** The oldest waiter whom no connect or ping under way will serve. */
  get oldestUnserved(): Waiter | undefined {
    const { queue, counts } = this.#pool;
    let waiter = queue.first;
    for (let served = counts.coming; served > 0 && waiter; served--) waiter = waiter.next;
    return waiter;
  }

  get unservedMs(): number {
    const { now } = this.#pool.steps;
    return now - (this.oldestUnserved?.since ?? now);
  }

  get lateMs(): number {
    return Math.max(0, this.#pool.steps.now - this.#lateSince);
  }

  get stillMs(): number {
    return Math.max(0, this.#pool.steps.now - this.#stillSince);
  }

  get outageMs(): number {
    return Math.max(0, this.#pool.steps.now - this.#outageSince);
  }

  /** Since when the oldest waiter has waited with no connection being lent. */
  get #stillSince(): number {
    const { queue, evidence } = this.#pool;
    return queue.first ? Math.max(queue.first.since, evidence.lentAt) : Infinity;
  }

  get #outageSince(): number {
    return Math.max(this.#stillSince, this.#pool.connector.lastFailure?.startedAt ?? Infinity);
  }

  /** The queue has run empty. */
  recovered(): void {
    this.#lateSince = Infinity;
  }

  /** Within a step. */
  look(): void {
    const { actor, config, queue, steps } = this.#pool;
    const isLate = this.unservedMs >= config.queueTargetMs;
    this.#lateSince = isLate ? Math.min(this.#lateSince, steps.now) : Infinity;
    this.lookForOutage();
    let { length } = queue;
    while (length > 0 && actor.send('WAITED') && queue.length < length) length = queue.length;
    if (this.oldestUnserved === undefined) this.recovered();
  }

  /** Within a step. */
  lookForOutage(): void {
    const { actor, connector, queue } = this.#pool;
    while (connector.lastFailure && queue.length > 0 && actor.send('STILL_DOWN'));
  }

  /** The next time at which a look could find something new, if nothing else happens. */
  get nextLookAt(): number {
    const { config, counts, steps } = this.#pool;
    const { queueTargetMs: targetMs } = config;
    const since = this.oldestUnserved?.since ?? Infinity;
    const times = [this.#stillSince + STALL_MS, this.#outageSince + counts.outageLimitMs, since + targetMs];
    if (this.#lateSince < Infinity && since < Infinity) {
      times.push(steps.now + Math.max(SHORTEST_LOOK_MS, targetMs / 2), since + SHED_AFTER_TARGETS * targetMs);
    }
    return Math.min(...times.filter((time) => time > steps.now));
  }
}
