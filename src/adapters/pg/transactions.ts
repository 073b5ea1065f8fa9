import type pg from 'pg';
import type { TransactionOptions, Transactions } from '../../runtime/adapter.js';
import { assertLive, behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { outcomeUnknownError, partlyCommittedError } from '../shared/outcome.js';
import { conversationOf, type Conversation } from './conversation.js';
import { makeWayFor, type TransactionStep } from './requests/left-open.js';
import { ownRequest } from './requests/request.js';
import { beginOf } from './session.js';

/** A serialization failure, and a deadlock. */
const CONFLICTS: unknown[] = ['40001', '40P01'];
const IN_FAILED_TRANSACTION = '25P02';
const IDLE_IN_TRANSACTION_TIMEOUT = '25P03';
/** A lost connection, as a pooler reports it, and a statement whose completion the server does not know. */
const UNKNOWN_OUTCOME = /^(08|40003)/;

const behind = (view: pg.Client): Conversation => conversationOf(behindView(view))!;

/** Through the view, so that a tracer sees it, and a lease that has ended sends nothing. */
function run(view: pg.Client, step: TransactionStep, text: string): Promise<pg.QueryResult> {
  const { queue } = behind(view);
  return queue.hasCursor ? makeWayFor(step, view, queue).then(() => view.query(text)) : view.query(text);
}

/** A fatal error is no refusal: a backend can be ended after it has committed, and before it has said so. */
function isRefusal(error: unknown): boolean {
  const { severity, code } = (error ?? {}) as Partial<pg.DatabaseError>;
  if (code === IDLE_IN_TRANSACTION_TIMEOUT) return true;
  // The server translates the severity, but gives a code of class 57 to whatever ends a backend.
  const isFatal = severity === 'FATAL' || severity === 'PANIC' || String(code).startsWith('57P');
  return severity !== undefined && !isFatal && !UNKNOWN_OUTCOME.test(String(code));
}

/** Whether a query may yet end the transaction. One that has failed, and only awaits its last word, cannot commit. */
function isBusy({ queue }: Conversation): boolean {
  return queue.hasWaiting || (queue.sent.last !== undefined && queue.sent.last.failure !== 'reported');
}

function committedEarly(client: pg.Client): Error | undefined {
  return behind(client).session.transaction.committedByHand ? partlyCommittedError() : undefined;
}

function assertNothingCommitted(view: pg.Client): void {
  const error = committedEarly(view);
  if (error) throw error;
}

function begin(view: pg.Client, { isolation, readOnly }: TransactionOptions): void {
  const { session } = behind(view);
  assertLive(view);
  if (session.hasBegun || session.due !== undefined) throw alreadyBegunError();
  const level = isolation === undefined ? '' : ` ISOLATION LEVEL ${isolation.toUpperCase()}`;
  const access = readOnly === undefined ? '' : readOnly ? ' READ ONLY' : ' READ WRITE';
  session.setDue(beginOf(`BEGIN${level}${access}`));
  session.transaction.guard();
}

function commit(view: pg.Client): Promise<boolean> | false {
  const { queue, session } = behind(view);
  const { transaction } = session;
  assertLive(view);
  if (transaction.rolledBack) return false;
  // The server has said that it hangs up, so a COMMIT would not be heard.
  if (session.fatalError !== undefined) throw session.fatalError as Error;
  transaction.isGuarding = false;
  const sentBefore = queue.sentCount;
  return run(view, 'commit', 'COMMIT').then(
    // COMMIT never fails for want of a transaction: it answers ROLLBACK to a failed one, and COMMIT to none.
    ({ command }) => command === 'COMMIT' && !transaction.rolledBack,
    (error: unknown) => {
      throw queue.sentCount !== sentBefore && !isRefusal(error) ? outcomeUnknownError(error) : error;
    },
  );
}

// Before Node 24 each promise in a transaction costs the hooks of AsyncLocalStorage, so the usual way makes few.
export const transactions: Transactions<pg.Client> = {
  begin(view, options) {
    const conversation = behind(view);
    assertLive(view);
    if (conversation.session.due?.isWipe) conversation.sendDue();
    // What is still unanswered may begin or end a transaction.
    if (conversation.queue.isAtRest) return begin(view, options);
    return run(view, 'begin', '-- wait').then(() => begin(view, options));
  },

  commit(view) {
    assertLive(view);
    return isBusy(behind(view)) ? run(view, 'commit', '-- wait').then(() => commit(view)) : commit(view);
  },

  async rollback(view) {
    const conversation = behind(view);
    const { session } = conversation;
    assertLive(view);
    try {
      if (isBusy(conversation)) await run(view, 'rollback', '-- wait');
      assertLive(view);
      session.transaction.isGuarding = false;
      // A BEGIN that is still due has left the server nothing to undo.
      if (session.due?.isWipe === false) session.setDue(undefined);
      else await view.query('ROLLBACK');
    } finally {
      assertNothingCommitted(view);
    }
  },

  committedEarly,

  isConflict: (error) => CONFLICTS.includes((error as pg.DatabaseError | undefined)?.code),

  isOpen: (client) => behind(client).session.hasBegun,

  async savepoint(view, name) {
    const { client, queue } = behind(view);
    const text = `SAVEPOINT ${name}`;
    try {
      await run(view, 'begin', text);
    } catch (error) {
      // The server obeys one that was given up, so it is released before anything else is sent.
      const request = queue.sent.first;
      if (request?.text === text && request.failure === undefined)
        queue.waiting.unshift(ownRequest(client, `RELEASE ${text}`, 'added'));
      throw error;
    }
  },

  makeReadOnly: (client) => client.query('SET TRANSACTION READ ONLY'),

  async releaseSavepoint(client, name) {
    try {
      return await run(client, 'commit', `RELEASE SAVEPOINT ${name}`);
    } catch (error) {
      if ((error as pg.DatabaseError).code === IN_FAILED_TRANSACTION) return false;
      throw error;
    }
  },

  rollbackToSavepoint: (client, name) =>
    run(client, 'rollback', `ROLLBACK TO SAVEPOINT ${name}; RELEASE SAVEPOINT ${name}`).catch(
      (error: unknown) => {
        assertNothingCommitted(client);
        throw error;
      },
    ),
};
