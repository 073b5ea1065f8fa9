import type pg from 'pg';
import type { Transactions } from '../../runtime/adapter.js';
import { LeaseholdError, QueryTimeoutError } from '../../runtime/errors.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { outcomeUnknownError, partlyCommittedError } from '../shared/outcome.js';
import { activeQuery, isAtRest, queuedQueries, sendNext } from './driver.js';
import { assertLeased, hasOpenQuery, makeWayFor, type Step } from './left-open.js';
import { sessionOf, type Session } from './session.js';

/** A serialization failure, and a deadlock. */
const CONFLICTS: unknown[] = ['40001', '40P01'];
const IN_FAILED_TRANSACTION = '25P02';
const IDLE_IN_TRANSACTION_TIMEOUT = '25P03';
/** A lost connection, as a pooler reports it, and a statement whose completion the server does not know. */
const UNKNOWN_OUTCOME = /^(08|40003)/;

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
    const wasRefused = error instanceof LeaseholdError && !(error instanceof QueryTimeoutError);
    if (!wasRefused && activeQuery(own)?.text === text) sendNext(own, undo);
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

/** Whether a query may yet end the transaction. One that has failed, and only awaits its last word, cannot commit. */
function isBusy({ client, wire }: Session): boolean {
  return activeQuery(client) !== undefined || queuedQueries(client).length > 0 || wire.unanswered > 1;
}

function hasBegun({ transaction, sending: { leadIn } }: Session): boolean {
  return transaction.isOpen || (leadIn.due !== undefined && !leadIn.due.isWipe);
}

async function rollback(client: pg.Client): Promise<void> {
  assertLeased(client);
  const session = sessionOf(behindView(client));
  try {
    if (session && isBusy(session)) await run(client, 'rollback', '-- wait');
    assertLeased(client);
    session?.transaction.stopGuarding();
    if (!session?.sending.leadIn.withdraw()) await client.query('ROLLBACK');
  } finally {
    assertNothingCommitted(client);
  }
}

function assertNothingCommitted(client: pg.Client): void {
  if (sessionOf(behindView(client))?.transaction.committedByHand) throw partlyCommittedError();
}

export const transactions: Transactions<pg.Client> = {
  async begin(client, { isolation, readOnly }) {
    const level = isolation === undefined ? '' : ` ISOLATION LEVEL ${isolation.toUpperCase()}`;
    const access = readOnly === undefined ? '' : readOnly ? ' READ ONLY' : ' READ WRITE';
    const session = sessionOf(behindView(client));
    // What is still unanswered may begin or end a transaction.
    if (session && !isAtRest(session.client)) await run(client, 'begin', '-- wait');
    if (session && hasBegun(session)) throw alreadyBegunError();
    const text = `BEGIN${level}${access}`;
    const leadIn = session?.sending.leadIn;
    const goesAlong = leadIn?.isPossible && leadIn.due === undefined;
    if (!goesAlong) await open(client, text, 'ROLLBACK');
    assertLeased(client);
    if (goesAlong) leadIn.due = { text, failed: () => (session!.transaction.rolledBack = true) };
    session?.transaction.guard();
  },

  async commit(client) {
    assertLeased(client);
    const session = sessionOf(behindView(client));
    if (session && isBusy(session)) await run(client, 'commit', '-- wait');
    assertLeased(client);
    if (session?.transaction.rolledBack) return false;
    session?.transaction.stopGuarding();
    const sentBefore = session?.wire.commitsSent;
    try {
      // COMMIT never fails for want of a transaction: it answers ROLLBACK to a failed one, and COMMIT to none.
      const { command } = await run(client, 'commit', 'COMMIT');
      return command === 'COMMIT' && !session?.transaction.rolledBack;
    } catch (error) {
      const wasSent = session === undefined || session.wire.commitsSent !== sentBefore;
      throw wasSent && !isRefusal(error) ? outcomeUnknownError(error) : error;
    }
  },

  rollback,

  committedEarly: (client) =>
    sessionOf(client)?.transaction.committedByHand ? partlyCommittedError() : undefined,

  isConflict: (error) => CONFLICTS.includes((error as pg.DatabaseError | undefined)?.code),

  isOpen(client) {
    const session = sessionOf(client);
    return session !== undefined && hasBegun(session);
  },

  savepoint: (client, name) => open(client, `SAVEPOINT ${name}`, `RELEASE SAVEPOINT ${name}`),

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
