import type { LeaseRecord } from '../runtime/lender.js';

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
