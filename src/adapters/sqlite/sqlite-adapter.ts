import type { Adapter, Link } from '../../runtime/adapter.js';
import { ConfigError } from '../../runtime/errors.js';
import { endsWithinGrace } from '../shared/grace.js';
import { checkAdapterOptions, kindOf, type AdapterOptions } from '../shared/config/options.js';
import { needsWipe } from '../shared/wiping.js';
import { followDatabase, unfollowDatabase } from './calls.js';
import { Changes } from './changes.js';
import { checkDriver, exec, isLibsql, isOpen, type SqliteDatabase } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { findKept } from './kept.js';
import { guard, leaveExclusiveMode } from './libsql.js';
import { isEntry, openerOf, type SqliteEntry } from './config/rails-entry.js';
import { Session, sessionOf } from './session.js';
import { snapshot } from './snapshot.js';
import { transactions } from './transactions.js';

const EXAMPLE = "as in sqliteAdapter(() => new Database('app.db'))";
const NO_TIMEOUT =
  'A SQLite statement runs synchronously, so no timer can end it. PRAGMA busy_timeout bounds the wait for a lock.';

/** Every database that an `open` has given, so that none is pooled twice. */
const opened = new WeakSet<object>();

function checkDatabase<D extends SqliteDatabase>(db: D): D {
  const methods = ['exec', 'prepare', 'close'] as const;
  if (!methods.every((name) => typeof (db as Partial<D> | null | undefined)?.[name] === 'function')) {
    throw new ConfigError(`sqliteAdapter: the function must give a database, ${EXAMPLE}, not ${kindOf(db)}.`);
  }
  if (opened.has(db)) {
    throw new ConfigError(
      `sqliteAdapter: the function gave the same database twice, so two borrowers would share it. It must ` +
        `open a new one each time, ${EXAMPLE}.`,
    );
  }
  opened.add(db);
  return isLibsql(db) ? guard(db) : db;
}

function watch(db: SqliteDatabase, link: Link, isFirst: boolean): void {
  try {
    const statement = db.prepare('SELECT 1');
    if (statement instanceof Promise) {
      statement.catch(() => {});
      throw new ConfigError(
        'sqliteAdapter: this database is asynchronous. Use better-sqlite3, node:sqlite, or libsql rather than ' +
          'libsql/promise.',
      );
    }
    if (isFirst) checkDriver(db);
    followDatabase(new Session(db, link));
  } catch (error) {
    if (isOpen(db)) db.close();
    throw error;
  }
}

function disconnect(db: SqliteDatabase): void {
  try {
    // better-sqlite3 will not close with an iterator open, and libsql would keep its locks.
    sessionOf(db)!.rollBack();
    if (isLibsql(db) && isOpen(db)) leaveExclusiveMode(db);
  } finally {
    if (isOpen(db)) db.close();
  }
}

async function reset(session: Session, wipe: boolean): Promise<false | 'session-kept'> {
  // A file's session is wiped by opening the file again.
  if (session.spoiled || !isOpen(session.db) || (wipe && !session.restore)) return false;
  session.rollBack();
  if (!(await endsWithinGrace(() => session.callsInFlight === 0))) return false;
  if (wipe) {
    session.restore!();
    session.changes &&= new Changes(session.db);
  }
  return 'session-kept';
}

/**
 * The adapter for SQLite, through `better-sqlite3`, `libsql` or `node:sqlite`. It is fenced, statements,
 * iterators and transaction functions included.
 *
 * A connection that comes back in a transaction or with an iterator open is cleaned before anyone else gets it.
 * A `:memory:` database stays one database: the pool holds that one connection, whatever its `size`.
 *
 * @param source - A function that opens the database, or an entry of `database.yml`. The function is called for
 * each connect, and must give a new database each time.
 *
 * @example
 * ```ts
 * import Database from 'better-sqlite3';
 * import { createPool } from 'leasehold';
 * import { sqliteAdapter } from 'leasehold/sqlite';
 *
 * const pool = createPool({ adapter: sqliteAdapter(() => new Database('app.db')) });
 * const users = await pool.withConnection((db) => db.prepare('select * from users').all());
 * ```
 */
export function sqliteAdapter<D extends SqliteDatabase>(
  source: (() => D | Promise<D>) | SqliteEntry<D>,
  options?: AdapterOptions,
): Adapter<D> {
  const open = isEntry(source) ? openerOf(source as SqliteEntry<D>) : source;
  if (typeof open !== 'function') {
    throw new ConfigError(
      `sqliteAdapter: the first argument must be a function that opens the database, ${EXAMPLE}, or an entry of database.yml, not ${kindOf(open)}.`,
    );
  }
  const settings = checkAdapterOptions('sqliteAdapter', options);
  if (Number.isFinite(settings.queryTimeoutMs)) {
    throw new ConfigError(`sqliteAdapter: leave queryTimeoutMs out. ${NO_TIMEOUT}`);
  }
  // The pool's option may be shared with other databases, so it is not refused.
  let mustWarn = settings.queryTimeoutMs === undefined;
  let isDriverChecked = false;

  return {
    async connect(link) {
      if (link.queryTimeoutMs !== undefined && mustWarn) {
        mustWarn = false;
        process.emitWarning(`sqliteAdapter: the pool's queryTimeoutMs has no effect. ${NO_TIMEOUT}`, {
          type: 'LeaseholdWarning',
          code: 'LEASEHOLD_NO_QUERY_TIMEOUT',
        });
      }
      const db = checkDatabase<D>(await open());
      watch(db, link, !isDriverChecked);
      isDriverChecked = true;
      return db;
    },
    disconnect,
    ping: (db) => exec(db, 'SELECT 1'),
    isDirty(db) {
      const session = sessionOf(db)!;
      return needsWipe(settings, session) || session.isDirty;
    },
    reset(db, asked) {
      const session = sessionOf(db)!;
      return reset(session, needsWipe(settings, session, asked));
    },
    established(db) {
      const session = sessionOf(db)!;
      findKept(session);
      if (settings.resetSession && settings.onlyIfChanged) session.changes = new Changes(db);
      if (session.file === '') session.restore = snapshot(db);
    },
    detach(db) {
      sessionOf(db)!.endTransaction();
      unfollowDatabase(db);
    },
    activity: (db) => sessionOf(db)!.activity,
    isIrreplaceable: (db) => sessionOf(db)!.file === '',
    // Only a lock goes away by waiting.
    isPermanent: (error) => !/\b(locked|busy)\b/i.test(String((error as Error | undefined)?.message)),
    fenced: true,
    fenceRules,
    transactions,
  };
}
