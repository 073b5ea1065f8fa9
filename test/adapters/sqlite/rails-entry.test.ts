import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import Database from 'libsql';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { collectWarnings, poolFor, warnings } from '../../rails/support.js';

collectWarnings();
const folder = mkdtempSync(join(tmpdir(), 'leasehold-entry-'));
afterAll(() => rmSync(folder, { recursive: true }));

const pragmas = (entry, ...names) =>
  poolFor(sqliteAdapter, entry).withConnection((db) =>
    names.map((name) => Object.values(db.prepare(`pragma ${name}`).all()[0])[0]),
  );

test("an entry opens its file, in a new folder, with Rails' pragmas under its own", async () => {
  const database = join(folder, 'storage', 'shop.sqlite3');
  const entry = { adapter: 'sqlite3', database, pool: 5, timeout: '1234', pragmas: { synchronous: ':full' } };
  const names = ['busy_timeout', 'journal_mode', 'foreign_keys', 'cache_size', 'synchronous'];
  expect(await pragmas(entry, ...names)).toEqual([1234, 'wal', 1, 2000, 2]);
  expect([existsSync(database), warnings]).toEqual([true, []]);
});

test.each([
  ['relative', (file) => `sqlite3:${relative('.', file)}`],
  ['absolute', (file) => `sqlite3://${file}`],
  ['hosted', (file) => `sqlite3://localhost${file}`],
])('a url may be %s, and wins', async (name, urlOf) => {
  const file = join(folder, name);
  const entry = { url: `${urlOf(file)}?timeout=77`, database: ':memory:', pragmas: { foreign_keys: false } };
  expect(await pragmas(entry, 'busy_timeout', 'foreign_keys')).toEqual([77, 0]);
  expect(existsSync(file)).toBe(true);
});

test("a number may have Ruby's underscores", async () => {
  const entry = {
    adapter: 'sqlite3',
    database: ':memory:',
    timeout: '6_000',
    pragmas: { cache_size: '-5_000' },
  };
  expect(await pragmas(entry, 'busy_timeout', 'cache_size')).toEqual([6000, -5000]);
});

test('readonly refuses writes, with the driver that the entry names', async () => {
  const opened = [];
  const driver = function (file) {
    return (opened.push(file), new Database(file));
  };
  const pool = poolFor(sqliteAdapter, { url: 'sqlite3::memory:', readonly: true, driver });
  await expect(pool.withConnection((db) => db.exec('create table items (id)'))).rejects.toThrow(/readonly/);
  expect(opened).toEqual([':memory:']);
});

test.each([
  [{ url: 'sqlite3:' }, 'url must be such as sqlite3:storage/app.sqlite3'],
  [{ url: 'app.db' }, 'url must be such as'],
  [{ url: './db:app' }, 'url must be such as'],
  [{ url: 'sqlite3:app?timeout=1\nmore' }, 'url must be such as'],
  [{ url: 'postgres://host/app' }, 'pgAdapter'],
  [{ flags: 1 }, 'sqliteAdapter: "flags" cannot be honoured: open the database in a function of your own.'],
  [{ database: 'file:app.db' }, '"database" cannot be honoured: not every driver takes a URI'],
  [{ driver: 'libsql' }, '"driver" cannot be honoured: it must be a class'],
  [{ default_transaction_mode: 'deferred' }, 'a transaction that may write is always immediate'],
])('an entry with %o is refused', (keys, message) => {
  expect(() => sqliteAdapter({ adapter: 'sqlite3', database: ':memory:', ...keys })).toThrow(message);
});

test.each([
  ...['immediate', 'IMMEDIATE', ':immediate'].map((mode) => [{ default_transaction_mode: mode }, []]),
  [{ url: '', encoding: 'utf8' }, []],
  [{ url: null }, []],
  [{ url: ' sqlite3::memory:\n' }, []],
  [{ strict: true }, ['"strict" is ignored: whether double quotes']],
  [{ fileMustExist: true }, ['"fileMustExist" is ignored: open the database in a function of your own']],
])('an entry with %o is warned of: %j', async (keys, sentences) => {
  expect(
    await pragmas({ adapter: 'sqlite3', database: ':memory:', ...keys }, 'synchronous', 'query_only'),
  ).toEqual([1, 0]);
  expect(warnings).toEqual(sentences.map((each) => expect.stringContaining(each)));
});

