import type { Transactions } from '../../runtime/adapter.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { inTransaction, pragma, type SqliteDatabase } from './driver.js';
import { sessionOf, type Session } from './session.js';
import { Turn } from './turns.js';

/** libsql and `node:sqlite` have no busy timeout unless they are given one. */
const LEAST_WAIT_MS = 5000;

/** The session, unless the view's lease has ended: then the connection may be somebody else's by now. */
function sessionBehind(view: SqliteDatabase): Session {
  view.exec('SELECT 1');
  return sessionOf(behindView(view))!;
}

function isRolledBack({ db, transaction }: Session): boolean {
  return transaction?.rolledBack === true || !inTransaction(db);
}

// SQLite's transactions are serializable, which satisfies every isolation level.
export const transactions: Transactions<SqliteDatabase> = {
  async begin(view, { readOnly }) {
    const session = sessionBehind(view);
    const wasReadOnly = pragma(view, 'query_only') === '1';
    if (inTransaction(session.db)) throw alreadyBegunError();
    const writes = !readOnly && !wasReadOnly;
    const transaction: Session['transaction'] = (session.transaction = {});
    try {
      // Without a write-ahead log, a reader holds up a writer's commit too.
      if (session.file !== '' && (writes || pragma(view, 'journal_mode') !== 'wal')) {
        transaction.turn = new Turn(
          session.file,
          Math.max(Number(pragma(view, 'busy_timeout')), LEAST_WAIT_MS),
        );
        await transaction.turn.ready;
      }
      // A transaction that takes its write lock late cannot wait for it, and fails halfway.
      view.exec(writes ? 'BEGIN IMMEDIATE' : 'BEGIN');
      transaction.begun = true;
      transaction.madeReadOnly = !writes && !wasReadOnly;
      if (transaction.madeReadOnly) view.exec('PRAGMA query_only = 1');
    } catch (error) {
      if (session.transaction === transaction) session.endTransaction();
      throw error;
    }
  },

  commit(view) {
    const session = sessionBehind(view);
    try {
      return !isRolledBack(session) && (view.exec('COMMIT'), true);
    } finally {
      // A COMMIT that fails, as on a deferred constraint, leaves the transaction open.
      if (inTransaction(session.db)) session.rollBack();
      else session.endTransaction();
    }
  },

  rollback: (view) => sessionBehind(view).rollBack(),

  savepoint: (view, name) => view.exec(`SAVEPOINT ${name}`),

  releaseSavepoint: (view, name) => !isRolledBack(sessionBehind(view)) && view.exec(`RELEASE ${name}`),

  rollbackToSavepoint(view, name) {
    // The savepoint went with the transaction, whose commit will say so.
    if (!isRolledBack(sessionBehind(view))) view.exec(`ROLLBACK TO ${name}; RELEASE ${name}`);
  },
};
