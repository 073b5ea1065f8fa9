import type { Connection } from 'mysql2/promise';
import type { Lending } from '../drop-in/index.js';

/** mysql2 looks this often, so a busy pool does not close a connection that it needs again at once. */
const DELAY_MS = 1000;

/** Closes the idle connections beyond `maxIdle`, those that have been idle longest first. */
export class IdleLimit {
  readonly #lending: Lending<Connection>;
  readonly #config: { readonly maxIdle: number };
  #dueAt = -Infinity;

  constructor(lending: Lending<Connection>, config: { readonly maxIdle: number }) {
    this.#lending = lending;
    this.#config = config;
  }

  wentIdle(): void {
    const { watch } = this.#lending;
    // A time and not a flag, because a test's fake timers may go away and never ring.
    if (this.#surplus <= 0 || watch.stepTime < this.#dueAt) return;
    this.#dueAt = watch.stepTime + DELAY_MS;
    watch.setTimer(() => this.#closeSurplus(), DELAY_MS).unref();
  }

  get #surplus(): number {
    return Math.ceil(this.#lending.watch.counts.idle - this.#config.maxIdle);
  }

  #closeSurplus(): void {
    const { pool, watch } = this.#lending;
    this.#dueAt = -Infinity;
    watch.keepIdle(watch.counts.open - this.#surplus);
    void pool.flush(0);
    watch.keepIdle(0);
  }
}
