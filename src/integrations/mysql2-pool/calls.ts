// Reads the arguments of the callback API's `query` and `execute`.
import { CallersContext } from '../../views/index.js';
import { driver, type Callback, type Fields, type Query } from './driver.js';
import { execution, queryWithCallback, queryWithEvents, type Statement } from './statements.js';

/** mysql2 would call it in the socket's async context, and so outside the caller's transaction. */
function inCallersContext(callback: Callback): Callback {
  const context = new CallersContext('LeaseholdCallback');
  return (...outcome) => context.runInAsyncScope(callback, undefined, ...outcome);
}

export function queryCall(
  sql: unknown,
  values: unknown,
  callback: unknown,
  config: Fields,
): [Query, Statement] {
  const query = driver.createQuery(sql, values, callback, config);
  const { onResult } = query;
  return [query, onResult ? queryWithCallback(query, inCallersContext(onResult)) : queryWithEvents(query)];
}

function throwIfFailed(error: unknown): void {
  if (error) throw error as Error;
}

export function executeCall(sql: unknown, values: unknown, callback: unknown): Statement {
  if (typeof values === 'function') [values, callback] = [[], values];
  return execution(sql, values, inCallersContext((callback as Callback | undefined) ?? throwIfFailed));
}
