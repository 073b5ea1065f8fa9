import type { PoolWatch } from '../../pool/for-integrations.js';
import type { Pool } from '../../pool/pool.js';
import { systemEnvironment as clock, type Timer } from '../../runtime/environment.js';

type Chores = Pick<Pool<unknown>, 'flush' | 'retireOldConnections'>;

/**
 * Closes an idle client on time, where the reaper would at its next round: a serverless host keeps the process
 * awake for just that long. pg.Pool sets a timer at each release. This has one, which a busy pool seldom sets.
 */
export class Expiry {
  readonly #pool: Chores;
  readonly #watch: PoolWatch;
  readonly #isNeeded: boolean;
  #timer: Timer | undefined = undefined;
  /** The timers that it was set on, if it is set. A test's fake ones may go away, and never ring. */
  #source: object | undefined = undefined;

  constructor(pool: Chores, watch: PoolWatch) {
    this.#pool = pool;
    this.#watch = watch;
    this.#isNeeded = Math.min(watch.config.idleTimeoutMs, watch.config.maxAgeMs) < Infinity;
  }

  wentIdle(): void {
    if (this.#isNeeded && this.#source !== clock.timerSource()) this.#watch.afterStep(this.#plan);
  }

  stop(): void {
    this.#timer?.cancel();
    this.#timer = this.#source = undefined;
  }

  readonly #plan = (): void => {
    this.stop();
    const { config, slots, counts } = this.#watch;
    const now = this.#watch.now();
    const ends = [...slots].flatMap((slot) => [slot.idleSince + config.idleTimeoutMs, slot.expiresAt]);
    const delayMs = Math.min(...ends.map((end) => end - now).filter((leftMs) => leftMs > 0));
    if (counts.idle === 0 || delayMs === Infinity) return;
    // No client that goes idle from now on is due before the timer rings.
    this.#timer = clock.setTimer(
      () => this.#ring(),
      Math.min(delayMs, config.idleTimeoutMs, config.maxAgeMs),
    );
    this.#timer.unref();
    this.#source = clock.timerSource();
  };

  #ring(): void {
    // In this order, so that one that falls due between the two is not missed by both.
    this.#plan();
    void this.#pool.flush();
    void this.#pool.retireOldConnections();
  }
}
