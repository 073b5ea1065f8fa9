import { UsageError } from '../../runtime/errors.js';
import { asAdapter, isBusy, isLibsql, type LibsqlStatement, type SqliteDatabase } from './driver.js';
import { interruptStatements, resetStatements } from './libsql.js';
import type { Sql } from './statements.js';

/** A call that runs SQL, on the driver's own object. */
export interface Run {
  /** The database, a statement or an iterator. */
  readonly target: object;
  /** The same, but for an iterator, its statement. */
  readonly statement: object;
  readonly method: string;
  readonly sql: Sql;
}

/** The statements of one database that have begun and not ended. They hold locks. */
export class OpenStatements {
  readonly #db: SqliteDatabase;
  readonly #isLibsql: boolean;
  /** Iterators, and libsql's statements, that have not reached their end, each with its statement. */
  readonly #unfinished = new Map<object, object>();
  /** libsql's statements that met a lock, and can be ended only once the transaction has been. */
  readonly #blocked = new Set<LibsqlStatement>();
  readonly #cutShort = new WeakSet<object>();

  constructor(db: SqliteDatabase) {
    this.#db = db;
    this.#isLibsql = isLibsql(db);
  }

  get isEmpty(): boolean {
    return this.#unfinished.size === 0 && this.#blocked.size === 0;
  }

  /** The driver would say that there are no more rows. */
  assertNotCutShort({ target, method }: Run): void {
    if (method !== 'next' || !this.#cutShort.has(target)) return;
    throw new UsageError(
      'This iterator was ended with its transaction, which could not end while it was open. Read its rows before ' +
        'the transaction ends, or use all().',
    );
  }

  onResult({ target, method }: Run, result: unknown): void {
    if (method === 'iterate') this.#unfinished.set(result as object, target);
    else if (method === 'next' || method === 'return') {
      if ((result as IteratorResult<unknown>).done) this.#unfinished.delete(target);
    } else if (method === 'run' && this.#isLibsql && (target as LibsqlStatement).reader) {
      this.#unfinished.set(target, target);
    }
  }

  onError({ target, statement, method, sql }: Run, error: unknown): void {
    if (this.#isLibsql) {
      if (statement === this.#db || method === 'iterate' || !isBusy(error)) return;
      // At once, or the borrower's own later writes would not be committed. Running a COMMIT again might commit.
      const met = statement as LibsqlStatement;
      if (sql.mayCommit || resetStatements(this.#db, [met]).length > 0) this.#blocked.add(met);
    } else if (method === 'next' && this.#unfinished.delete(target)) {
      // node:sqlite leaves a failed iterator running, and no later write would be committed.
      asAdapter(() => (target as Iterator<unknown>).return?.());
    }
  }

  /** Ends all that can be ended while a transaction is open, and tells whether there were any. */
  finish(): boolean {
    if (this.#unfinished.size === 0) return false;
    if (this.#isLibsql) {
      const statements = [...new Set(this.#unfinished.values() as Iterable<LibsqlStatement>)];
      const free = statements.filter((each) => !this.#blocked.has(each));
      for (const statement of resetStatements(this.#db, free)) this.#blocked.add(statement);
    }
    for (const iterator of this.#unfinished.keys()) {
      asAdapter(() => (iterator as Iterator<unknown>).return?.());
      this.#cutShort.add(iterator);
    }
    this.#unfinished.clear();
    return true;
  }

  /** Ends the rest, once there is no transaction. */
  finishBlocked(): void {
    if (this.#blocked.size > 0) interruptStatements(this.#db, resetStatements(this.#db, this.#blocked));
    this.#blocked.clear();
  }
}
