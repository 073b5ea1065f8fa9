import { GRACE_MS } from '../shared/grace.js';
import type { Conversation } from './conversation.js';
import { cancelKey, isEnding } from './driver.js';

/** A pooler such as PgBouncer makes up the process id that it tells a client. */
async function isBehindPooler(conversation: Conversation): Promise<boolean> {
  const [processId] = cancelKey(conversation.client);
  const rows = await conversation.query(`SELECT WHERE pg_catalog.pg_backend_pid() = ${Number(processId)}`);
  return rows.length === 0;
}

/** Gives false if the channels are not those of `onConnect`, and cannot be made so. */
async function restoreChannels(conversation: Conversation): Promise<boolean> {
  const own = (await conversation.session.ownChannels) ?? '{}';
  if (own === '{}') await conversation.query('UNLISTEN *');
  else if (own !== (await conversation.channels())) return false;
  conversation.session.channelsChanged = false;
  return true;
}

/**
 * Cleans a session, or gives false to have it closed. A query that outlasts its grace is cancelled by that
 * close: a cancel names no query, so on a connection that was kept it could hit the next borrower's.
 */
export async function resetSession(
  conversation: Conversation,
  wasTaken: boolean,
): Promise<boolean | 'session-kept'> {
  const { client, session, role } = conversation;
  // It came back between the server's last word and its hanging up.
  if (session.fatalError !== undefined) session.lose(session.fatalError);
  session.transaction.isGuarding = false;
  if (isEnding(client) || !(await conversation.comesToRest(GRACE_MS))) return false;
  // Only now, as the queries that were queued had to run behind their BEGIN.
  if (session.due?.isWipe) return false;
  session.setDue(undefined);
  if (session.transaction.isOpen) await conversation.query('ROLLBACK');
  if (!(await role.holds((sql) => conversation.query(sql)))) return false;

  // Behind a pooler, DISCARD ALL could hit another client's session, so close instead.
  if (wasTaken && !conversation.wipeIsDue && (await isBehindPooler(conversation))) return false;
  const wipe = wasTaken || conversation.wipeIsDue;
  if (session.mayHoldLock && !wipe && (await conversation.holdsAdvisoryLock())) return false;
  session.mayHoldLock = false;
  if (wipe) await conversation.wipe();
  else if (session.channelsChanged && !(await restoreChannels(conversation))) return false;

  if (session.writeRefused) {
    // Still read-only outside the borrower's transaction: a new connection may reach the new primary.
    const [row] = await conversation.query('SHOW transaction_read_only');
    if (row?.transaction_read_only !== 'off') return false;
    session.writeRefused = false;
  }
  return wipe || 'session-kept';
}
