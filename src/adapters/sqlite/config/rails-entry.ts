import { mkdirSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { unescape } from 'node:querystring';
import { assertOneEntry, isMapping, pairsOf } from '../../../rails/sources.js';
import { ConfigError } from '../../../runtime/errors.js';
import { warnOnceOfEach } from '../../shared/config/ignored-keys.js';
import { Entry, pairsInQuery, type RailsEntry } from '../../shared/config/rails-entry.js';
import type { SqliteDatabase } from '../driver.js';

type Driver<D> = new (file: string) => D;

/** An entry of Rails' `database.yml` for SQLite. */
export type SqliteEntry<D> = RailsEntry & {
  /** The class that opens a database. Default: the first there is of better-sqlite3, libsql and `node:sqlite`. */
  readonly driver?: Driver<D> | undefined;
  /** True refuses writes. */
  readonly readonly?: boolean | string | undefined;
};

const NAMES = { caller: 'sqliteAdapter', scheme: 'sqlite' };

/** What Rails sets on each connection, unless the entry says otherwise. */
const USUAL_PRAGMAS = {
  foreign_keys: true,
  journal_mode: 'wal',
  synchronous: 'normal',
  mmap_size: 128 * 1024 ** 2,
  journal_size_limit: 64 * 1024 ** 2,
  cache_size: 2000,
};

/** From where the program runs, like the entry's path. A bundler would try to follow an import. */
function installedDriver(): Driver<unknown> {
  const load = process.getBuiltinModule('node:module').createRequire(join(process.cwd(), 'package.json'));
  for (const name of ['better-sqlite3', 'libsql', 'node:sqlite']) {
    try {
      const loaded = load(name) as Driver<unknown> & { DatabaseSync?: Driver<unknown> };
      return loaded.DatabaseSync ?? loaded;
    } catch (error) {
      if (!/MODULE_NOT_FOUND|UNKNOWN_BUILTIN/.test(String((error as { code?: unknown }).code))) throw error;
    }
  }
  throw new ConfigError(
    'sqliteAdapter: found no driver. Install better-sqlite3 or libsql, or pass { ...entry, driver: Database }.',
  );
}

/** `sqlite3:db/app.sqlite3` is relative, and `sqlite3:/db/app.sqlite3` and `sqlite3:///db/app.sqlite3` are not. */
function pairsInUrl(url: unknown): [string, unknown][] {
  if (url === undefined || url === null || url === '') return [];
  const [, adapter, path, query = ''] =
    /^(\w+):(?:\/\/[^/]*)?([^?]*)(?:\?(.*))?$/.exec((url as URL).toString().trim()) ?? [];
  if (!path) throw new ConfigError('sqliteAdapter: url must be such as sqlite3:storage/app.sqlite3.');
  return [['adapter', adapter], ['database', unescape(path)], ...pairsInQuery(query)];
}

function pragmasIn(entry: Entry): string[] {
  const isReadOnly = entry.flag('readonly');
  const pragmas = {
    // First, since a change of journal has to wait for other connections.
    ...(entry.has('timeout') && { busy_timeout: entry.count('timeout')! }),
    ...USUAL_PRAGMAS,
    ...(isReadOnly && { journal_mode: undefined }),
    ...Object.fromEntries(entry.settings('pragmas')),
    ...(isReadOnly && { query_only: true }),
  };
  return Object.entries(pragmas)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `PRAGMA ${name} = '${String(value).replace(/^:/, '').replaceAll("'", "''")}'`);
}

/** Not an open database, which is a common mistake. */
export const isEntry = (source: unknown): boolean => isMapping(source) && !('prepare' in source);

/** Checks an entry at once, and gives the function that opens its database. */
export function openerOf<D extends SqliteDatabase>(given: SqliteEntry<D>): () => D {
  const keys = new Map(pairsOf(given));
  assertOneEntry(keys, NAMES.caller);
  const entry: Entry = new Entry(NAMES, [...keys, ...pairsInUrl(keys.get('url'))], true);
  const database =
    entry.text('database') ?? entry.refuse('database', "it is missing. Give a path, or ':memory:'");
  if (database.startsWith('file:')) entry.refuse('database', 'not every driver takes a URI. Give a path');
  const file = database === ':memory:' ? database : resolve(database);
  const [, driver] = entry.find('driver') ?? [];
  if (driver !== undefined && typeof driver !== 'function') entry.refuse('driver', 'it must be a class');
  const pragmas = pragmasIn(entry);
  entry.refuseAny('extensions flags', 'open the database in a function of your own');
  entry.refuseAny('default_transaction_mode', 'a transaction that may write is always immediate', [
    'immediate',
    'IMMEDIATE',
    ':immediate',
  ]);
  entry.doWithout('retries', 'use timeout');
  entry.doWithout('strict', 'whether double quotes can make a string is up to the driver');
  entry.skip('url encoding');
  for (const key of Object.keys(entry.rest([])))
    entry.warn(key, 'open the database in a function of your own');
  void Promise.resolve().then(() => warnOnceOfEach()(entry.warnings()));

  return () => {
    if (file !== ':memory:') mkdirSync(dirname(file), { recursive: true });
    const db = new ((driver ?? installedDriver()) as Driver<D>)(file);
    try {
      for (const pragma of pragmas) db.exec(pragma);
      return db;
    } catch (error) {
      db.close();
      throw error;
    }
  };
}
