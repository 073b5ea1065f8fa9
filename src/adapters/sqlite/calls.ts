import { isAdapterCall, sourceOf, type LibsqlStatement, type SqliteDatabase } from './driver.js';
import type { Run } from './open-statements.js';
import { sessionOf, sessions, type Session } from './session.js';
import { Sql } from './statements.js';

// SQL is followed on the driver's own objects, and not on their views. What `onConnect` keeps on a database, such as
// a statement or a function that runs one, reaches the driver with no view in between.

type Method = (this: object, ...args: unknown[]) => unknown;
type Methods = Partial<Record<string, Method>>;

/** A call through a view. */
export interface BorrowerCall {
  readonly target: object;
  readonly method: PropertyKey | undefined;
  readonly session: Session | undefined;
  /** Set if it may not write. */
  readonly refusalOf: ((write: string) => Error) | undefined;
}

/** Those under way, innermost last: a transaction function makes more. The drivers are synchronous, so one list serves all. */
export const borrowerCalls: BorrowerCall[] = [];

/** What the adapter runs through a view to learn whether its lease has ended. It goes no further. */
export const PROBE = '-- leasehold';

/** A statement, an iterator, or a tag store of `node:sqlite`, which has no SQL until it is called. */
interface Part {
  readonly session: Session;
  readonly statement: object;
  readonly sql: Sql | undefined;
  /** The driver's methods. */
  readonly methods: Methods;
}

const parts = new WeakMap<object, Part>();
/** For each database that is followed, how to stop. */
const undoers = new WeakMap<object, () => void>();
/** The statement that is running. libsql's `all` calls its `iterate`. */
let running: object | undefined;

export const sessionOfStatement = (value: object): Session | undefined => parts.get(value)?.session;
export const isStatement = (value: object): boolean => parts.has(value);

/** The SQL that a call is to start. To prepare a statement is not to run it. */
export function sqlOfCall(target: object, method: unknown, [first]: readonly unknown[]): Sql | undefined {
  const part = parts.get(target);
  if (part === undefined) {
    if (typeof first !== 'string' || sessionOf(target)?.db !== target) return undefined;
    return method === 'exec'
      ? new Sql(first, false)
      : method === 'pragma'
        ? new Sql(`PRAGMA ${first}`, true)
        : undefined;
  }
  if (part.statement !== target || !Object.hasOwn(STATEMENT_METHODS, method as PropertyKey)) return undefined;
  return part.sql ?? new Sql(Array.isArray(first) ? first.join('?') : '', true);
}

/** Gives the pool's transaction its stand-in, unless a transaction function is still to see that it has ended. */
export function resumeAfterError(session: Session): void {
  if (session.transaction?.endedBy === 'error' && !borrowerCalls.some((call) => call.session === session))
    session.resumeTransaction();
}

/** The innermost call, unless it is known to be on another database. */
function callOn(session: Session): BorrowerCall | undefined {
  const call = borrowerCalls.at(-1);
  return (call?.session ?? session) === session ? call : undefined;
}

function perform(session: Session, run: Run, method: Method, args: unknown[]): unknown {
  const call = callOn(session);
  // The view has judged the call that was made on it.
  if (call?.refusalOf && call.target !== run.target && run.target === run.statement && run.sql.write)
    throw call.refusalOf(run.sql.write);
  session.beforeRun(run);
  const outer = running;
  let result: unknown;
  try {
    running = run.statement;
    result = Reflect.apply(method, run.target, args);
  } catch (error) {
    session.onError(run, error);
    resumeAfterError(session);
    throw error;
  } finally {
    running = outer;
  }
  if (run.method === 'iterate') follow(result as object, session, run.sql, run.statement);
  session.onResult(run, result);
  return result;
}

/** One function serves all statements, so that preparing one makes none. */
function followed(name: string): [string, Method] {
  function method(this: object, ...args: unknown[]): unknown {
    const { session, statement, sql, methods } = parts.get(this)!;
    if (isAdapterCall() || running === statement || !undoers.has(session.db))
      return Reflect.apply(methods[name]!, this, args);
    const run = { target: this, statement, method: name, sql: sql ?? sqlOfCall(this, name, args)! };
    return perform(session, run, methods[name]!, args);
  }
  return [name, method];
}

const STATEMENT_METHODS = Object.fromEntries(['run', 'get', 'all', 'iterate'].map(followed));
const ITERATOR_METHODS = Object.fromEntries(['next', 'return'].map(followed));

