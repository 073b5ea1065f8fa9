import type { Activity } from '../../runtime/adapter.js';
import type { EarlyEnds } from '../shared/outcome.js';
import { inTransaction, isBusy, isFatal, isOpen, rows, type SqliteDatabase } from './driver.js';
import {
  interruptStatements,
  isLibsql,
  lastPrepared,
  resetStatements,
  type LibsqlStatement,
} from './libsql.js';
import { endsIn, mayChangeSession, mayCommit } from './statements.js';
import type { Turn } from './turns.js';

/** Methods that give something that can run SQL later. */
const HANDING_OUT = new Set<unknown>(['prepare', 'iterate', 'transaction', 'createTagStore']);

/** The methods of a database that change nothing by themselves. Any other may, as `function` does. */
const NEUTRAL = new Set<unknown>([
  'prepare',
  'exec',
  'pragma',
  'transaction',
  'backup',
  'serialize',
  'location',
]);

/** The methods of a statement or an iterator that run its SQL. */
const RUNNING = new Set<unknown>(['run', 'get', 'all', 'next']);

/** What the adapter runs through a view to learn whether its lease has ended. */
export const PROBE = 'SELECT 1 -- leasehold';

/** By statement and iterator. */
const sources = new WeakMap<object, string>();

/** The transaction of `pool.transaction` or `pool.pin`. */
export interface OpenTransaction {
  readonly ends: EarlyEnds;
  turn?: Turn;
  madeReadOnly?: boolean;
  begun?: boolean;
  /** The borrower has ended it by hand, and may begin the next by hand too. */
  isBetween?: boolean;
}

interface Call {
  readonly method: PropertyKey | undefined;
  readonly sql: string;
  /** It runs a borrower's SQL, as `prepare` does not. */
  readonly runs: boolean;
}

/** By database, and by each statement and iterator that it has handed out. */
const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
}

/** The SQL that a call is to start. To prepare a statement is not to run it. */
export function sqlOfCall(target: object, method: unknown, [first]: readonly unknown[]): unknown {
  if (method === 'exec') return first;
  if (method === 'pragma') return `PRAGMA ${String(first)}`;
  if (method === 'next' || (method !== 'iterate' && !RUNNING.has(method))) return undefined;
  // A tag store of `node:sqlite` is given its SQL as a template.
  return sources.get(target) || (Array.isArray(first) && 'raw' in first ? first.join('?') : undefined);
}

/** What borrowers have left open on one database. */
export class Session {
  readonly db: SqliteDatabase;
  /** Empty if the data lives in this connection alone. */
  readonly file: string;
  /** Set while `pool.transaction` or `pool.pin` has a transaction open, or waits to open one. */
  transaction: OpenTransaction | undefined;
  /** A call costs nothing here, so every lease counts as having made one. */
  readonly used = true;
  /** Something may have been changed that only a wipe undoes. */
  changed = false;
  /** No cleaning can make this connection safe to lend again. */
  spoiled = false;
  /** Calls that go on in the background, as better-sqlite3's `backup` does. */
  callsInFlight = 0;
  /** Puts back the session that `onConnect` left. */
  restore: (() => void) | undefined;

