import type { TransactionCall } from '../../views/index.js';
import { rewrite, sqlFor } from '../shared/sql-transactions.js';
import { sessionOfStatement, sqlOfCall } from './calls.js';
import { sessionOf } from './session.js';

/** What each method of a statement gives when there are no rows and no changes. */
const EMPTY_RESULTS: Record<string, () => unknown> = {
  run: () => ({ changes: 0, lastInsertRowid: 0 }),
  get: () => undefined,
  all: () => [],
  iterate: () => [].values(),
};

export function transactionCall(
  target: object,
  method: PropertyKey | undefined,
  args: readonly unknown[],
): TransactionCall | undefined {
  const text = sqlOfCall(target, method, args)?.transaction;
  if (text === undefined) return undefined;
  const session = sessionOfStatement(target) ?? sessionOf(target)!;
  const { db } = session;
  return {
    steps: text.steps,
    replace(standIns, settled) {
      for (const { action, savepoint } of standIns)
        if (action === 'savepoint') session.transaction?.ends.addSavepoint(savepoint);
      const run = (sql: unknown): unknown => {
        let result: unknown;
        try {
          result = db.exec(sql as string);
        } catch (error) {
          settled(true);
          throw error;
        }
        settled(false);
        return method === 'exec' ? result : EMPTY_RESULTS[String(method)]?.();
      };
      const sql = rewrite(text, standIns, (own) => own.flatMap(sqlFor).join('; ') || 'SELECT 1');
      return { target: db, method: 'exec', args: [sql], run };
    },
  };
}
