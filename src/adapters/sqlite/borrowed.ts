import type { TransactionCall } from '../../views/index.js';
import { rewrite, sqlFor, transactionTextOf } from '../shared/sql-transactions.js';
import type { SqliteDatabase } from './driver.js';
import { isLibsql } from './libsql.js';
import { sessionOf, sqlOfCall } from './session.js';

/** What each method of a statement gives when there are no rows and no changes. */
const EMPTY_RESULTS: Record<string, () => unknown> = {
  run: () => ({ changes: 0, lastInsertRowid: 0 }),
  get: () => undefined,
  all: () => [],
  iterate: () => [].values(),
};

const RUNS_FUNCTION = new Set<unknown>([undefined, 'default', 'deferred', 'immediate', 'exclusive']);

/** What libsql's transaction function sends, and what goes in its place. */
function nested(sql: string): string {
  if (/^BEGIN \w*$/.test(sql)) return 'SAVEPOINT leasehold_function';
  if (sql === 'COMMIT') return 'RELEASE leasehold_function';
  return sql === 'ROLLBACK' ? 'ROLLBACK TO leasehold_function; RELEASE leasehold_function' : sql;
}

/** better-sqlite3's transaction functions nest by themselves. Both kinds run at one go, and so need no turn. */
function nestFunction(db: SqliteDatabase, fn: (...args: unknown[]) => unknown, args: unknown[]): unknown {
  if (Object.hasOwn(db, 'exec')) return fn(...args);
  const exec = db.exec.bind(db);
  db.exec = (sql) => exec(nested(sql));
  try {
    return fn(...args);
  } finally {
    Reflect.deleteProperty(db, 'exec');
  }
}

export function transactionCall(
  target: object,
  method: PropertyKey | undefined,
  args: readonly unknown[],
): TransactionCall | undefined {
  const session = sessionOf(target);
  if (session === undefined) return undefined;
  const { db } = session;
  if (typeof target === 'function') {
    if (!isLibsql(db) || !RUNS_FUNCTION.has(method)) return undefined;
    const fn = (method === undefined ? target : Reflect.get(target, method)) as () => unknown;
    return {
      steps: [],
      replace: () => ({ target, method, args: [...args], run: (...given) => nestFunction(db, fn, given) }),
    };
  }
  let text = transactionTextOf(sqlOfCall(target, method, args), 'sqlite');
  // A prepared statement is the first of its text.
  if (text && method !== 'exec')
    text = transactionTextOf(text.sql.slice(0, text.statements[0]!.end), 'sqlite');
  if (text === undefined) return undefined;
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