  readonly #isLibsql: boolean;
  /** Iterators, and libsql's statements, that have not reached their end, each with its statement. They hold locks. */
  readonly #unfinished = new Map<object, object>();
  /** libsql's statements that met a lock, and can be ended only once the transaction has been. */
  readonly #blocked = new Set<LibsqlStatement>();
  /** The calls under way, innermost last: a transaction function makes more. */
  readonly #calls: Call[] = [];
  #lastSql: string | undefined;
  #lastRunAt = 0;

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
      this.#blocked.size > 0 ||
      this.callsInFlight > 0 ||
      this.transaction !== undefined ||
      inTransaction(this.db)
    );
  }

  /** A statement runs at one go, so nobody is there to ask while it does. */
  get activity(): Activity {
    const isInTransaction = isOpen(this.db) && inTransaction(this.db);
    const last = { statement: this.#lastSql, dialect: 'sqlite', since: this.#lastRunAt } as const;
    return { ...last, running: false, inTransaction: isInTransaction };
  }

  onCall(target: object, method: PropertyKey | undefined, args: readonly unknown[]): void {
    const [first] = args;
    let sql = sources.get(target) ?? '';
    if (target === this.db) {
      // libsql's `close` keeps the locks until the garbage collector has been.
      if (method === 'close') this.rollBack();
      if (typeof first === 'string') sql = method === 'pragma' ? `PRAGMA ${first}` : first;
      this.changed ||= !NEUTRAL.has(method) || mayChangeSession(sql);
    }
    if (this.transaction?.isBetween && (method === 'exec' || RUNNING.has(method))) {
      this.transaction.isBetween = false;
      if (!/^\s*begin\b/i.test(sql) && !inTransaction(this.db)) this.db.exec('BEGIN');
    }
    const text = method === 'next' ? sql : sqlOfCall(target, method, args);
    const runs = typeof text === 'string' && text !== PROBE;
    if (runs) this.#lastSql = text;
    this.#calls.push({ method, sql, runs });
  }

  onResult(target: object, method: PropertyKey | undefined, result: unknown): void {
    const { sql } = this.#endCall();
    if (this.transaction?.begun && (method === 'exec' || RUNNING.has(method))) this.#followEnds(sql, false);
    if (typeof result !== 'function' && (typeof result !== 'object' || result === null)) return;
    if (HANDING_OUT.has(method)) {
      sessions.set(result, this);
      sources.set(result, sql);
    }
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

  onError(target: object, error: unknown): void {
    const { method, sql } = this.#endCall();
    this.spoiled ||= this.file !== '' && isFatal(error);
    if (!isOpen(this.db)) return;
    if (this.#isLibsql && isBusy(error)) {
      const statement =
        method === 'pragma' ? lastPrepared.get(this.db) : (this.#unfinished.get(target) ?? target);
      if (statement && (method === 'pragma' || RUNNING.has(method)))
        this.#unblock(statement as LibsqlStatement, sql);
    } else if (!this.#isLibsql && method === 'next' && this.#unfinished.delete(target)) {
      // node:sqlite leaves a failed iterator running, and no later write would be committed.
      (target as Iterator<unknown>).return?.();
    }
    if (this.transaction?.begun) this.#followEnds(method === 'exec' ? sql : '', true);
  }

  commit(): void {
    try {
      this.db.exec('COMMIT');
    } catch (error) {
      this.spoiled ||= this.file !== '' && isFatal(error);
      throw error;
    }
    this.endTransaction();
  }

  /** Lets go of every lock. */
  rollBack(): void {
    try {
      if (!isOpen(this.db)) return;
      this.#finishStatements();
      if (inTransaction(this.db)) this.db.exec('ROLLBACK');
      if (this.#blocked.size > 0) interruptStatements(this.db, resetStatements(this.db, this.#blocked));
      this.#blocked.clear();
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

  #endCall(): Call {
    const call = this.#calls.pop() ?? { method: undefined, sql: '', runs: false };
    if (call.runs) this.#lastRunAt = performance.now();
    return call;
  }

  /** At once, or the borrower's own later writes would not be committed. Running a COMMIT again might commit. */
  #unblock(statement: LibsqlStatement, sql: string): void {
    if (mayCommit(sql) || resetStatements(this.db, [statement]).length > 0) this.#blocked.add(statement);
  }

  /** Notes how SQL, or its error, ended the pool's transaction. */
  #followEnds(sql: string, hasFailed: boolean): void {
    const { ends } = this.transaction!;
    const written = endsIn(sql);
    if (!hasFailed && written.length === 0) return;
    const isStillOpen = inTransaction(this.db);
    if (!hasFailed) ends.add(...written);
    // Nothing tells which statement of a batch failed.
    else if (!isStillOpen || (written.length > 0 && /\bbegin\b/i.test(sql)))
      ends.add(...(written.includes('commit') ? (['possible-commit'] as const) : []), 'rollback');
    if (isStillOpen) return;
    // Each statement from now on would commit by itself.
    this.transaction!.isBetween = !hasFailed;
    if (!hasFailed) return;
    this.#finishStatements();
    this.db.exec('BEGIN');
  }

  #finishStatements(): void {
    if (this.#unfinished.size === 0) return;
    if (this.#isLibsql) {
      const statements = new Set(this.#unfinished.values() as Iterable<LibsqlStatement>);
      const running = resetStatements(
        this.db,
        [...statements].filter((each) => !this.#blocked.has(each)),
      );
      for (const statement of running) this.#blocked.add(statement);
    } else for (const iterator of this.#unfinished.keys()) (iterator as Iterator<unknown>).return?.();
    this.#unfinished.clear();
  }
}
