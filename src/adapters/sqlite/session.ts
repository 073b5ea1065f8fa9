import type { Activity, Link } from '../../runtime/adapter.js';
import { excerptOf } from '../../sql/excerpt.js';
import type { EarlyEnds } from '../shared/outcome.js';
import type { Changes } from './changes.js';
import { exec, inTransaction, isFatal, isHeldUp, isOpen, rows, type SqliteDatabase } from './driver.js';
import { OpenStatements, type Run } from './open-statements.js';
import type { Sql } from './statements.js';
import type { Turn } from './turns.js';

/** The transaction of `pool.transaction` or `pool.pin`. */
export interface OpenTransaction {
  readonly ends: EarlyEnds;
  turn?: Turn;
  madeReadOnly?: boolean;
  begun?: boolean;
  /** Set while SQLite has none open in its place. A borrower who ended it by hand may begin the next by hand too. */
  endedBy?: 'hand' | 'error' | undefined;
}

/** By database, and by each function and object that is known to use it. */
export const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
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
  /** Set under `resetSession: 'auto'`. */
  changes: Changes | undefined;
  /** No cleaning can make this connection safe to lend again. */
  spoiled = false;
  /** Calls that go on in the background, as better-sqlite3's `backup` does. */
  callsInFlight = 0;
  /** Puts back the session that `onConnect` left. */
  restore: (() => void) | undefined;

  readonly #link: Link;
  readonly #open: OpenStatements;
  #lastSql: string | undefined;
  #lastRunAt = 0;

  constructor(db: SqliteDatabase, link: Link) {
    this.db = db;
    this.file = (rows(db, 'PRAGMA database_list')[0]?.[2] as string | null | undefined) ?? '';
    this.#link = link;
    this.#open = new OpenStatements(db);
    sessions.set(db, this);
  }

  /** Something may have been changed that only a wipe undoes. */
  get changed(): boolean {
    return this.changes?.arePossible === true;
  }

  get isDirty(): boolean {
    return (
      this.spoiled ||
      !isOpen(this.db) ||
      !this.#open.isEmpty ||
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

  beforeRun(run: Run): void {
    if (run.method === 'return') return;
    this.#open.assertNotCutShort(run);
    this.resumeTransaction(run.sql);
    if (run.method !== 'next') this.#lastSql = excerptOf(run.sql.text) || undefined;
  }

  onResult(run: Run, result: unknown): void {
    this.#lastRunAt = performance.now();
    this.#open.onResult(run, result);
    this.changes?.note(run.sql);
    // An iterator's statement runs at its first step, and one that gives no rows has no other.
    if (run.method === 'iterate' || run.method === 'return' || run.sql.transaction === undefined) return;
    const { ends } = run.sql;
    for (const end of ends) this.#link.report?.(end === 'commit' ? 'committed' : 'rolled-back');
    if (!this.transaction?.begun || ends.length === 0) return;
    this.transaction.ends.add(...ends);
    if (!inTransaction(this.db)) this.transaction.endedBy = 'hand';
  }

  onError(run: Run, error: unknown): void {
    this.#lastRunAt = performance.now();
    this.noteFailure(error);
    if (!isOpen(this.db)) return;
    this.#open.onError(run, error);
    this.changes?.note(run.sql);
    if (this.transaction?.begun) this.#followFailure(this.transaction, run);
  }

  noteFailure(error: unknown): void {
    this.spoiled ||= this.file !== '' && isFatal(error);
    this.#link.report?.('failed', error);
  }

  /** Begins a transaction in place of the pool's, if that is gone. Each statement would otherwise commit by itself. */
  resumeTransaction(next?: Sql): void {
    const { transaction, db } = this;
    if (transaction?.endedBy === undefined || !isOpen(db)) return;
    const beginsByHand = transaction.endedBy === 'hand' && next?.transaction?.steps[0]!.kind === 'begin';
    if (!beginsByHand && !inTransaction(db)) this.end('BEGIN');
    transaction.endedBy = undefined;
  }

  /** Runs the pool's own statement, and ends the statements that were left open if they stand in its way. */
  end(sql: string): void {
    try {
      exec(this.db, sql);
    } catch (error) {
      if (!isHeldUp(error) || !this.#open.finish()) throw error;
      exec(this.db, sql);
    }
  }

  commit(): void {
    try {
      this.end('COMMIT');
    } catch (error) {
      this.noteFailure(error);
      throw error;
    }
    this.#link.report?.('committed');
    this.endTransaction();
  }

  /** Lets go of every lock. */
  rollBack(): void {
    try {
      if (!isOpen(this.db)) return;
      this.#open.finish();
      if (inTransaction(this.db)) {
        exec(this.db, 'ROLLBACK');
        this.#link.report?.('rolled-back');
      }
      this.#open.finishBlocked();
    } finally {
      this.endTransaction();
    }
  }

  endTransaction(): void {
    const { turn, madeReadOnly } = this.transaction ?? {};
    this.transaction = undefined;
    turn?.leave();
    if (madeReadOnly && isOpen(this.db)) exec(this.db, 'PRAGMA query_only = 0');
  }

  /** Notes whether an error ended the pool's transaction. Nothing tells which statement of a batch failed. */
  #followFailure(transaction: OpenTransaction, { method, sql }: Run): void {
    if (transaction.endedBy === 'error') return;
    const written = method === 'exec' ? sql.ends : [];
    const isStillOpen = inTransaction(this.db);
    const mayHaveBegunAgain =
      written.length > 0 && sql.transaction!.steps.some(({ kind }) => kind === 'begin');
    if (isStillOpen && !mayHaveBegunAgain) return;
    transaction.ends.add(...(written.includes('commit') ? (['possible-commit'] as const) : []), 'rollback');
    if (isStillOpen) return;
    transaction.endedBy = 'error';
    this.#open.finish();
  }
}
