import { FALLBACK_WAIT_MS } from '../resolve-config.js';
import type { SlotHost } from '../slots/slot.js';
import { Alarm } from '../steps.js';
import { closedError, isClosing } from './closing.js';
import { Diagnosis, type Diagnosable } from './diagnosis.js';

type Host = Diagnosable & Pick<SlotHost, 'actor'>;

/** The calls of `ready()` that have yet to settle. */
export class Readiness {
  readonly #pool: Host;
  /** Each is given the error that its call should reject with. */
  readonly #calls = new Set<(error: unknown) => void>();

  constructor(pool: Host) {
    this.#pool = pool;
  }

  get wanted(): number {
    return this.#calls.size === 0 ? 0 : this.#target;
  }

  get #target(): number {
    const { config, counts, actor } = this.#pool;
    return actor.state.keys.has('pinned') ? 1 : Math.min(counts.size, Math.max(1, config.minSize));
  }

  async wait(): Promise<void> {
    const pool = this.#pool;
    if (isClosing(pool.actor.state)) throw closedError(pool);
    const timeout = new Alarm(pool.steps);
    let failure: { error: unknown } | undefined;
    const fail = (error: unknown): void => {
      failure = { error };
      this.#calls.delete(fail);
    };
    const isOver = (): boolean => {
      if (!failure && pool.counts.open < this.#target) return false;
      this.#calls.delete(fail);
      timeout.cancel();
      return true;
    };
    await pool.steps.run(() => {
      const since = pool.steps.now;
      this.#calls.add(fail);
      if (pool.config.minSize > 0) pool.actor.send('WAKE');
      // A timer even where there is no limit, to keep the process alive through a backoff.
      const limitMs = Math.min(pool.config.checkoutTimeoutMs || FALLBACK_WAIT_MS, Number.MAX_SAFE_INTEGER);
      timeout.set(limitMs, () => {
        const { lastFailure } = pool.connector;
        fail(lastFailure ? lastFailure.cause : new Diagnosis(pool).ofReady(since));
      });
      return pool.steps.until(isOver);
    });
    if (failure) throw failure.error;
  }

  fail(error: unknown): void {
    for (const fail of this.#calls) {
      fail(error);
      this.#pool.steps.changes++;
    }
  }
}
