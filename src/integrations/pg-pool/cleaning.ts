import type pg from 'pg';
import { activeQuery, isAtRest, queuedQueries } from '../../adapters/pg/driver.js';
import { sessionOf } from '../../adapters/pg/session.js';
import { GRACE_MS } from '../../adapters/shared/grace.js';
import type { PoolWatch } from '../../pool/for-integrations.js';
import { systemEnvironment as clock } from '../../runtime/environment.js';

/** For the pool's own statements, whose socket may have gone silent. */
const CLEANING_LIMIT_MS = 10_000;

function isBoundToRollBack(client: pg.Client): boolean {
  const pending = [activeQuery(client), ...queuedQueries(client)];
  const mayCommit = pending.some((query) => /\b(commit|end)\b/i.test(String(query?.text)));
  return sessionOf(client)!.transaction.isOpen && !mayCommit;
}

/**
 * pg.Pool lets a query run on after its client's release. So does this, until a caller has had to wait for a
 * client, or the pool ends. Gives false if the query is to be cancelled now.
 */
export async function letQueriesFinish(client: pg.Client, watch: PoolWatch): Promise<boolean> {
  const session = sessionOf(client)!;
  const { counts, config } = watch;
  const isOver = (): boolean => session.spoiled || isAtRest(client);
  const isRecalled = (): boolean => watch.isClosing || counts.exclusives > 0;
  const canCallersWait = config.maxWaiting > 0 && config.checkoutTimeoutMs > 2 * GRACE_MS;
  if (session.canceller.underWay || !canCallersWait || isBoundToRollBack(client)) return true;
  while (!isOver()) {
    const isWanted = watch.until(() => isOver() || isRecalled() || counts.waiting > counts.coming);
    await Promise.race([session.comesToRest(), isWanted]);
    const since = watch.now();
    if (isOver() || (await session.comesToRest(GRACE_MS))) break;
    const graceMs = watch.now() - since;
    if (isRecalled() || watch.waiters(1).some(({ waitedMs }) => waitedMs >= graceMs)) return false;
  }
  return true;
}

/** Gives false, which has the client closed, if `cleaning` takes too long. */
export function withinLimit(cleaning: unknown): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const timer = clock.setTimer(() => resolve(false), CLEANING_LIMIT_MS);
    Promise.resolve(cleaning)
      .finally(() => timer.cancel())
      .then(resolve, reject);
  });
}
