import { describe, expect, test } from 'vitest';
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
