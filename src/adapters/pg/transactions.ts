import type pg from 'pg';
import type { Transactions } from '../../runtime/adapter.js';
import { LeaseholdError, TransactionOutcomeUnknownError } from '../../runtime/errors.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { activeQuery, isAtRest, queuedQueries } from './driver.js';
import { hasOpenQuery, makeWayFor, type Step } from './left-open.js';
import { sessionOf } from './session.js';

const IN_FAILED_TRANSACTION = '25P02';
const IDLE_IN_TRANSACTION_TIMEOUT = '25P03';
/** A lost connection, as a pooler reports it, and a statement whose completion the server does not know. */
const UNKNOWN_OUTCOME = /^(08|40003)/;
/** pg cannot turn `query_timeout` off for one query. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

function run(client: pg.Client, step: Step, text: string): Promise<pg.QueryResult> {
  const session = sessionOf(behindView(client));
  if (!session || !hasOpenQuery(session)) return client.query(text);
  return makeWayFor(step, client, session).then(() => client.query(text));
}

/** Runs BEGIN or SAVEPOINT. If pg stops waiting for it the server still obeys, so `undo` goes right behind it. */
async function open(client: pg.Client, text: string, undo: string): Promise<void> {
  try {
    await run(client, 'begin', text);
  } catch (error) {
    const own = behindView(client);
    if (!(error instanceof LeaseholdError) && activeQuery(own)?.text === text) {
      own.query({ text: undo, query_timeout: LONGEST_TIMER_MS } as pg.QueryConfig).catch(() => {});
      const queue = queuedQueries(own);
      if (queue.at(-1)?.text === undo) queue.unshift(queue.pop()!);
    }
    throw error;
  }
}

/** A fatal error is no refusal: a backend can be ended after it has committed, and before it has said so. */
function isRefusal(error: unknown): boolean {
  const { severity, code } = (error ?? {}) as Partial<pg.DatabaseError>;
  if (code === IDLE_IN_TRANSACTION_TIMEOUT) return true;
  // The server translates the severity, but gives a code of class 57 to whatever ends a backend.
  const isFatal = severity === 'FATAL' || severity === 'PANIC' || String(code).startsWith('57P');
  return severity !== undefined && !isFatal && !UNKNOWN_OUTCOME.test(String(code));
}

export const transactions: Transactions<pg.Client> = {
  async begin(client, { isolation, readOnly }) {
    const level = isolation === undefined ? '' : ` ISOLATION LEVEL ${isolation.toUpperCase()}`;
    const access = readOnly === undefined ? '' : readOnly ? ' READ ONLY' : ' READ WRITE';
    const session = sessionOf(behindView(client));
    // What is still unanswered may begin or end a transaction.
    if (session && !isAtRest(session.client)) await run(client, 'begin', '-- wait');
    if (session?.inTransaction) throw alreadyBegunError();
    await open(client, `BEGIN${level}${access}`, 'ROLLBACK');
    if (session) session.rolledBack = false;
  },

  async commit(client) {
    const session = sessionOf(behindView(client));
    const sentBefore = session?.wire.commitsSent;
    try {
      // COMMIT never fails for want of a transaction: it answers ROLLBACK to a failed one, and COMMIT to none.
      const { command } = await run(client, 'commit', 'COMMIT');
      return command === 'COMMIT' && !session?.rolledBack;
    } catch (cause) {
      if (isRefusal(cause) || (session && session.wire.commitsSent === sentBefore)) throw cause;
      throw new TransactionOutcomeUnknownError(
        'COMMIT was sent and the server did not answer it, so the transaction may or may not have been ' +
          'committed. Look in the database before you run it again.',
        { cause },
      );
    }
  },

  rollback: (client) => run(client, 'rollback', 'ROLLBACK'),

  savepoint: (client, name) => open(client, `SAVEPOINT ${name}`, `RELEASE SAVEPOINT ${name}`),

  async releaseSavepoint(client, name) {
    try {
      return await run(client, 'commit', `RELEASE SAVEPOINT ${name}`);
    } catch (error) {
      if ((error as pg.DatabaseError).code === IN_FAILED_TRANSACTION) return false;
      throw error;
    }
  },

  rollbackToSavepoint: (client, name) =>
    run(client, 'rollback', `ROLLBACK TO SAVEPOINT ${name}; RELEASE SAVEPOINT ${name}`),
};
