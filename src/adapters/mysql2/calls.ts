// Which of a borrower's calls run a statement, and with what text.
import type { Callee } from './driver.js';

export const SQL_OF_METHOD: ReadonlyMap<unknown, string> = new Map([
  ['beginTransaction', 'START TRANSACTION'],
  ['commit', 'COMMIT'],
  ['rollback', 'ROLLBACK'],
]);

const takesSql = (method: unknown): boolean => method === 'query' || method === 'execute';

/** Whether a method sends one statement by the driver's own way, and answers with rows or an error. */
export function runsStatement(method: unknown): boolean {
  return takesSql(method) || SQL_OF_METHOD.has(method);
}

/** The SQL that a call is to run, if any. To prepare a statement is not to run it. */
export function sqlOfCall(target: Callee, method: unknown, [first]: readonly unknown[]): unknown {
  if (!takesSql(method)) return undefined;
  const { query } = target.statement ?? target;
  if (typeof query === 'string') return query;
  return typeof first === 'string' ? first : (first as { sql?: unknown } | undefined)?.sql;
}
