import { ConfigError } from '../../runtime/errors.js';
import { installedVersion } from '../shared/driver-version.js';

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
/** better-sqlite3's words for an open iterator, and SQLite's for one that writes. */
const HELD_UP = /connection is busy executing a query|SQL statements in progress/;

/** What the adapter uses of libsql alone, which cannot end a statement in any plain way. */
export interface Libsql extends SqliteDatabase {
  interrupt(): void;
}

export interface LibsqlStatement {
  /** Whether it gives rows. */
  reader?: boolean;
  get(): unknown;
}

interface AnyStatement extends Partial<LibsqlStatement> {
  /** The text, in better-sqlite3 and in `node:sqlite`. */
  source?: unknown;
  sourceSQL?: unknown;
  iterate?(): Iterator<unknown>;
}

export function isLibsql(db: SqliteDatabase): boolean {
  return 'maxWriteReplicationIndex' in db;
}

export function sourceOf(statement: AnyStatement): string | undefined {
  const text = statement.source ?? statement.sourceSQL;
  return typeof text === 'string' ? text : undefined;
}

let adapterCalls = 0;

/** Whether the adapter is the one who calls the driver now. */
export const isAdapterCall = (): boolean => adapterCalls > 0;

/** Calls the driver without the call being taken for a borrower's. */
export function asAdapter<T>(call: () => T): T {
  adapterCalls++;
  try {
    return call();
  } finally {
    adapterCalls--;
  }
}

export function exec(db: SqliteDatabase, sql: string): void {
  asAdapter(() => db.exec(sql));
}

/** Each as an array, whether the driver is set to give arrays or objects. */
export function rows<Row extends unknown[] = unknown[]>(db: SqliteDatabase, sql: string): Row[] {
  return (asAdapter(() => db.prepare(sql).all()) as object[]).map((row) => Object.values(row) as Row);
}

export function valueOf(db: SqliteDatabase, sql: string): unknown {
  return rows(db, sql)[0]?.[0];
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
    exec(db, 'BEGIN; ROLLBACK');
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

/** Whether a statement was refused because another has yet to end. */
export function isHeldUp(error: unknown): boolean {
  return HELD_UP.test(String((error as Error | null)?.message));
}

/** A database does not tell its driver's version, so this names those that the program has. */
function versions(): string {
  return [...['better-sqlite3', 'libsql'].map(installedVersion), `Node ${process.versions.node}`]
    .filter(Boolean)
    .join(', ');
}

/** Tries each thing that cleaning depends on, and names the first that does not work. None takes a lock. */
function flawOf(db: SqliteDatabase): string | undefined {
  if (!inTransaction(db)) {
    exec(db, 'BEGIN');
    const isSeen = inTransaction(db);
    exec(db, 'ROLLBACK');
    if (!isSeen) return 'does not tell that a transaction is open';
  }
  const statement = db.prepare('SELECT 1') as AnyStatement;
  if (isLibsql(db)) {
    const canEnd = statement.reader === true && typeof (db as Libsql).interrupt === 'function';
    return canEnd ? undefined : 'lacks interrupt() or the reader of a statement';
  }
  const iterator = statement.iterate?.();
  if (iterator && !iterator.return) return 'has iterators that cannot be ended';
  iterator?.return?.();
  return undefined;
}

export function checkDriver(db: SqliteDatabase): void {
  const flaw = flawOf(db);
  if (flaw === undefined) return;
  throw new ConfigError(
    `sqliteAdapter: this driver ${flaw}, so one borrower's work could reach the next. Installed are ${versions()}. ` +
      'Update leasehold, or go back to the version of the driver that worked.',
  );
}
