import { describe, expect, it, vi } from 'vitest';
import { inTransaction, isBusy, isHeldUp, isOpen, sourceOf } from '../../../src/adapters/sqlite/driver.js';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { collectWarnings, warnings } from '../../rails/support.js';
import { one, sqliteDrivers } from '../databases/sqlite.js';
import { borrow, failureOf, poolOf, statesOf, takeFrom } from '../support.js';

collectWarnings();
const EXAMPLE = "as in sqliteAdapter(() => new Database('app.db'))";
const NO_TIMEOUT =
  'A SQLite statement runs synchronously, so no timer can end it. PRAGMA busy_timeout bounds the wait for a lock.';
const [{ Database: Libsql }, { Database: Better }] = sqliteDrivers;
const inMemory = () => new Libsql(':memory:');
const connect = (adapter, link?) => adapter.connect({ signal: new AbortController().signal, ...link });

/** Only what every driver has. */
const bare = (db, more?) => ({
  exec: (sql) => db.exec(sql),
  prepare: (sql) => db.prepare(sql),
  close: () => db.close(),
  ...more,
});

describe('sqliteAdapter says what is wrong', () => {
  it('with its arguments', () => {
    expect(() => sqliteAdapter(undefined)).toThrow(
      `sqliteAdapter: the first argument must be a function that opens the database, ${EXAMPLE}, or an entry of database.yml, not undefined.`,
    );
    expect(() => sqliteAdapter(inMemory, { unknown: 1 })).toThrow(/^sqliteAdapter/);
    expect(() => sqliteAdapter(inMemory, { queryTimeoutMs: 1 })).toThrow(NO_TIMEOUT);
  });

  it.each(['exec', 'prepare', 'close'])('with a database that lacks %s', async (method) => {
    await expect(connect(sqliteAdapter(() => bare(inMemory(), { [method]: undefined })))).rejects.toThrow(
      `sqliteAdapter: the function must give a database, ${EXAMPLE}, not `,
    );
  });

  it('with a database that is given twice', async () => {
    const db = inMemory();
    const adapter = sqliteAdapter(() => db);
    await connect(adapter);
    await expect(connect(adapter)).rejects.toThrow(
      `would share it. It must open a new one each time, ${EXAMPLE}.`,
    );
    db.close();
  });

  it('with an asynchronous database, whose own error is not left unhandled', async () => {
    const db = bare(inMemory(), { prepare: () => Promise.reject(new Error('Closed.')) });
    await expect(connect(sqliteAdapter(() => db))).rejects.toThrow(
      'is asynchronous. Use better-sqlite3, node:sqlite, or libsql rather than libsql/promise.',
    );
  });

  it.each([
    ['does not tell that a transaction is open', (db) => bare(db, { inTransaction: false })],
    ['has iterators that cannot be ended', bare],
    [
      'lacks interrupt() or the reader of a statement',
      (db) => bare(db, { maxWriteReplicationIndex() {}, interrupt() {}, prepare: () => ({ all: () => [] }) }),
    ],
  ])('with a driver that %s, and closes its database', async (flaw, change) => {
    const db = inMemory();
    const { message } = await failureOf(() => connect(sqliteAdapter(() => change(db))));
    expect(message.replace(/(better-sqlite3 [\d.]+, )?libsql [\d.]+/, 'libsql')).toBe(
      `sqliteAdapter: this driver ${flaw}, so one borrower's work could reach the next. Installed are libsql, ` +
        `Node ${process.versions.node}. Update leasehold, or go back to the version of the driver that worked.`,
    );
    if (Better) expect(message).toContain('better-sqlite3');
    expect(db.open).toBe(false);
  });

  it("with the pool's queryTimeoutMs, only if there is one", async () => {
    const adapter = sqliteAdapter(inMemory);
    adapter.disconnect(await connect(adapter));
    expect(warnings).toEqual([]);
    adapter.disconnect(await connect(adapter, { queryTimeoutMs: 1 }));
    expect(vi.mocked(process.emitWarning).mock.calls).toEqual([
      [
        `sqliteAdapter: the pool's queryTimeoutMs has no effect. ${NO_TIMEOUT}`,
        { type: 'LeaseholdWarning', code: 'LEASEHOLD_NO_QUERY_TIMEOUT' },
      ],
    ]);
  });
});

it('only a lock is worth another try at opening', () => {
  const passing = ['database is locked', 'Database is BUSY'].map((message) => new Error(message));
  const errors = [...passing, new Error('blocked'), undefined];
  expect(errors.filter((error) => !sqliteAdapter(inMemory).isPermanent(error))).toEqual(passing);
});

