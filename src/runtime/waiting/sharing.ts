import type { Runtime } from '../runtime.js';

const WILLING = { isWillingToShare: true };

/** For a borrower who does the work of several callers on one lease, which none of them gets to see. */
export class Sharing {
  readonly #runtime: Runtime;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** A checkout with no owner. One that is willing to share may get what `answer` gives in place of a lease. */
  checkout(isWilling: boolean): Promise<unknown> {
    return this.#runtime.checkout(undefined, isWilling ? WILLING : undefined);
  }

  /** How many at the head of the queue are willing, up to `most`. */
  nextInLine(most: number): number {
    let count = 0;
    let waiter = this.#runtime.queue.first;
    for (; count < most && waiter?.particulars?.isWillingToShare; waiter = waiter.next) count++;
    return count;
  }

  /** Ends the waits of the first `count`. */
  answer(count: number, answer: object): void {
    const { queue, steps } = this.#runtime;
    const ending = { answer };
    steps.run(() => {
      for (let index = 0; index < count; index++) queue.first!.send('SERVE_ALONG', ending);
    });
  }
}
