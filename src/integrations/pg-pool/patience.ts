import type { PoolWatch } from '../../pool/for-integrations.js';
import type { Pool } from '../../pool/pool.js';
import { systemEnvironment as clock, type Timer } from '../../runtime/environment.js';
import { PoolClosedError } from '../../runtime/errors.js';

/** How long a caller waits for a connection that may never come. */
export const PATIENCE_MS = 5000;
const CHECK_EVERY_MS = 200;

/** Refuses those who have waited too long, counting from `since` at the earliest. */
function refuseOverdue(watch: PoolWatch, since: number, makeError: () => unknown): void {
  const overdueSince = clock.now() - PATIENCE_MS;
  if (since <= overdueSince) watch.refuseWaiters(overdueSince, makeError);
}

function checkLater(check: () => void): Timer {
  const timer = clock.setTimer(check, CHECK_EVERY_MS);
  timer.unref();
  return timer;
}

/**
 * pg.Pool's callers wait behind other borrowers without limit, so their checkouts have no timeout. This gives
 * them one for as long as connects fail.
 */
export class OutageWatch {
  readonly #watch: PoolWatch;
  #timer: Timer | undefined = undefined;
  /** When the first of the failing connects began. */
  #since = 0;

  constructor(watch: PoolWatch) {
    this.#watch = watch;
  }

  connectBegan(): void {
    if (this.#watch.lastConnectFailure === undefined) this.#since = clock.now();
    this.#check();
  }

  #check(): void {
    const { lastConnectFailure: failure, counts } = this.#watch;
    if (failure) refuseOverdue(this.#watch, this.#since, () => failure.cause);
    this.#timer?.cancel();
    const mayBeNeeded = counts.connecting > 0 || (failure !== undefined && counts.waiting > 0);
    this.#timer = mayBeNeeded ? checkLater(() => this.#check()) : undefined;
  }
}

/** `end` waits for borrowers without limit, as pg.Pool's does. Waiters and forgotten clients must not. */
export function watchEnding(pool: Pick<Pool<unknown>, 'reap'>, watch: PoolWatch): void {
  const since = clock.now();
  const makeError = (): Error =>
    new PoolClosedError(
      `${watch.label} was ended while this caller waited, and no client came back within ${PATIENCE_MS} ms. ` +
        'Await all work before calling end(), and release every client.',
    );
  const check = (): void => {
    if (watch.state.final) return;
    refuseOverdue(watch, since, makeError);
    void pool.reap();
    checkLater(check);
  };
  check();
}
