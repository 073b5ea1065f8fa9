import { errorMonitor, EventEmitter } from 'node:events';
import type { StandIn, TransactionCall } from '../../views/index.js';
import { rewrite, sqlFor, transactionTextOf } from '../shared/sql-transactions.js';
import { takesSeveralStatements } from './driver.js';
import { sessionOf, type Session } from './session.js';
import { sqlOfCall } from './sql-of.js';

type Callback = (error: unknown, ...results: unknown[]) => void;
type Settled = (hasFailed: boolean) => void;

interface Target {
  statement?: Target;
  _connection?: object;
}

const SQL_OF_METHOD = new Map<unknown, string>([
  ['beginTransaction', 'START TRANSACTION'],
  ['commit', 'COMMIT'],
  ['rollback', 'ROLLBACK'],
]);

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
  const command: EventEmitter = core.query(options, values);
  return command.once(errorMonitor, () => settled(true)).once('end', () => settled(false));
}

export function transactionCall(
  target: Target,
  method: PropertyKey | undefined,
  args: readonly unknown[],
): TransactionCall | undefined {
  const text = transactionTextOf(SQL_OF_METHOD.get(method) ?? sqlOfCall(target, method, args), 'mysql');
  const session = text && sessionOf((target.statement ?? target)._connection ?? target);
  if (!text || !session) return undefined;
  // The server will refuse it whole.
  if (text.statements.length > 1 && (method !== 'query' || !takesSeveralStatements(session.core)))
    return undefined;
  const hasSql = !SQL_OF_METHOD.has(method) && sessionOf(target) !== undefined;
  return {
    steps: text.steps,
    replace(standIns, settled) {
      for (const { action, savepoint } of standIns)
        if (action === 'savepoint') session.transaction?.ends.addSavepoint(savepoint);
      const sql = rewrite(text, standIns, oneStatementFor);
      const run = (first: unknown, ...rest: unknown[]): unknown => {
        // A query that was made beforehand answers in a way of its own.
        if (first instanceof EventEmitter) {
          first.once('end', () => settled(false));
          return session.core.query(Object.assign(first, { sql }));
        }
        const options = { ...(typeof first === 'object' ? first : undefined), sql };
        return 'Promise' in target
          ? queryByPromise(session, options, rest[0], settled)
          : queryByCallback(session, options, rest, settled);
      };
      return { target, method, args: hasSql ? [...args] : [sql, ...args], run };
    },
  };
}