function follow(target: object, session: Session, sql: Sql | undefined, statement = target): void {
  if (parts.has(target)) return;
  const methods: Methods = {};
  const standIns = statement === target ? STATEMENT_METHODS : ITERATOR_METHODS;
  for (const name in standIns) {
    methods[name] = (target as Methods)[name];
    if (methods[name]) (target as Methods)[name] = standIns[name];
  }
  parts.set(target, { session, statement, sql, methods });
}

/** For a statement that was prepared before the adapter had the database. */
export function followEarlier(statement: object, session: Session): void {
  const text = sourceOf(statement);
  follow(
    statement,
    session,
    text === undefined ? Sql.unknown((statement as LibsqlStatement).reader === true) : new Sql(text, true),
  );
}

const NESTED = 'leasehold_function';

/**
 * What to run in place of a BEGIN, COMMIT or ROLLBACK that a function sends by itself within the pool's transaction,
 * as libsql's transaction functions do. Such a function runs at one go, and so needs no turn.
 */
function nested({ transaction }: Session, sql: Sql): Sql {
  const steps = sql.transaction?.steps;
  if (!transaction?.begun || steps?.length !== 1 || !['begin', 'commit', 'rollback'].includes(steps[0]!.kind))
    return sql;
  if (steps[0]!.kind === 'begin') {
    transaction.ends.addSavepoint(NESTED);
    return new Sql(`SAVEPOINT ${NESTED}`, false);
  }
  if (steps[0]!.kind === 'commit') return new Sql(`RELEASE ${NESTED}`, false);
  // An error that took the savepoint with it is the one to tell of.
  return new Sql(
    transaction.ends.since(NESTED).length > 0 ? '' : `ROLLBACK TO ${NESTED}; RELEASE ${NESTED}`,
    false,
  );
}

function standInsFor(session: Session): Record<string, (method: Method, args: unknown[]) => unknown> {
  const { db } = session;
  const runText = (name: string) => (method: Method, args: unknown[]) => {
    const call = callOn(session);
    let sql = sqlOfCall(db, name, args);
    // With no borrower's call under way, it is a hook's.
    if (call === undefined || sql === undefined) return Reflect.apply(method, db, args);
    if (sql.text === PROBE) return session.resumeTransaction();
    if (call.target !== db || call.method !== name) {
      if (call.refusalOf && sql.write) throw call.refusalOf(sql.write);
      if (name === 'exec') args = [(sql = nested(session, sql)).text];
    }
    return perform(session, { target: db, statement: db, method: name, sql }, method, args);
  };
  return {
    exec: runText('exec'),
    pragma: runText('pragma'),
    prepare(method, args) {
      const sql = new Sql(String(args[0]), true);
      try {
        const statement = Reflect.apply(method, db, args) as object;
        follow(statement, session, sql);
        return statement;
      } catch (error) {
        session.noteFailure(error);
        throw error;
      } finally {
        if (session.changes && sql.reach === 'session') session.changes.note(sql);
      }
    },
    createTagStore(method, args) {
      const store = Reflect.apply(method, db, args) as object;
      follow(store, session, undefined);
      return store;
    },
    transaction(method, args) {
      const fn = Reflect.apply(method, db, args) as object;
      sessions.set(fn, session);
      return fn;
    },
  };
}

/** Has a database tell its session of all the SQL that it runs. */
export function followDatabase(session: Session): void {
  const { db } = session;
  const prototype = Reflect.getPrototypeOf(db);
  // A borrower's patch of an inherited method stays on its view, so the stand-ins are inherited too.
  const layer = Object.create(prototype) as Methods;
  const own: Methods = {};
  for (const [name, standIn] of Object.entries(standInsFor(session))) {
    const method = Reflect.get(db, name) as Method | undefined;
    if (typeof method !== 'function') continue;
    const isOwn = Object.hasOwn(db, name);
    if (isOwn) own[name] = method;
    const value = (...args: unknown[]): unknown =>
      isAdapterCall() ? Reflect.apply(method, db, args) : standIn(method, args);
    Object.defineProperty(isOwn ? db : layer, name, { value, writable: true, configurable: true });
  }
  Object.setPrototypeOf(db, layer);
  undoers.set(db, () => Object.assign(Object.setPrototypeOf(db, prototype) as object, own));
}

export function unfollowDatabase(db: SqliteDatabase): void {
  undoers.get(db)?.();
  undoers.delete(db);
}
