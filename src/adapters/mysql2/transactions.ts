import type { Connection } from 'mysql2/promise';
import type { Transactions } from '../../runtime/adapter.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { sessionOf, type Session } from './session.js';

/** A deadlock, a row that changed since MariaDB's snapshot, and a commit that a replication group refused. */
const CONFLICTS: unknown[] = [1213, 1020, 3101];

const sessionBehind = (view: Connection): Session => sessionOf(behindView(view))!;

/** With `completion_type` set to CHAIN, ending one transaction begins the next. */
export async function endTransaction(
  db: Connection,
  session: Session,
  how: 'COMMIT' | 'ROLLBACK',
): Promise<void> {
  await db.query(how);
  if (session.inTransaction) await db.query(`${how} AND NO CHAIN`);
}

/** Ends the transaction, and gives back the autocommit that an error in it took away. */
async function end(view: Connection, how: 'COMMIT' | 'ROLLBACK'): Promise<void> {
  const session = sessionBehind(view);
  await endTransaction(view, session, how);
  const autocommit = session.transaction?.autocommit;
  session.transaction = undefined;
  session.statusUnknown = false;
  if (autocommit && !session.autocommit) await view.query('SET autocommit = 1');
}

/** Whether the server has rolled back, once it has answered all that was sent before. */
async function isRolledBack(view: Connection): Promise<boolean> {
  const session = sessionBehind(view);
  if (session.core._command) await view.ping();
  return session.transaction?.rolledBack === true;
}

export const transactions: Transactions<Connection> = {
  async begin(view, { isolation, readOnly }) {
    const session = sessionBehind(view);
    // An error, or what is still unanswered, may have begun or ended a transaction.
    if (session.statusUnknown || session.core._command) await view.ping();
    // With autocommit off, a mere read begins one.
    if (session.inTransaction && session.autocommit) throw alreadyBegunError();
    if (isolation) await view.query(`SET TRANSACTION ISOLATION LEVEL ${isolation.toUpperCase()}`);
    await view.query(
      `START TRANSACTION${readOnly === undefined ? '' : readOnly ? ' READ ONLY' : ' READ WRITE'}`,
    );
    session.nextTransactionSet = false;
    session.transaction = { autocommit: session.autocommit, rolledBack: false };
  },

  // COMMIT never fails for want of a transaction.
  async commit(view) {
    const rolledBack = await isRolledBack(view);
    await end(view, rolledBack ? 'ROLLBACK' : 'COMMIT');
    return !rolledBack;
  },

  rollback: (view) => end(view, 'ROLLBACK'),

  isConflict: (error) => CONFLICTS.includes((error as { errno?: unknown } | undefined)?.errno),

  savepoint: (view, name) => view.query(`SAVEPOINT ${name}`),

  releaseSavepoint: async (view, name) =>
    !(await isRolledBack(view)) && view.query(`RELEASE SAVEPOINT ${name}`),

  async rollbackToSavepoint(view, name) {
    // The savepoint went with the transaction, whose commit will say so.
    if (await isRolledBack(view)) return;
    await view.query(`ROLLBACK TO SAVEPOINT ${name}`);
    await view.query(`RELEASE SAVEPOINT ${name}`);
  },
};
