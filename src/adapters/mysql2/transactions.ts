import type { Connection, ResultSetHeader } from 'mysql2/promise';
import type { Transactions } from '../../runtime/adapter.js';
import { TransactionPartlyCommittedError, UsageError } from '../../runtime/errors.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { GRACE_MS } from '../shared/grace.js';
import { outcomeUnknownError } from '../shared/outcome.js';
import { ask, isClosing, isRefusal, progressOf, type Core } from './driver.js';
import { HOLD_COMMITS, OpenTransaction } from './open-transaction.js';
import { sessionOf, type Session } from './session.js';

/** A deadlock, a row that changed since MariaDB's snapshot, and a commit that a replication group refused. */
const CONFLICTS: unknown[] = [1213, 1020, 3101];
const INCOMPLETE_ROLLBACK = '1196';

/** A paused connection, as behind a stream that nobody reads, would keep a transaction waiting for ever. */
class StalledError extends UsageError {
  constructor() {
    super(
      'A transaction can neither begin nor end while its connection is paused, as it is by a stream that nobody ' +
        'reads. Read the stream to its end or destroy it first, or give it a connection of its own from checkout().',
    );
  }
}

function incompleteRollbackError(): Error {
  return new TransactionPartlyCommittedError(
    'This transaction failed after it had written to a table without transactions, such as one of MyISAM or ' +
      'MEMORY. Those writes stay, and the rest were rolled back. Use InnoDB for tables that transactions write to.',
  );
}

/** The session, unless the view's lease has ended: then the connection may be somebody else's by now. */
function sessionBehind(view: Connection): Session {
  view.escapeId('');
  return sessionOf(behindView(view))!;
}

/** Waits for the answers to all that was sent, and for a status, unless the connection stays paused. */
function untilAnswered(view: Connection, core: Core): Promise<void> {
  return new Promise((resolve, reject) => {
    let last = progressOf(core);
    const answered = view.ping();
    const timer = setInterval(() => {
      const before = last;
      last = progressOf(core);
      if (!core._paused || last !== before) return;
      clearInterval(timer);
      reject(new StalledError());
    }, GRACE_MS);
    answered.finally(() => clearInterval(timer)).then(resolve, reject);
  });
}

/** The open transaction, once the server has answered all that was sent before and it is known how that ended. */
async function settled(view: Connection): Promise<OpenTransaction | undefined> {
  const { core, transaction } = sessionBehind(view);
  if (transaction && (core._command || core._paused)) await untilAnswered(view, core);
  await sessionBehind(view).transaction?.judgeSuspects();
  return transaction;
}

/** Whether the rollback that gave this answer has left writes in place. */
async function isIncomplete(view: Connection, answer: ResultSetHeader): Promise<boolean> {
  if (answer.warningStatus === 0) return false;
  const warnings = await ask(sessionBehind(view).core, 'SHOW WARNINGS');
  return warnings.some(([, code]) => code === INCOMPLETE_ROLLBACK);
}

/** Gives false for a rollback that has left writes in place. */
async function end(view: Connection, how: 'COMMIT' | 'ROLLBACK'): Promise<boolean> {
  const { core, state, transaction } = sessionBehind(view);
  const wasClosing = isClosing(core);
  if (transaction) transaction.isMuted = true;
  try {
    const [answer] = await view.query<ResultSetHeader>(how);
    const isWhole = how === 'COMMIT' || !(await isIncomplete(view, answer));
    // With `completion_type` set to CHAIN, ending one transaction begins the next.
    if (state.inTransaction) await view.query(`${how} AND NO CHAIN`);
    return isWhole;
  } catch (error) {
    throw how === 'COMMIT' && !wasClosing && !isRefusal(error) ? outcomeUnknownError(error) : error;
  } finally {
    if (transaction) transaction.isMuted = false;
  }
}

/** Forgets a transaction that has ended, and gives back the autocommit that was taken away in it. */
async function finish(view: Connection): Promise<void> {
  const session = sessionBehind(view);
  const autocommit = session.transaction?.autocommit;
  session.transaction = undefined;
  if (autocommit && !session.state.autocommit) await ask(session.core, 'SET autocommit = 1');
}

