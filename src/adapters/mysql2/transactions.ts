import type { Connection } from 'mysql2/promise';
import type { Transactions } from '../../runtime/adapter.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { EarlyEnds, outcomeUnknownError } from '../shared/outcome.js';
import { isClosing, isRefusal } from './driver.js';
import { OpenTransaction } from './open-transaction.js';
import { sessionOf, type Session } from './session.js';
import { StalledError, untilAnswered } from './stalls.js';
import type { Timeouts } from './timeouts.js';

/** A deadlock, a row that changed since MariaDB's snapshot, and a commit that a replication group refused. */
const CONFLICTS: unknown[] = [1213, 1020, 3101];

/** The session, unless the view's lease has ended: then the connection may be somebody else's by now. */
function sessionBehind(view: Connection): Session {
  view.escapeId('');
  return sessionOf(behindView(view))!;
}

/** With `completion_type` set to CHAIN, ending one transaction begins the next. */
export async function endTransaction(
  db: Connection,
  session: Session,
  how: 'COMMIT' | 'ROLLBACK',
): Promise<void> {
  await db.query(how);
  if (session.inTransaction) await db.query(`${how} AND NO CHAIN`);
}

/** Forgets a transaction that has ended, and gives back the autocommit that was taken away in it. */
async function finish(view: Connection): Promise<void> {
  const session = sessionBehind(view);
  const autocommit = session.transaction?.autocommit;
  session.transaction = undefined;
  session.statusUnknown = false;
  if (autocommit && !session.autocommit) await view.query('SET autocommit = 1');
}

/** How the transaction has been ended so far, once the server has answered all that was sent before. */
async function earlyEnds(view: Connection): Promise<EarlyEnds> {
  const { transaction } = sessionBehind(view);
  await transaction?.settle(view);
  return transaction?.ends ?? new EarlyEnds();
}

const timeoutsOf = (view: Connection): Timeouts | undefined => sessionBehind(view).transaction?.timeouts;

async function end(view: Connection, how: 'COMMIT' | 'ROLLBACK'): Promise<void> {
  const session = sessionBehind(view);
  const { transaction } = session;
  const wasClosing = isClosing(session.core);
  if (transaction) transaction.isMuted = true;
  try {
    await endTransaction(view, session, how);
  } catch (error) {
    throw how === 'COMMIT' && !wasClosing && !isRefusal(error) ? outcomeUnknownError(error) : error;
  } finally {
    if (transaction) transaction.isMuted = false;
  }
}

async function rollback(view: Connection): Promise<void> {
  const { transaction, core } = sessionBehind(view);
  try {
    await earlyEnds(view);
    await end(view, 'ROLLBACK');
    await finish(view);
  } catch (error) {
    // Closing rolls back too.
    if (error instanceof StalledError) core.stream.destroy();
    const doubt = transaction?.doubt;
    if (doubt || !(error instanceof StalledError)) throw doubt ?? error;
  }
  transaction?.ends.assertNothingCommitted();
}

export const transactions: Transactions<Connection> = {
  async begin(view, { isolation, readOnly }) {
    const session = sessionBehind(view);
    // An error, or what is still unanswered, may have begun or ended a transaction.
    const { core } = session;
    if (session.statusUnknown || core._command || core._paused) await untilAnswered(view, core);
    // With autocommit off, a mere read begins one.
    if (session.inTransaction && session.autocommit) throw alreadyBegunError();
    if (isolation) await view.query(`SET TRANSACTION ISOLATION LEVEL ${isolation.toUpperCase()}`);
    await view.query(
      `START TRANSACTION${readOnly === undefined ? '' : readOnly ? ' READ ONLY' : ' READ WRITE'}`,
    );
    session.nextTransactionSet = false;
    session.transaction = new OpenTransaction(core, session.status);
  },

  // COMMIT never fails for want of a transaction.
  async commit(view) {
    const ends = await earlyEnds(view);
    if (ends.hasLostWork || timeoutsOf(view)?.anySince()) return rollback(view).then(() => false);
    await end(view, 'COMMIT');
    // The work is committed, and this fails only with the connection or the lease.
    await finish(view).catch(() => {});
    return true;
  },

  rollback,

  isOpen: (connection) => sessionOf(connection)?.inTransaction === true,

  committedEarly: (connection) => sessionOf(connection)?.transaction?.doubt,

  isConflict: (error) => CONFLICTS.includes((error as { errno?: unknown } | undefined)?.errno),

  async savepoint(view, name) {
    (await earlyEnds(view)).addSavepoint(name);
    timeoutsOf(view)?.addSavepoint(name);
    await view.query(`SAVEPOINT ${name}`);
  },

  async releaseSavepoint(view, name) {
    const ends = await earlyEnds(view);
    if (ends.hasLostWork) ends.assertNothingCommitted(name);
    if (ends.hasLostWork || timeoutsOf(view)?.anySince(name)) return false;
    return ends.since(name).length > 0 || view.query(`RELEASE SAVEPOINT ${name}`);
  },

  async rollbackToSavepoint(view, name) {
    const ends = await earlyEnds(view);
    const since = ends.since(name);
    if (since.length === 0) {
      await view.query(`ROLLBACK TO SAVEPOINT ${name}`);
      timeoutsOf(view)?.rollBackTo(name);
      await view.query(`RELEASE SAVEPOINT ${name}`);
      return;
    }
    // The savepoint is gone. All that is open now came after it, unless the commit never happened.
    if (since.includes('possible-commit')) ends.add('rollback');
    await end(view, 'ROLLBACK');
    ends.assertNothingCommitted(name);
  },
};
