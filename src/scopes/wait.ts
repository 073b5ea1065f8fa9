import type { Timer } from '../runtime/environment.js';
import { FALLBACK_WAIT_MS, unwatchAbort, watchAbort, type Bounds, type Lender } from '../runtime/lender.js';

/** How long a block or a call may wait, over all the turns that it needs. */
export class Patience {
  readonly lender: Lender;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  readonly since: number;
  /** The caller has named no timeout, so the pool's bounds only a wait in a line that stands still. */
  readonly isUsual: boolean;

  constructor(lender: Lender, bounds?: Bounds) {
    this.lender = lender;
    this.timeoutMs = bounds?.timeoutMs ?? (lender.config.checkoutTimeoutMs || FALLBACK_WAIT_MS);
    this.signal = bounds?.signal;
    this.since = lender.steps.environment.now();
    this.isUsual = bounds?.timeoutMs === undefined;
  }

  /** For a wait that is sure to end: only a timeout that the caller has named holds. */
  unlessUsual(): Patience {
    return this.isUsual ? new Patience(this.lender, { signal: this.signal, timeoutMs: Infinity }) : this;
  }
}

export interface Waiting {
  /** The sets that it is in for as long as it waits. */
  readonly lines: readonly { delete(wait: Wait): unknown }[];
  readonly patience: Patience;
  /** When its line last moved. */
  readonly movedAt: () => number;
  /** What it is waiting for, as a timeout should say. */
  readonly cause: () => 'ofCheckout' | 'ofTurn' | 'ofCall' | 'ofBegin';
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** One bounded wait for the use of a connection that is leased already. */
export class Wait {
  readonly #waiting: Waiting;
  #timer: Timer | undefined = undefined;

  constructor(waiting: Waiting) {
    const { since, timeoutMs, signal } = waiting.patience;
    this.#waiting = waiting;
    if (signal) watchAbort(signal, this);
    if (timeoutMs !== 0 && timeoutMs !== Infinity) this.#timeFrom(since);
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

  #timeFrom(start: number): void {
    const { patience, movedAt } = this.#waiting;
    const { environment } = patience.lender.steps;
    const ring = (): void =>
      patience.isUsual && movedAt() > start ? this.#timeFrom(movedAt()) : this.timeOut();
    this.#timer = environment.setTimer(ring, Math.max(0, start + patience.timeoutMs - environment.now()));
  }

  #leave(): void {
    const { lines, patience } = this.#waiting;
    for (const line of lines) line.delete(this);
    this.#timer?.cancel();
    if (patience.signal) unwatchAbort(patience.signal, this);
  }
}
