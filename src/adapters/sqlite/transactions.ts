import type { Transactions } from '../../runtime/adapter.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { EarlyEnds } from '../shared/outcome.js';
import { PROBE } from './calls.js';
import { exec, inTransaction, isOpen, pragma, type SqliteDatabase } from './driver.js';
import { sessionOf, type OpenTransaction, type Session } from './session.js';
import { Turn } from './turns.js';

/** libsql and `node:sqlite` have no busy timeout unless they are given one. */
const LEAST_WAIT_MS = 5000;

/** The session, unless the view's lease has ended: then the connection may be somebody else's by now. */
function sessionBehind(view: SqliteDatabase): Session {
  view.exec(PROBE);
  return sessionOf(behindView(view))!;
}

function isRolledBack({ db, transaction }: Session): boolean {
  return transaction?.ends.hasLostWork === true || !inTransaction(db);
}

function rollBack(session: Session): void {
  const ends = session.transaction?.ends;
  session.rollBack();
  ends?.assertNothingCommitted();
}

// SQLite's transactions are serializable, which satisfies every isolation level.
export const transactions: Transactions<SqliteDatabase> = {
  async begin(view, { readOnly }) {
    const session = sessionBehind(view);
    const { db } = session;
    const wasReadOnly = pragma(db, 'query_only') === '1';
    if (inTransaction(db)) throw alreadyBegunError();
    const writes = !readOnly && !wasReadOnly;
    const transaction: OpenTransaction = (session.transaction = { ends: new EarlyEnds() });
    try {
      // Without a write-ahead log, a reader holds up a writer's commit too.
      if (session.file !== '' && (writes || pragma(db, 'journal_mode') !== 'wal')) {
        transaction.turn = new Turn(
          session.file,
          Math.max(Number(pragma(db, 'busy_timeout')), LEAST_WAIT_MS),
        );
        await transaction.turn.ready;
      }
      // A transaction that takes its write lock late cannot wait for it, and fails halfway.
      view.exec(writes ? 'BEGIN IMMEDIATE' : 'BEGIN');
      transaction.begun = true;
      transaction.madeReadOnly = !writes && !wasReadOnly;
      if (transaction.madeReadOnly) exec(db, 'PRAGMA query_only = 1');
    } catch (error) {
      if (session.transaction === transaction) session.endTransaction();
      throw error;
    }
  },

  commit(view) {
    const session = sessionBehind(view);
    const isLost = isRolledBack(session);
    try {
      if (!isLost) session.commit();
    } finally {
      // A COMMIT that fails, as on a deferred constraint, leaves the transaction open.
      if (session.transaction) rollBack(session);
    }
    return !isLost;
  },

  isOpen: (db) => isOpen(db) && inTransaction(db),

  committedEarly: (db) => sessionOf(db)?.transaction?.ends.doubt(),

  rollback: (view) => rollBack(sessionBehind(view)),

  savepoint(view, name) {
    sessionBehind(view).transaction?.ends.addSavepoint(name);
    view.exec(`SAVEPOINT ${name}`);
  },

  releaseSavepoint(view, name) {
    const session = sessionBehind(view);
    const ends = session.transaction?.ends;
    const isLost = isRolledBack(session);
    if (isLost) ends?.assertNothingCommitted(name);
    else if (!ends?.since(name).length) session.end(`RELEASE ${name}`);
    return !isLost;
  },

  rollbackToSavepoint(view, name) {
    const session = sessionBehind(view);
    const ends = session.transaction?.ends;
    // If the savepoint is gone, all that is open now came after it.
    if (ends?.since(name).length) session.end('ROLLBACK; BEGIN');
    else if (inTransaction(session.db)) session.end(`ROLLBACK TO ${name}; RELEASE ${name}`);
    ends?.assertNothingCommitted(name);
  },
};
