import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import Database from 'libsql';
import { afterAll, expect, test } from 'vitest';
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

test('what cannot be honoured is named', async () => {
  const entry = { adapter: 'sqlite3', database: ':memory:' };
  expect(() => sqliteAdapter({ ...entry, extensions: ['vec'] })).toThrow(/"extensions" cannot be honoured/);
  expect(() => sqliteAdapter({ ...entry, database: null })).toThrow(/"database".*missing/);
  expect(() => sqliteAdapter({ ...entry, adapter: 'postgresql' })).toThrow(/pgAdapter/);
  expect(() => sqliteAdapter(new Database(':memory:'))).toThrow(/\(\) => new Database/);
  await pragmas({ ...entry, retries: 5 }, 'cache_size');
  expect(warnings).toEqual([expect.stringMatching(/"retries" is ignored: use timeout/)]);
});
