import { describe, expect, test } from 'vitest';
import { isFatal } from '../../../src/adapters/sqlite/driver.js';
import { Sql } from '../../../src/adapters/sqlite/statements.js';
import { sqliteDrivers } from '../databases/sqlite.js';
import { borrow, failureOf, poolOf, useDatabase } from '../support.js';
import { pinsAndBorrowers } from '../conformance/pins.js';
import { guarded, preventingWrites, READ_ONLY } from '../conformance/preventing-writes.js';

describe.each(sqliteDrivers.filter(({ Database }) => Database))('$name', (sqlite) => {
  const server = useDatabase(sqlite);

  describe('preventing writes', () => {
    preventingWrites(sqlite, server);

    test('covers every way to run a statement that was prepared earlier', async () => {
      const pool = poolOf(server.adapter());
      await pool.withConnection(async (db) => {
        const insert = db.prepare("insert into items values ('a') returning name");
        for (const method of ['run', 'get', 'all', 'iterate'])
          expect(await guarded(pool)(() => failureOf(() => insert[method]()))).toMatchObject(READ_ONLY);
      });
      expect(server.stored()).toEqual([]);
    });
  });

  pinsAndBorrowers(sqlite, server, (db, text) => db.exec(text));

  test.each([
    ['get', undefined],
    ['all', []],
    ['iterate', []],
  ])('under a pin, a BEGIN that is run by %s gives no rows, and is a savepoint', async (method, empty) => {
    const pool = poolOf(server.adapter());
    await pool.pin();
    await borrow(pool, async (db) => {
      const result = db.prepare('begin')[method]();
      expect(method === 'iterate' ? [...result] : result).toEqual(empty);
      await sqlite.add(db, 'undone');
      db.exec('rollback');
      expect(await sqlite.read(db)).toEqual([]);
    });
  });

  test('under a pin, prepared statements and transaction functions are savepoints', async () => {
    const pool = poolOf(server.adapter());
    const pin = await pool.pin();
    await borrow(pool, (db) => {
      const insert = db.prepare('insert into items values (?)');
      const begin = db.prepare('begin immediate');
      for (const end of ['commit', 'rollback']) {
        expect(begin.run()).toMatchObject({ changes: 0 });
        insert.run(end);
        db.prepare(end).run();
      }
      db.exec('create trigger quiet after insert on items begin select 1; end; end');
      // node:sqlite has no transaction functions.
      const insertAll = db.transaction?.((...names) => names.forEach((name) => insert.run(name)));
      if (insertAll) expect(() => insertAll.immediate('half', 'half')).toThrow(/UNIQUE/);
      (insertAll ?? ((name) => insert.run(name)))('function');
    });
    expect(await borrow(pool, sqlite.read)).toEqual(['commit', 'function']);
    await pin.release();
    expect(server.stored()).toEqual([]);
  });
});

describe('a text', () => {
  test.each([
    ["select 'load_extension'; values (1); begin; savepoint a; release a; rollback; end; commit", 'nothing'],
    ['explain query plan select 1; pragma table_info(a)', 'nothing'],
    ...['insert into a', 'update a', 'delete from a', 'replace into a', 'with a'].map((text) => [
      `${text}; select 1`,
      'rows',
    ]),
    ['create table a (b); insert into a', 'schema'],
    ['explain pragma foreign_keys = 1', 'session'],
    ["select load_extension('a')", 'session'],
    [`select "load_extension"('a')`, 'session'],
  ])('%j reaches %s', (text, reach) => {
    expect(new Sql(text, false).reach).toBe(reach);
  });

  test('may commit if it says so, releases a savepoint, or is not known', () => {
    const committing = ['commit', 'END', 'release a', ''];
    expect([...committing, 'rollback', 'select 1'].filter((text) => new Sql(text, true).mayCommit)).toEqual(
      committing,
    );
  });

  test('that is prepared ends a transaction only by its first statement', () => {
    const endsOf = (isPrepared) => new Sql('rollback; begin; commit', isPrepared).ends;
    expect([endsOf(true), endsOf(false), new Sql('select 1', true).ends]).toEqual([
      ['rollback'],
      ['rollback', 'commit'],
      [],
    ]);
  });

  test('that cannot be had is a write unless it gives rows, and may change the schema', () => {
    expect([true, false].map(Sql.unknown).map(({ write, reach }) => [write, reach])).toEqual([
      [undefined, 'schema'],
      ['statement', 'schema'],
    ]);
  });
});

test('an error is fatal if the file is damaged or has been replaced', () => {
  const fatal = [
    { code: 'SQLITE_READONLY_DBMOVED' },
    { rawCode: 1032 },
    { errcode: 1032 },
    new Error('disk I/O error'),
  ];
  expect([...fatal, undefined, { code: 'SQLITE_READONLY', rawCode: 8 }].filter(isFatal)).toEqual(fatal);
});
