import type { LeaseRecord, Lender } from '../runtime/lender.js';

/**
 * Nothing tells work beside a savepoint from work that the savepoint's code awaits, other than that the code goes on.
 * So in a joined transaction such work is let in after this much silence. A read has nothing to lose. A BEGIN comes
 * after a write, because a transaction that awaits a write would else be buried under all those beside it.
 */
export const SILENCE_MS = { read: 25, write: 3000, begin: 4000 };

export const LOST_WRITE =
  'a transaction nested in it was rolled back, and took along a write that was not its own. That write was let in ' +
  "because the nested one had been silent for seconds, as if awaiting it. Inside a library's transaction, use " +
  "that transaction's own client, or put a nested pool.transaction() in its place";

const warned = new WeakSet<Lender>();

export function warnOfHoldUp(lender: Lender): void {
  if (warned.has(lender)) return;
  warned.add(lender);
  lender.events.warn(
    'LEASEHOLD_HELD_UP',
    'within pool.transaction(), a statement waited seconds for a nested transaction that seemed to be awaiting it.',
    "Inside a library's transaction, use that transaction's own client, or put a nested pool.transaction() in its " +
      'place. Await other work before a nested transaction begins.',
  );
}

/** A silence that has lasted is looked at less often. */
const tickAfter = (lastedMs: number): number => (lastedMs < 250 ? 25 : 250);

/**
 * Measures for how long a borrower has done nothing, which is the only sign that it awaits somebody else. It counts
 * real ticks, and only while it is being asked, so neither fake timers nor a stalled event loop mislead it.
 */
export class Silence {
  readonly #lease: LeaseRecord;
  readonly #askAgain: () => void;
  #lastedMs = 0;
  #isTicking = false;

  /** `lease` has the connection. Time in which that runs a statement does not count. */
  constructor(lease: LeaseRecord, askAgain: () => void) {
    this.#lease = lease;
    this.#askAgain = askAgain;
  }

  break(): void {
    this.#lastedMs = 0;
  }

  /** If it has not, `askAgain` is called a little later. */
  hasLasted(ms: number): boolean {
    if (this.#lastedMs >= ms) return true;
    if (!this.#isTicking) {
      const { environment } = this.#lease.host.steps;
      this.#isTicking = true;
      (environment.real ?? environment).setTimer(() => this.#tick(), tickAfter(this.#lastedMs));
    }
    return false;
  }

  #tick(): void {
    const lease = this.#lease;
    const { config, events } = lease.host;
    const isRunning = (): boolean => config.adapter.activity?.(lease.slot!.connection)?.running === true;
    this.#isTicking = false;
    if (!lease.is('held') || !events.attempt(isRunning, false)) this.#lastedMs += tickAfter(this.#lastedMs);
    this.#askAgain();
  }
}
