import {
  asAdapter,
  exec,
  isBusy,
  pragma,
  type Libsql,
  type LibsqlStatement,
  type SqliteDatabase,
} from './driver.js';

/** The same database, but safe to ask once it is closed. */
export function guard<D extends SqliteDatabase>(db: D): D {
  return Object.create(db, {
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
    asAdapter(() => statement.get());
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
  exec(db, 'PRAGMA query_only = 1; PRAGMA busy_timeout = 0');
  const running = [...statements].filter(survivesGet);
  exec(db, before.join('; '));
  return running;
}

/** Ends statements that are sure to be running. Any other that is running fails too. */
export function interruptStatements(db: SqliteDatabase, running: LibsqlStatement[]): void {
  if (running.length === 0) return;
  (db as Libsql).interrupt();
  running.forEach(survivesGet);
}

/** A closed database lives on until its statements are collected. The lock goes with the next read. */
export function leaveExclusiveMode(db: SqliteDatabase): void {
  if (pragma(db, 'locking_mode') === 'exclusive')
    exec(db, 'PRAGMA locking_mode = normal; PRAGMA schema_version');
}