it('the driver is tried on the first database only', async () => {
  const sent = [];
  const adapter = sqliteAdapter(() => {
    const db = inMemory();
    return Object.assign(db, { exec: (sql) => (sent.push(sql), Libsql.prototype.exec.call(db, sql)) });
  });
  await connect(adapter);
  expect(sent.splice(0)).toContain('BEGIN');
  await connect(adapter);
  expect(sent).toEqual([]);
});

it.each([
  ['with no iterators', Libsql, (db) => ({ prepare: (sql) => ({ all: () => db.prepare(sql).all() }) })],
  ...(Better ? [['with iterators', Better, () => ({})]] : []),
])('a driver %s that does not tell of transactions has them rolled back', async (_, Database, more) => {
  const db = new Database(':memory:');
  const pool = poolOf(sqliteAdapter(() => bare(db, more(db))));
  await borrow(pool, (db) => void db.exec('create table items (a)'));
  expect(statesOf(pool)).toEqual(['idle']);
  await borrow(pool, (db) => void db.exec('begin; insert into items values (1)'));
  expect(await borrow(pool, (db) => one(db, 'select count(*) from items'))).toBe(0);
});

it("each driver's names for a state are read", () => {
  const flags = [{ open: true }, { open: false }, { open() {}, isOpen: true }, { open() {}, isOpen: false }];
  expect(flags.map(isOpen)).toEqual([true, false, true, false]);
  expect([{ isTransaction: false }, { isTransaction: true }].map(inTransaction)).toEqual([false, true]);
  expect([{ source: 'a' }, { sourceSQL: 'b' }, { source() {} }].map(sourceOf)).toEqual(['a', 'b', undefined]);
  const errors = [{ code: 'SQLITE_BUSY_SNAPSHOT' }, { code: 'SQLITE_ERROR', message: 'no such table' }, null];
  expect([errors.map(isBusy), errors.some(isHeldUp)]).toEqual([[true, false, false], false]);
});

describe.each(sqliteDrivers.filter(({ Database }) => Database))(
  'a database of $name',
  ({ name, Database }) => {
    const adapterOf = (options?) => sqliteAdapter(() => new Database(':memory:'), options);

    it('is dirty, fails its ping and cannot be cleaned once it is closed', async () => {
      const adapter = adapterOf();
      const db = await connect(adapter);
      adapter.established(db);
      expect(adapter.transactions.isOpen(db)).toBe(false);
      db.close();
      expect(() => adapter.ping(db)).toThrow(/not open/);
      expect([adapter.isDirty(db), await adapter.reset(db)]).toEqual([true, false]);
      expect(adapter.transactions.isOpen(db)).toBe(false);
      expect(() => adapter.disconnect(db)).not.toThrow();
    });

    it('is closed when it is disconnected', async () => {
      const db = new Database(':memory:');
      const adapter = sqliteAdapter(() => db);
      const lent = await connect(adapter);
      adapter.disconnect(lent);
      expect(isOpen(lent)).toBe(false);
    });

    it('may come from its opener in a transaction', async () => {
      const db = new Database(':memory:');
      db.exec('begin');
      expect(inTransaction(await connect(sqliteAdapter(() => db)))).toBe(true);
      db.close();
    });

    it("needs no second wipe under 'auto', and is still watched after the first", async () => {
      const pool = poolOf(adapterOf({ resetSession: 'auto' }));
      const count = (db) => one(db, 'select count(*) from sqlite_temp_master');
      for (let round = 0; round < 2; round++) {
        await borrow(pool, (db) => void db.exec('create temp table scratch (id integer primary key)'));
        expect([await borrow(pool, count), statesOf(pool)]).toEqual([0, ['idle']]);
      }
    });

    it('keeps its settings over a cleaning that is no wipe', async () => {
      const pool = poolOf(adapterOf());
      await borrow(pool, (db) => void db.exec('pragma cache_size = 5; begin'));
      expect(await borrow(pool, (db) => one(db, 'pragma cache_size'))).toBe(5);
    });

    it("is wiped back to onConnect's LIKE and integers, past SQLite's own tables", async () => {
      const onConnect = (db) => (
        db.exec('pragma case_sensitive_like = 1'),
        void db.defaultSafeIntegers?.(true)
      );
      const pool = poolOf(adapterOf(), { onConnect });
      const look = (db) => [one(db, `select 'a' like 'A'`), one(db, 'pragma writable_schema')];
      await takeFrom(pool, (db) => {
        db.exec(`create temp table scratch (id integer primary key autoincrement);
        pragma case_sensitive_like = 0; pragma writable_schema = 1`);
        db.defaultSafeIntegers?.(false);
      });
      expect(await borrow(pool, look)).toEqual(name === 'node:sqlite' ? [0, 0] : [0n, 0n]);
    });
  },
);
