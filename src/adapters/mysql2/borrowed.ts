import { errorMonitor, EventEmitter } from 'node:events';
import type { StandIn, TransactionCall } from '../../views/index.js';
import { rewrite, sqlFor, transactionTextOf } from '../shared/sql-transactions.js';
import { SQL_OF_METHOD, sqlOfCall } from './calls.js';
import { connectionOf, takesSeveralStatements, type Callee, type Command } from './driver.js';
import { sessionOf, type Session } from './session.js';

type Callback = (error: unknown, ...results: unknown[]) => void;
type Settled = (hasFailed: boolean) => void;

/** One statement for one, since a connection may take no more. A savepoint replaces an earlier one of its name. */
function oneStatementFor(standIns: StandIn[]): string {
  const decisive = standIns.find(({ action }) => action === 'rollback') ?? standIns.at(-1)!;
  return sqlFor(decisive)[0] ?? 'SAVEPOINT leasehold_nothing';
}

function queryByPromise(
  { connection }: Session,
  options: { sql: string },
  values: unknown,
  settled: Settled,
): unknown {
  const answer = connection.query(options, values as never);
  answer.then(
    () => settled(false),
    () => settled(true),
  );
  return answer;
}

function queryByCallback(
  { core }: Session,
  options: { sql: string },
  rest: unknown[],
  settled: Settled,
): unknown {
  const callback = rest.find((each) => typeof each === 'function') as Callback | undefined;
  const values = (rest[0] === callback ? undefined : rest[0]) as never;
  if (callback) {
    return core.query(options, values, (error, ...results) => {
      settled(Boolean(error));
      callback(error, ...results);
    });
  }
  return settleByEvents(core.query(options, values), settled);
}

function settleByEvents(command: EventEmitter, settled: Settled): unknown {
  return command.once(errorMonitor, () => settled(true)).once('end', () => settled(false));
}

/** A query that was made beforehand, as by `createQuery`, has its callback in it. */
function queryReadyMade({ core }: Session, query: EventEmitter & { sql: string }, settled: Settled): unknown {
  const command = query as unknown as Command;
  const { onResult } = command;
  if (!onResult) return settleByEvents(core.query(query), settled);
  command.onResult = (error, ...results) => {
    settled(Boolean(error));
    onResult.call(command, error, ...results);
  };
  return core.query(query);
}

export function transactionCall(
  target: Callee,
  method: PropertyKey | undefined,
  args: readonly unknown[],
): TransactionCall | undefined {
  const session = sessionOf(connectionOf(target));
  const given = SQL_OF_METHOD.get(method) ?? sqlOfCall(target, method, args);
  const text = transactionTextOf(given, 'mysql', session?.state.escapes);
  if (!text || !session) return undefined;
  // The server will refuse it whole.
  if (text.statements.length > 1 && (method !== 'query' || !takesSeveralStatements(session.core)))
    return undefined;
  const hasSql = !SQL_OF_METHOD.has(method) && sessionOf(target) !== undefined;
  return {
    steps: text.steps,
    replace(standIns, settled) {
      for (const { action, savepoint } of standIns)
        if (action === 'savepoint') session.transaction?.addSavepoint(savepoint);
      const sql = rewrite(text, standIns, oneStatementFor);
      const run = (first: unknown, ...rest: unknown[]): unknown => {
        if (first instanceof EventEmitter)
          return queryReadyMade(session, Object.assign(first, { sql }), settled);
        const options = { ...(typeof first === 'object' ? first : undefined), sql };
        return 'Promise' in target
          ? queryByPromise(session, options, rest[0], settled)
          : queryByCallback(session, options, rest, settled);
      };
      return { target, method, args: hasSql ? [...args] : [sql, ...args], run };
    },
  };
}
