import { inTransaction, isFatal, isOpen, rows, type SqliteDatabase } from './driver.js';
import { isLibsql, resetStatements, type LibsqlStatement } from './libsql.js';
import type { Turn } from './turns.js';

/** Methods that give something that can run SQL later. */
const HANDING_OUT = new Set<unknown>(['prepare', 'iterate', 'transaction', 'createTagStore']);

/** By database, and by each statement and iterator that it has handed out. */
const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
}

/** What borrowers have left open on one database. */
export class Session {
  readonly db: SqliteDatabase;
  /** Empty if the data lives in this connection alone. */
  readonly file: string;
  /** Set while `pool.transaction` or `pool.pin` has a transaction open, or waits to open one. */
  transaction: { turn?: Turn; madeReadOnly?: boolean; begun?: boolean; rolledBack?: boolean } | undefined;
  /** No cleaning can make this connection safe to lend again. */
  spoiled = false;
  /** Calls that go on in the background, as better-sqlite3's `backup` does. */
  callsInFlight = 0;
  /** Puts back the session that `onConnect` left. */
  restore: (() => void) | undefined;

  readonly #isLibsql: boolean;
  /** Iterators, and libsql's statements, that have not reached their end, each with its statement. They hold locks. */
  readonly #unfinished = new Map<object, object>();

  constructor(db: SqliteDatabase) {
    this.db = db;
    this.file = rows<{ file: string }>(db, 'PRAGMA database_list')[0]?.file ?? '';
    this.#isLibsql = isLibsql(db);
    sessions.set(db, this);
  }

  get isDirty(): boolean {
    return (
      this.spoiled ||
      !isOpen(this.db) ||
      this.#unfinished.size > 0 ||
      this.callsInFlight > 0 ||
      this.transaction !== undefined ||
      inTransaction(this.db)
    );
  }

  onResult(target: object, method: PropertyKey | undefined, result: unknown): void {
    if (typeof result !== 'function' && (typeof result !== 'object' || result === null)) return;
    if (HANDING_OUT.has(method)) sessions.set(result, this);
    if (method === 'iterate') this.#unfinished.set(result, target);
    else if (method === 'next' || method === 'return') {
      if ((result as IteratorResult<unknown>).done) this.#unfinished.delete(target);
    } else if (method === 'run') {
      if (this.#isLibsql && (target as LibsqlStatement).reader) this.#unfinished.set(target, target);
    } else if (result instanceof Promise) {
      const settle = (): void => void this.callsInFlight--;
      this.callsInFlight++;
      result.then(settle, settle);
    }
  }

  onError(error: unknown): void {
    this.spoiled ||= this.file !== '' && isFatal(error);
    if (!this.transaction?.begun || !isOpen(this.db) || inTransaction(this.db)) return;
    // Some errors end the transaction, and each statement after them would commit by itself.
    this.transaction.rolledBack = true;
    this.#finishStatements();
    this.db.exec('BEGIN');
  }

  /** Lets go of every lock. */
  rollBack(): void {
    try {
      if (!isOpen(this.db)) return;
      this.#finishStatements();
      if (inTransaction(this.db)) this.db.exec('ROLLBACK');
    } finally {
      this.endTransaction();
    }
  }

  endTransaction(): void {
    const { turn, madeReadOnly } = this.transaction ?? {};
    this.transaction = undefined;
    turn?.leave();
    if (madeReadOnly && isOpen(this.db)) this.db.exec('PRAGMA query_only = 0');
  }

  #finishStatements(): void {
    if (this.#unfinished.size === 0) return;
    if (this.#isLibsql) resetStatements(this.db, new Set(this.#unfinished.values()) as Set<LibsqlStatement>);
    else for (const iterator of this.#unfinished.keys()) (iterator as Iterator<unknown>).return?.();
    this.#unfinished.clear();
  }
}