test("a file has Rails' sizes, and one that is read-only keeps its journal", async () => {
  const entry = (name) => ({ adapter: 'sqlite3', database: join(folder, name) });
  expect(await pragmas(entry('sized'), 'mmap_size', 'journal_size_limit')).toEqual([2 ** 27, 2 ** 26]);
  expect(await pragmas({ ...entry('read'), readonly: true }, 'journal_mode')).toEqual(['delete']);
});

test("a pragma's value stays text, and a database whose pragma fails is closed", async () => {
  const opened = [];
  const driver = function (file) {
    return opened[opened.push(new Database(file)) - 1];
  };
  const entry = { url: 'sqlite3::memory:', driver, pragmas: { encoding: "a'; select 'b" } };
  await expect(pragmas(entry)).rejects.toThrow("unsupported encoding: a'; select 'b");
  expect(opened.map(({ open }) => open)).toEqual([false]);
});

test('what cannot be honoured is named', async () => {
  const entry = { adapter: 'sqlite3', database: ':memory:' };
  expect(() => sqliteAdapter({ ...entry, extensions: ['vec'] })).toThrow(/"extensions" cannot be honoured/);
  expect(() => sqliteAdapter({ ...entry, database: null })).toThrow(/"database".*missing/);
  expect(() => sqliteAdapter({ ...entry, adapter: 'postgresql' })).toThrow(/pgAdapter/);
  expect(() => sqliteAdapter(new Database(':memory:'))).toThrow(/\(\) => new Database/);
  await pragmas({ ...entry, retries: 5 }, 'cache_size');
  expect(warnings).toEqual([expect.stringMatching(/"retries" is ignored: use timeout/)]);
});

test('pragmas are sent with the timeout first, and only a leading colon is dropped', async () => {
  const sent = [];
  class Listening extends Database {
    exec(sql) {
      return (sent.push(sql), super.exec(sql));
    }
  }
  const entry = { url: 'sqlite3::memory:', driver: Listening };
  await pragmas({ ...entry, timeout: 9, pragmas: { unknown: 'a:b' } });
  expect([sent[0], sent]).toEqual([
    "PRAGMA busy_timeout = '9'",
    expect.arrayContaining(["PRAGMA unknown = 'a:b'"]),
  ]);
  sent.length = 0;
  await pragmas({ ...entry, readonly: true });
  expect(sent.join()).not.toMatch(/busy_timeout = '|journal_mode = '/);
});

describe('the driver of an entry that names none', () => {
  const libsql = `require(${JSON.stringify(createRequire(import.meta.url).resolve('libsql'))})`;
  const named = (name) => `class extends ${libsql} { from = '${name}' }`;

  /** Opens a database in a program that has these packages. */
  function driverAmong(packages) {
    const home = mkdtempSync(join(folder, 'program-'));
    mkdirSync(join(home, 'node_modules'));
    for (const [name, value] of Object.entries(packages))
      writeFileSync(join(home, 'node_modules', `${name}.js`), `module.exports = ${value}`);
    vi.spyOn(process, 'cwd').mockReturnValue(home);
    return poolFor(sqliteAdapter, { url: 'sqlite3::memory:' }).withConnection((db) => db.from);
  }

  test("is the first among the program's own packages", async () => {
    const packages = { libsql: named('second') };
    expect(await driverAmong(packages)).toBe('second');
    expect(await driverAmong({ ...packages, 'better-sqlite3': named('first') })).toBe('first');
  });

  test('is not passed over if it fails to load', async () => {
    const packages = { 'better-sqlite3': 'notCompiled', libsql: named('second') };
    await expect(driverAmong(packages)).rejects.toThrow('notCompiled is not defined');
  });

  test("is Node's own, or else asked for", async () => {
    const outcome = await driverAmong({}).catch(({ message }) => message);
    expect(outcome).toBe(
      process.getBuiltinModule('node:sqlite')
        ? undefined
        : 'sqliteAdapter: found no driver. Install better-sqlite3 or libsql, or pass { ...entry, driver: Database }.',
    );
  });
});
