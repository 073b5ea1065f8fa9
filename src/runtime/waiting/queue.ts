import type { LeaseRecord as Waiter } from '../leases/record.js';

/** The waiters in order of arrival, linked through themselves so that any of them can leave in O(1). */
export class WaitQueue {
  first: Waiter | undefined = undefined;
  last: Waiter | undefined = undefined;
  length = 0;
  /** How many have a timeout of 0. */
  impatient = 0;
  private arrivals = 0;

  push(waiter: Waiter): void {
    waiter.arrival = this.arrivals++;
    this.link(waiter, this.last, undefined);
  }

  /** Gives a waiter who had left the queue its old place. */
  restore(waiter: Waiter): void {
    let next = this.first;
    while (next !== undefined && next.arrival < waiter.arrival) next = next.next;
    this.link(waiter, next === undefined ? this.last : next.previous, next);
  }

  /** Harmless for a waiter who is not in the queue. */
  delete(waiter: Waiter): void {
    const { previous, next } = waiter;
    if (previous !== undefined) previous.next = next;
    else if (this.first === waiter) this.first = next;
    else return;
    if (next !== undefined) next.previous = previous;
    else this.last = previous;
    // Left in place, these would have the collector keep every later waiter along with this one.
    waiter.previous = waiter.next = undefined;
    this.length--;
    if (waiter.isImpatient) this.impatient--;
  }

  *[Symbol.iterator](): Iterator<Waiter> {
    for (let waiter = this.first; waiter !== undefined; waiter = waiter.next) yield waiter;
  }

  private link(waiter: Waiter, previous: Waiter | undefined, next: Waiter | undefined): void {
    waiter.previous = previous;
    waiter.next = next;
    if (previous !== undefined) previous.next = waiter;
    else this.first = waiter;
    if (next !== undefined) next.previous = waiter;
    else this.last = waiter;
    this.length++;
    if (waiter.isImpatient) this.impatient++;
  }
}
