import { GRACE_MS } from '../shared/grace.js';
import { isEnding } from './driver.js';
import type { Session } from './session.js';

/**
 * Cleans a session, or gives false to have it closed. A query that outlasts its grace is cancelled by that
 * close: a cancel names no query, so on a connection that was kept it could hit the next borrower's.
 */
export async function resetSession(session: Session, wipe: boolean): Promise<boolean | 'session-kept'> {
  session.reportFatalError();
  if (isEnding(session.client) || !(await session.comesToRest(GRACE_MS))) return false;
  if (session.inTransaction) await session.query('ROLLBACK');

  if (wipe) {
    session.hasOwnChannels = false;
    await session.query('DISCARD ALL');
  } else if (session.channelsChanged) {
    if (session.hasOwnChannels) return false;
    await session.query('UNLISTEN *');
    session.channelsChanged = false;
  }

  if (session.writeRefused) {
    // Still read-only outside the borrower's transaction: a new connection may reach the new primary.
    const [row] = await session.query<{ transaction_read_only: unknown }>('SHOW transaction_read_only');
    if (String(row?.transaction_read_only) !== 'off') return false;
    session.writeRefused = false;
  }
  return wipe || 'session-kept';
}
