import type { LeaseRecord as Waiter } from '../leases/record.js';

const isSooner = (a: Waiter, b: Waiter): boolean =>
  a.deadline < b.deadline || (a.deadline === b.deadline && a.arrival < b.arrival);

/** Waiters by deadline, as a binary heap. Each knows its place, so that it can leave from the middle. */
export class DeadlineHeap {
  readonly #waiters: Waiter[] = [];

  get soonest(): Waiter | undefined {
    return this.#waiters[0];
  }

  add(waiter: Waiter): void {
    if (waiter.heapIndex < 0) this.#settle(waiter, this.#waiters.length);
  }

  delete(waiter: Waiter): void {
    if (waiter.heapIndex < 0) return;
    const last = this.#waiters.pop()!;
    if (last !== waiter) this.#settle(last, waiter.heapIndex);
    waiter.heapIndex = -1;
  }

  /** Moves the gap at `index` up or down to where `waiter` belongs, and puts it there. */
  #settle(waiter: Waiter, index: number): void {
    const waiters = this.#waiters;
    while (index > 0 && isSooner(waiter, waiters[(index - 1) >> 1]!))
      index = this.#fill(index, (index - 1) >> 1);
    for (let child = 2 * index + 1; child < waiters.length; child = 2 * index + 1) {
      if (child + 1 < waiters.length && isSooner(waiters[child + 1]!, waiters[child]!)) child++;
      if (!isSooner(waiters[child]!, waiter)) break;
      index = this.#fill(index, child);
    }
    waiters[index] = waiter;
    waiter.heapIndex = index;
  }

  #fill(gap: number, from: number): number {
    (this.#waiters[gap] = this.#waiters[from]!).heapIndex = gap;
    return from;
  }
}
