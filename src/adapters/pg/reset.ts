import { GRACE_MS } from '../shared/grace.js';
import { cancelKey, isEnding } from './driver.js';
import type { Session } from './session.js';

/** A pooler such as PgBouncer makes up the process id that it tells a client. */
async function isBehindPooler(session: Session): Promise<boolean> {
  const [processId] = cancelKey(session.client);
  // The answer is a count of rows, which no type parser of the borrower's can change.
  const rows = await session.query(`SELECT WHERE pg_catalog.pg_backend_pid() = ${Number(processId)}`);
  return rows.length === 0;
}

/**
 * Cleans a session, or gives false to have it closed. A query that outlasts its grace is cancelled by that
 * close: a cancel names no query, so on a connection that was kept it could hit the next borrower's.
 */
export async function resetSession(session: Session, wasTaken: boolean): Promise<boolean | 'session-kept'> {
  session.reportFatalError();
  session.transaction.stopGuarding();
  if (isEnding(session.client) || !(await session.comesToRest(GRACE_MS))) return false;
  if (session.wire.wasOutOfStep) return false;
  // Only now, as the queries that were queued had to run behind their BEGIN.
  if (session.sending.leadIn.due?.isWipe) return false;
  session.sending.leadIn.withdraw();
  if (session.transaction.isOpen) await session.query('ROLLBACK');

  // There a wipe may reach another client's session, which nobody has asked for.
  if (wasTaken && !session.wipeIsDue && (await isBehindPooler(session))) return false;
  const wipe = wasTaken || session.wipeIsDue;
  if (wipe) {
    await session.wipe();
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
