import type { Timer } from '../runtime/environment.js';
import { FALLBACK_WAIT_MS, unwatchAbort, watchAbort, type Bounds, type Lender } from '../runtime/lender.js';

/** How long a block or a call may wait, over all the turns that it needs. */
export class Patience {
  readonly lender: Lender;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  readonly since: number;

  constructor(lender: Lender, bounds?: Bounds) {
    this.lender = lender;
    this.timeoutMs = bounds?.timeoutMs ?? (lender.config.checkoutTimeoutMs || FALLBACK_WAIT_MS);
    this.signal = bounds?.signal;
    this.since = lender.steps.environment.now();
  }
}

export interface Waiting {
  /** The sets that it is in for as long as it waits. */
  readonly lines: readonly { delete(wait: Wait): unknown }[];
  readonly patience: Patience;
  /** What it is waiting for, as a timeout should say. */
  readonly cause: () => 'ofCheckout' | 'ofTurn' | 'ofCall' | 'ofBegin';
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** One bounded wait for the use of a connection that is leased already. */
export class Wait {
  readonly #waiting: Waiting;
  readonly #timer: Timer | undefined;

  constructor(waiting: Waiting) {
    const { lender, since, timeoutMs, signal } = waiting.patience;
    const { environment } = lender.steps;
    this.#waiting = waiting;
    if (signal) watchAbort(signal, this);
    if (timeoutMs === 0 || timeoutMs === Infinity) return;
    this.#timer = environment.setTimer(
      () => this.timeOut(),
      Math.max(0, since + timeoutMs - environment.now()),
    );
  }

  grant(): void {
    this.#leave();
    this.#waiting.resolve();
  }

  aborted(reason: unknown): void {
    this.#leave();
    this.#waiting.reject(reason);
  }

  timeOut(): void {
    const { patience, cause } = this.#waiting;
    const { lender, since } = patience;
    lender.steps.run(() => this.aborted(lender.diagnose()[cause()](since)));
  }

  #leave(): void {
    const { lines, patience } = this.#waiting;
    for (const line of lines) line.delete(this);
    this.#timer?.cancel();
    if (patience.signal) unwatchAbort(patience.signal, this);
  }
}
