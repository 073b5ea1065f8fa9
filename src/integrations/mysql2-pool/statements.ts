// `pool.query` and `pool.execute`: one statement, on a connection that is borrowed for it.
import type { Connection } from 'mysql2/promise';
import { leftOpen, type LeftOpen } from '../../adapters/mysql2/for-drop-in.js';
import { connectionOf } from '../../pool/for-integrations.js';
import { LeaseholdError, UsageError } from '../../runtime/errors.js';
import { nextTick } from '../../runtime/real-timers.js';
import { behindView } from '../../views/index.js';
import type { Lending } from '../drop-in/index.js';
import { borrow } from './borrow.js';
import type { Callback, Core, Namespace, Promised, Query } from './driver.js';
import { hasBorrowListeners, Loan } from './loan.js';

/** What a caller wants run. */
export interface Statement {
  /** `done` gets the outcome, once or more. */
  send(core: Core, done: Callback): void;
  /** Tells the caller, once. */
  readonly answer: Callback;
}

const LEFT_OPEN = {
  transaction: 'left a transaction open. It is rolled back',
  autocommit: 'changed autocommit. That is undone',
  'table-locks': 'left tables locked. They are unlocked',
  database: 'changed the database. That is undone',
};

/** mysql2 gives the results of several statements as a list, with a list of fields or `undefined` for each. */
const isSeveral = (fields: unknown): boolean =>
  Array.isArray(fields) && (fields[0] === undefined || Array.isArray(fields[0]));

/** A success that the checkin takes back must not pass for one. A script may change its session for its own use. */
function leftOpenError(left: LeftOpen | undefined, fields: unknown): Error | undefined {
  if (!left || (left !== 'transaction' && isSeveral(fields))) return undefined;
  return new UsageError(
    `pool.query() ${LEFT_OPEN[left]}, because the next pool.query() may get another connection, and this one may ` +
      'go to another caller. Hold one for all that belongs together: pool.transaction(), or pool.getConnection() ' +
      'with connection.release() in a finally.',
  );
}

interface Lender {
  leftOpen(): LeftOpen | undefined;
  release(): void;
}

function sendOn(core: Core, statement: Statement, lender: Lender): void {
  let isAnswered = false;
  const fail = (error: unknown): void => {
    lender.release();
    statement.answer(error);
  };
  const done: Callback = (error, rows, fields) => {
    if (isAnswered) return;
    isAnswered = true;
    // mysql2 reports an error from within its parser, where a callback that throws would end the connection.
    if (error) return nextTick(fail, error);
    const mistake = leftOpenError(lender.leftOpen(), fields);
    if (mistake) return fail(mistake);
    lender.release();
    statement.answer(null, rows, fields);
  };
  try {
    statement.send(core, done);
  } catch (error) {
    done(error);
  }
}

function sendOnLoan(core: Core, statement: Statement): void {
  const loan = Loan.of(core);
  sendOn(core, statement, { leftOpen: () => loan?.leftOpen, release: () => core.release() });
}

export function run(lending: Lending<Connection>, statement: Statement): void {
  borrow(
    lending,
    (lease) => {
      if (lending.needsView(lease) || hasBorrowListeners(lending))
        return sendOnLoan(new Loan(lending, lease).core, statement);
      // A view guards against the application, which never sees this connection.
      const connection = connectionOf(lease) as Promised;
      sendOn(connection.connection, statement, {
        leftOpen: () => leftOpen(connection),
        release: () => lease[Symbol.dispose](),
      });
    },
    statement.answer,
  );
}

/** For a cluster, and for a pool whose `getConnection` has been replaced, say to set a variable at each borrow. */
export function runThrough(source: Namespace, statement: Statement): void {
  source.getConnection((error, core) => (error ? statement.answer(error) : sendOnLoan(core!, statement)));
}

function sendQuery(core: Core, query: Query): void {
  // A cluster's query is made before anybody knows which node's options apply.
  if (query._queryOptions.rowsAsArray === undefined) {
    const { rowsAsArray, infileStreamFactory } = behindView(core).config;
    query._queryOptions.rowsAsArray = rowsAsArray;
    query._streamFactory ??= infileStreamFactory;
  }
  core.query(query);
}

export function queryWithCallback(query: Query, answer: Callback): Statement {
  return {
    answer,
    send(core, done) {
      query.onResult = done;
      sendQuery(core, query);
    },
  };
}

/** A query without a callback answers by its events, which is how a stream reads it. */
export function queryWithEvents(query: Query): Statement {
  let emitted: unknown;
  let wasHeard = false;
  return {
    answer(error) {
      if (!error || wasHeard) return;
      // A call that mysql2 would have let pass must neither vanish nor end the process for want of a listener.
      const isUnheard = error === emitted || query.listenerCount('error') === 0;
      if (isUnheard && error instanceof LeaseholdError) process.emitWarning(error);
      else if (error !== emitted) query.emit('error', error);
    },
    send(core, done) {
      const own = behindView(core);
      const failed = (error: unknown): void => {
        emitted ??= error;
        wasHeard ||= query.listenerCount('error') > 1;
        finish();
      };
      const finish = (): void => {
        own.off('error', lost);
        nextTick(done, emitted);
      };
      // mysql2 tells such a query nothing when its connection is lost, so its stream would wait for ever.
      const lost = (error: unknown): void => void (query.emit('error', error), query.emit('end'));
      query.prependListener('error', failed).once('end', () => (query.off('error', failed), finish()));
      own.once('error', lost);
      try {
        sendQuery(core, query);
      } catch (error) {
        own.off('error', lost);
        query.off('error', failed);
        throw error;
      }
    },
  };
}

export function execution(sql: unknown, values: unknown, answer: Callback): Statement {
  return { answer, send: (core, done) => void core.execute(sql, values, done) };
}
