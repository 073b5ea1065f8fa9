import { FALLBACK_WAIT_MS } from '../resolve-config.js';
import { Alarm } from './alarm.js';
import { closedError, isClosing } from './closing.js';
import type { Core } from './core.js';
import { Diagnosis } from './diagnosis.js';

/** The calls of `ready()` that have yet to settle. */
export class Readiness {
  readonly #core: Core;
  /** Each is given the error that its call should reject with. */
  readonly #calls = new Set<(error: unknown) => void>();

  constructor(core: Core) {
    this.#core = core;
  }

  get wanted(): number {
    return this.#calls.size === 0 ? 0 : this.#target;
  }

  get #target(): number {
    const { config, census, pin } = this.#core;
    return pin ? 1 : Math.min(census.size, Math.max(1, config.minSize));
  }

  async wait(): Promise<void> {
    const core = this.#core;
    if (isClosing(core)) throw closedError(core);
    const timeout = new Alarm(core);
    let failure: { error: unknown } | undefined;
    const fail = (error: unknown): void => {
      failure = { error };
      this.#calls.delete(fail);
    };
    const isOver = (): boolean => {
      if (!failure && core.census.open < this.#target) return false;
      this.#calls.delete(fail);
      timeout.cancel();
      return true;
    };
    await core.step(() => {
      const since = core.now;
      this.#calls.add(fail);
      if (core.config.minSize > 0) core.actor.send('WAKE');
      // A timer even where there is no limit, to keep the process alive through a backoff.
      const limitMs = Math.min(core.config.checkoutTimeoutMs || FALLBACK_WAIT_MS, Number.MAX_SAFE_INTEGER);
      timeout.set(limitMs, () => {
        const { lastFailure } = core.connector;
        fail(lastFailure ? lastFailure.cause : new Diagnosis(core).ofReady(since));
      });
      return core.until(isOver);
    });
    if (failure) throw failure.error;
  }

  fail(error: unknown): void {
    for (const fail of this.#calls) {
      fail(error);
      this.#core.changes++;
    }
  }
}
