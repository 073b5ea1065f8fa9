import { pragma, type SqliteDatabase } from './driver.js';

export interface LibsqlStatement {
  /** Whether it gives rows. */
  reader?: boolean;
  get(): unknown;
}

export function isLibsql(db: SqliteDatabase): boolean {
  return 'maxWriteReplicationIndex' in db;
}

/** Reading `inTransaction` of a closed libsql database aborts the process, and an ended view can still read. */
export function guardAgainstAbort<D extends SqliteDatabase>(db: D): D {
  return Object.create(db, {
    inTransaction: {
      get(this: { open: boolean }): unknown {
        return this.open && Reflect.get(db, 'inTransaction');
      },
    },
  }) as D;
}

/**
 * libsql keeps a statement running, with its lock, after a `run` that gave rows or an iterator left early. Only
 * `get` resets it. If it had ended after all, `get` starts it again, so writing is barred meanwhile.
 */
export function resetStatements(db: SqliteDatabase, statements: Iterable<LibsqlStatement>): void {
  const before = pragma(db, 'query_only');
  db.exec('PRAGMA query_only = 1');
  for (const statement of statements) {
    try {
      statement.get();
    } catch {
      // A statement that fails has ended too.
    }
  }
  db.exec(`PRAGMA query_only = ${before}`);
}
