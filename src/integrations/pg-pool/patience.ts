import type { PoolWatch } from '../../pool/for-integrations.js';
import { systemEnvironment as clock } from '../../runtime/environment.js';
import { OperationTimeoutError } from '../../runtime/errors.js';

/** How long a caller waits for a connection that may never come. */
const PATIENCE_MS = 5000;
/** After a failure the pool tries one connect at a time, so one that hangs would hold up all others for good. */
const LONGEST_RETRY_MS = 60_000;
const CHECK_EVERY_MS = 200;

/** Refuses those who have waited too long, counting from `since` at the earliest. */
function refuseOverdue(watch: PoolWatch, since: number, makeError: () => unknown): void {
  const overdueSince = clock.now() - PATIENCE_MS;
  if (since <= overdueSince) watch.refuseWaiters(overdueSince, makeError);
}

function checkLater(check: () => void): void {
  clock.setTimer(check, CHECK_EVERY_MS).unref();
}

function unansweredError(earlier: ErrorOptions): Error {
  return new OperationTimeoutError(
    `A connect failed, and another had no answer within ${LONGEST_RETRY_MS} ms. ` +
      'Check the server and the network, or set connectionTimeoutMillis.',
    earlier,
  );
}

/**
 * pg.Pool's callers wait without limit, behind other borrowers and for a server that is slow to answer, so their
 * checkouts have no timeout. This gives them one for as long as connects fail.
 */
export class OutageWatch {
  readonly #watch: PoolWatch;
  /** The connects under way, and when each began. */
  readonly #connects = new Map<AbortController, number>();
  /** The timers that the next check is set on, if one is. */
  #source: object | undefined = undefined;
  /** When the first of the failing connects began. */
  #since = 0;
  #hasNewFailure = false;

  constructor(watch: PoolWatch) {
    this.#watch = watch;
  }

  async connect<T>(signal: AbortSignal, connect: (signal: AbortSignal) => T | Promise<T>): Promise<T> {
    const controller = new AbortController();
    signal.addEventListener('abort', () => controller.abort(signal.reason));
    this.#connects.set(controller, clock.now());
    if (this.#watch.lastConnectFailure === undefined) this.#since = clock.now();
    else this.#checkLater();
    try {
      return await connect(controller.signal);
    } catch (error) {
      this.#hasNewFailure = true;
      this.#checkLater();
      throw error;
    } finally {
      this.#connects.delete(controller);
    }
  }

  #checkLater(): void {
    if (this.#source === clock.timerSource()) return;
    this.#source = clock.timerSource();
    checkLater(() => this.#check());
  }

  #check(): void {
    const { lastConnectFailure: failure, counts } = this.#watch;
    // A connect that has not been answered yet may have found the server waking.
    const isDown = this.#hasNewFailure || counts.connecting === 0;
    this.#hasNewFailure = false;
    this.#source = undefined;
    if (failure === undefined) return;
    if (isDown) refuseOverdue(this.#watch, this.#since, () => failure.cause);
    for (const [controller, began] of this.#connects) {
      if (clock.now() - began >= LONGEST_RETRY_MS) controller.abort(unansweredError(failure));
    }
    if (this.#connects.size > 0 || counts.waiting > 0) this.#checkLater();
  }
}
