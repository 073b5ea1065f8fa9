/** What the databases of better-sqlite3, libsql and `node:sqlite` have in common. */
export interface SqliteDatabase {
  /** Runs SQL. */
  exec(sql: string): unknown;
  /** Compiles a statement. */
  prepare(sql: string): {
    /** Runs it, and gives the rows. */
    all(...parameters: never[]): unknown;
  };
  /** Closes the database. */
  close(): unknown;
}

/** Where they differ: `node:sqlite` has the `is` names, since Node 22.16, and its `open` is a method. */
interface Flags {
  open?: unknown;
  isOpen?: boolean;
  inTransaction?: boolean;
  isTransaction?: boolean;
}

/** Each driver has its own place for SQLite's result code, and all pass on its message. */
const FATAL = /database disk image is malformed|file is not a database|disk I\/O error/;
const READONLY_DBMOVED = 1032;

export function rows<Row>(db: SqliteDatabase, sql: string): Row[] {
  return db.prepare(sql).all() as Row[];
}

export function valueOf(db: SqliteDatabase, sql: string): unknown {
  return Object.values(rows<object>(db, sql)[0] ?? {})[0];
}

/** A pragma's value as text, whether the driver gives numbers or bigints. */
export function pragma(db: SqliteDatabase, name: string): string {
  return String(valueOf(db, `PRAGMA ${name}`));
}

export function isOpen(db: SqliteDatabase): boolean {
  return (db as Flags).open !== false && (db as Flags).isOpen !== false;
}

export function inTransaction(db: SqliteDatabase): boolean {
  const flag = (db as Flags).inTransaction ?? (db as Flags).isTransaction;
  if (flag !== undefined) return flag;
  try {
    db.exec('BEGIN; ROLLBACK');
    return false;
  } catch {
    return true;
  }
}

/** Whether an error says that this handle on the file is no good, as when the file was replaced. */
export function isFatal(error: unknown): boolean {
  const { message, code, rawCode, errcode } = (error ?? {}) as Record<string, unknown>;
  const wasMoved = code === 'SQLITE_READONLY_DBMOVED' || (rawCode ?? errcode) === READONLY_DBMOVED;
  return wasMoved || FATAL.test(String(message));
}

export function isBusy(error: unknown): boolean {
  return String((error as { code?: unknown } | null)?.code).startsWith('SQLITE_BUSY');
}