async function rollback(view: Connection): Promise<void> {
  const { transaction, core } = sessionBehind(view);
  let doubt: Error | undefined;
  try {
    await settled(view);
    doubt = (await end(view, 'ROLLBACK')) ? transaction?.doubtAfterRollback : incompleteRollbackError();
    await finish(view);
  } catch (error) {
    // Closing rolls back too.
    if (error instanceof StalledError) core.stream.destroy();
    doubt ??= transaction?.doubt;
    if (!doubt && !(error instanceof StalledError)) throw error;
  }
  if (doubt) throw doubt;
}

/** Refuses to go on in a transaction of the borrower's, and ends one that a read has begun with autocommit off. */
async function leaveNoneOpen(view: Connection): Promise<void> {
  const { core, state } = sessionBehind(view);
  // An error, or what is still unanswered, may have begun or ended a transaction.
  if (state.statusUnknown || core._command || core._paused) await untilAnswered(view, core);
  // This changes nothing here. Its answer has the reports for which rows have no room.
  if (state.inTransaction && !state.isInOwnTransaction) await ask(sessionBehind(view).core, HOLD_COMMITS);
  if (state.isInOwnTransaction) throw alreadyBegunError();
  if (state.inTransaction) await ask(sessionBehind(view).core, 'COMMIT AND NO CHAIN');
}

export const transactions: Transactions<Connection> = {
  async begin(view, { isolation, readOnly }) {
    const session = sessionBehind(view);
    const { state, counters } = session;
    await leaveNoneOpen(view);
    if (counters.areOwn && !counters.isExact) await sessionBehind(view).counters.read();
    if (isolation) await view.query(`SET TRANSACTION ISOLATION LEVEL ${isolation.toUpperCase()}`);
    await view.query(
      `START TRANSACTION${readOnly === undefined ? '' : readOnly ? ' READ ONLY' : ' READ WRITE'}`,
    );
    state.nextTransactionSet = false;
    sessionBehind(view).transaction = new OpenTransaction(session);
  },

  // COMMIT never fails for want of a transaction.
  async commit(view) {
    const transaction = await settled(view);
    if (transaction?.ends.hasLostWork || transaction?.hasTimedOut()) return rollback(view).then(() => false);
    await end(view, 'COMMIT');
    // The work is committed, and this fails only with the connection or the lease.
    await finish(view).catch(() => {});
    return true;
  },

  rollback,

  isOpen: (connection) => sessionOf(connection)?.state.inTransaction === true,

  committedEarly: (connection) => sessionOf(connection)?.transaction?.doubt,

  isConflict: (error) => CONFLICTS.includes((error as { errno?: unknown } | undefined)?.errno),

  async savepoint(view, name) {
    (await settled(view))?.addSavepoint(name);
    await view.query(`SAVEPOINT ${name}`);
  },

  async releaseSavepoint(view, name) {
    const transaction = await settled(view);
    const ends = transaction?.ends;
    if (ends?.hasLostWork) ends.assertNothingCommitted(name);
    if (ends?.hasLostWork || transaction?.hasTimedOut(name)) return false;
    return Boolean(ends?.since(name).length) || view.query(`RELEASE SAVEPOINT ${name}`);
  },

  async rollbackToSavepoint(view, name) {
    const transaction = await settled(view);
    const since = transaction?.ends.since(name) ?? [];
    let isWhole: boolean;
    if (since.length === 0) {
      const [answer] = await view.query<ResultSetHeader>(`ROLLBACK TO SAVEPOINT ${name}`);
      // The server warns of such a write wherever in the transaction it was.
      isWhole = transaction?.savepoint(name).hadLastingWrite || !(await isIncomplete(view, answer));
      transaction?.onRollbackTo(name);
      await view.query(`RELEASE SAVEPOINT ${name}`);
    } else {
      // The savepoint is gone. All that is open now came after it, unless the commit never happened.
      if (since.includes('possible-commit')) transaction!.ends.add('rollback');
      isWhole = await end(view, 'ROLLBACK');
      transaction!.ends.assertNothingCommitted(name);
    }
    if (!isWhole) throw incompleteRollbackError();
  },
};
