import { PoolClosedError } from '../../runtime/errors.js';
import { Alarm } from '../../runtime/pool/alarm.js';
import type { Core } from '../../runtime/pool/core.js';
import { reapNow } from '../../runtime/reaper/reap.js';

/** How long a caller waits for a connection that may never come. */
export const PATIENCE_MS = 5000;
const CHECK_EVERY_MS = 200;

/** Refuses those who have waited too long, counting from `since` at the earliest. */
function refuseOverdue({ queue, now }: Core, since: number, makeError: () => unknown): void {
  while (queue.first && now - Math.max(since, queue.first.since) >= PATIENCE_MS)
    queue.first.refuse(makeError());
}

/**
 * pg.Pool's callers wait behind other borrowers without limit, so their checkouts have no timeout. This gives
 * them one for as long as connects fail.
 */
export class OutageWatch {
  readonly #core: Core;
  readonly #alarm: Alarm;
  /** When the first of the failing connects began. */
  #since = 0;

  constructor(core: Core) {
    this.#core = core;
    this.#alarm = new Alarm(core);
  }

  connectBegan(): void {
    const core = this.#core;
    if (core.connector.lastFailure === undefined) this.#since = core.environment.now();
    core.step(() => this.#check());
  }

  #check(): void {
    const core = this.#core;
    const failure = core.connector.lastFailure;
    if (failure) refuseOverdue(core, this.#since, () => failure.cause);
    const mayBeNeeded = core.census.connecting > 0 || (failure !== undefined && core.queue.length > 0);
    if (mayBeNeeded) this.#alarm.set(CHECK_EVERY_MS, () => this.#check())?.unref();
  }
}

/** `end` waits for borrowers without limit, as pg.Pool's does. Waiters and forgotten clients must not. */
export function watchEnding(core: Core): void {
  const alarm = new Alarm(core);
  const since = core.environment.now();
  const makeError = (): Error =>
    new PoolClosedError(
      `${core.label} was ended while this caller waited, and no client came back within ${PATIENCE_MS} ms. ` +
        'Await all work before calling end(), and release every client.',
    );
  const check = (): void => {
    if (core.actor.state.final) return;
    refuseOverdue(core, since, makeError);
    reapNow(core);
    alarm.set(CHECK_EVERY_MS, check)?.unref();
  };
  core.step(check);
}
