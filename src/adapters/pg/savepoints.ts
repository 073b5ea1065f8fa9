// Under a pin and within a transaction of the pool's, a borrower's own transaction becomes a savepoint.
import pg from 'pg';
import type { StandIn, TransactionCall } from '../../views/index.js';
import { rewrite, sqlFor, transactionTextOf, type TransactionText } from '../shared/sql-transactions.js';
import type { Conversation } from './conversation.js';
import { isSubmittable, queryClassOf, type DriverQuery } from './driver.js';
import { lateTexts } from './requests/intake.js';
import type { Session } from './session.js';

type Callback = (error: unknown, result?: unknown) => void;

/** A statement that was replaced: how many went in its place, and the command that its result is to name. */
type Replaced = Map<number, { count: number; command: string }>;

const COMMANDS: Record<string, string> = { END: 'COMMIT', ABORT: 'ROLLBACK' };

/** Writes the query's text only as it is sent: a COMMIT rolls back if the transaction has failed by then. */
function rewriteWhenSent(
  query: DriverQuery,
  session: Session,
  text: TransactionText,
  standIns: readonly StandIn[],
): Replaced {
  const replaced: Replaced = new Map();
  lateTexts.set(query, () => {
    query.name = undefined;
    return rewrite(text, standIns, (own, index) => {
      const { verb } = text.statements[index]!;
      const isLost = index === 0 && own[0]!.action === 'release' && session.transaction.hasFailed;
      const statements = (
        isLost ? [{ ...own[0]!, action: 'rollback' as const }, ...own.slice(1)] : own
      ).flatMap(sqlFor);
      replaced.set(index, {
        count: statements.length,
        command: isLost ? 'ROLLBACK' : (COMMANDS[verb] ?? verb),
      });
      return statements.join('; ') || '/* nothing */';
    });
  });
  return replaced;
}

/** One result for each of the borrower's statements. */
function asWritten(result: unknown, { statements }: TransactionText, replaced: Replaced): unknown {
  const given = [result].flat();
  let next = 0;
  const results = statements.map((_, index) => {
    const { count = 1, command } = replaced.get(index) ?? {};
    next += count;
    return command === undefined ? given[next - 1] : Object.assign(new pg.Result('', pg.types), { command });
  });
  return results.length === 1 ? results[0] : results;
}

export function transactionCall(
  { client: target, session }: Conversation,
  sql: string | undefined,
  args: readonly unknown[],
): TransactionCall | undefined {
  const text = transactionTextOf(sql, 'postgres', session.escapes);
  if (!text) return undefined;
  const send = (...given: unknown[]): unknown =>
    Reflect.apply(Reflect.get(target, 'query') as () => unknown, target, given);
  return {
    steps: text.steps,
    replace: (standIns, settled) => ({
      target,
      method: 'query',
      args: [...args],
      run(config, values, third) {
        if (isSubmittable(config)) {
          rewriteWhenSent(config, session, text, standIns);
          try {
            return send(config, values, third);
          } finally {
            settled(false);
          }
        }
        const options = (typeof config === 'string' ? {} : config) as Record<string, unknown>;
        const start = (callback: Callback): void => {
          const { rowMode, types, query_timeout, signal } = options;
          const own = {
            text: text.sql,
            values: Array.isArray(values) ? values : options.values,
            rowMode,
            types,
          };
          const query = Object.assign(new (queryClassOf(target))(own), { query_timeout, signal });
          const replaced = rewriteWhenSent(query, session, text, standIns);
          send(query, (error: unknown, result: unknown) => {
            settled(Boolean(error), Boolean(error) && replaced.size === 0);
            if (error) callback(error);
            else callback(null, asWritten(result, text, replaced));
          });
        };
        const callback = [third, values, options.callback].find((each) => typeof each === 'function');
        if (callback) return start(callback as Callback);
        return new Promise((resolve, reject) =>
          start((error, result) => (error ? reject(error) : resolve(result))),
        );
      },
    }),
  };
}
