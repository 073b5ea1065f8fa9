import type { PoolWatch } from '../../pool/for-integrations.js';
import type { Pool } from '../../pool/pool.js';
import { PoolClosedError } from '../../runtime/errors.js';

/** How long the queue of an ending pool may stand still. */
const LONGEST_STANDSTILL_MS = 5000;

/** Refuses the waiters once none of them has been served for a while. */
function limitWaiting(watch: PoolWatch): void {
  const { waiting } = watch.counts;
  if (waiting === 0) return;
  const makeError = (): Error =>
    new PoolClosedError(
      `${watch.label} was ended while this caller waited, and no connection came back within ` +
        `${LONGEST_STANDSTILL_MS} ms. Await all work before calling end(), and release every connection.`,
    );
  const review = (): void =>
    watch.counts.waiting === waiting ? watch.refuseWaiters(Infinity, makeError) : limitWaiting(watch);
  watch.setTimer(review, LONGEST_STANDSTILL_MS).unref();
}

/** The reaper leaves a forgotten lease alone while nobody waits, and that would hold up the end for good. */
async function takeBackForgotten(pool: Pick<Pool<unknown>, 'reap'>, watch: PoolWatch): Promise<void> {
  while (!watch.state.final) {
    await pool.reap();
    await watch.until(() => watch.state.final || watch.slotsByState().forgotten! > 0);
  }
}

/** A driver's pool waits for its borrowers without limit, and so does this. */
export function end<C>(pool: Pool<C>, watch: PoolWatch): Promise<void> {
  const closed = pool.close({ timeoutMs: Infinity });
  limitWaiting(watch);
  void takeBackForgotten(pool, watch);
  return closed;
}
