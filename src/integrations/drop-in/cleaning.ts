import { GRACE_MS } from '../../adapters/shared/grace.js';
import type { PoolWatch } from '../../pool/for-integrations.js';
import { systemEnvironment as clock } from '../../runtime/environment.js';

/** For the pool's own statements, whose socket may have gone silent. */
const CLEANING_LIMIT_MS = 10_000;

/** The queries that a borrower left running when it released its connection. */
export interface RunningQueries {
  /** They have been answered, or never will be. */
  areOver(): boolean;
  /** Resolves to true when they are over, and to false if `withinMs` passes first. */
  end(withinMs?: number): Promise<boolean>;
}

/**
 * A driver's pool lets a query run on after its connection's release. So does this, until a caller has had to wait
 * for a connection, or the pool ends. Gives false if the queries are to be cancelled now.
 */
export async function letQueriesFinish(queries: RunningQueries, watch: PoolWatch): Promise<boolean> {
  const { counts, config } = watch;
  const isRecalled = (): boolean => watch.isClosing || counts.exclusives > 0;
  const canCallersWait = config.maxWaiting > 0 && config.checkoutTimeoutMs > 2 * GRACE_MS;
  if (!canCallersWait) return true;
  while (!queries.areOver()) {
    const isWanted = watch.until(() => queries.areOver() || isRecalled() || counts.waiting > counts.coming);
    await Promise.race([queries.end(), isWanted]);
    const since = watch.now();
    if (queries.areOver() || (await queries.end(GRACE_MS))) break;
    const graceMs = watch.now() - since;
    if (isRecalled() || watch.waiters(1).some(({ waitedMs }) => waitedMs >= graceMs)) return false;
  }
  return true;
}

/** Gives false, which has the connection closed, if `cleaning` takes too long. */
export function withinLimit(cleaning: unknown): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const timer = clock.setTimer(() => resolve(false), CLEANING_LIMIT_MS);
    Promise.resolve(cleaning)
      .finally(() => timer.cancel())
      .then(resolve, reject);
  });
}
