import { describe, expect, test } from 'vitest';
import { sqliteDrivers } from '../adapters/databases/sqlite.js';
import { failureOf, poolOf, useDatabase } from '../adapters/support.js';
import { guarded, preventingWrites, READ_ONLY } from './preventing-writes.js';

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
});
