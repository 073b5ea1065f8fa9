import { isBusy, pragma, type SqliteDatabase } from './driver.js';

export interface LibsqlStatement {
  /** Whether it gives rows. */
  reader?: boolean;
  get(): unknown;
}

/** The statement that `pragma()` prepares is never handed out, and may have to be reset all the same. */
export const lastPrepared = new WeakMap<SqliteDatabase, LibsqlStatement>();

export function isLibsql(db: SqliteDatabase): boolean {
  return 'maxWriteReplicationIndex' in db;
}

/** The same database, with two of its members watched. */
export function guard<D extends SqliteDatabase>(db: D): D {
  return Object.create(db, {
    prepare: {
      writable: true,
      configurable: true,
      value(this: D, ...args: [sql: string]): unknown {
        lastPrepared.delete(this);
        const statement = db.prepare.apply(this, args);
        lastPrepared.set(this, statement as unknown as LibsqlStatement);
        return statement;
      },
    },
    // Reading this of a closed database aborts the process, and an ended view can still read.
    inTransaction: {
      get(this: { open: boolean }): unknown {
        return this.open && Reflect.get(db, 'inTransaction');
      },
    },
  }) as D;
}

/** Whether a statement is still running after a `get`. One that fails has ended too, unless it met a lock. */
function survivesGet(statement: LibsqlStatement): boolean {
  try {
    statement.get();
    return false;
  } catch (error) {
    return isBusy(error);
  }
}

/**
 * libsql keeps a statement running after a `run` that gave rows, an iterator left early, or SQLITE_BUSY. It then
 * holds its lock, and if it writes, no later write is committed. Only `get` resets it. If it had ended after all,
 * `get` starts it again, so writing is barred meanwhile. Gives the readers that still meet a lock.
 */
export function resetStatements(
  db: SqliteDatabase,
  statements: Iterable<LibsqlStatement>,
): LibsqlStatement[] {
  const before = ['query_only', 'busy_timeout'].map((name) => `PRAGMA ${name} = ${pragma(db, name)}`);
  db.exec('PRAGMA query_only = 1; PRAGMA busy_timeout = 0');
  const running = [...statements].filter(survivesGet);
  db.exec(before.join('; '));
  return running;
}

/** Ends statements that are sure to be running. Any other that is running fails too. */
export function interruptStatements(db: SqliteDatabase, running: LibsqlStatement[]): void {
  if (running.length === 0) return;
  (db as unknown as { interrupt(): void }).interrupt();
  running.forEach(survivesGet);
}

/** A closed database lives on until its statements are collected. The lock goes with the next read. */
export function leaveExclusiveMode(db: SqliteDatabase): void {
  if (pragma(db, 'locking_mode') === 'exclusive')
    db.exec('PRAGMA locking_mode = normal; PRAGMA schema_version');
}
