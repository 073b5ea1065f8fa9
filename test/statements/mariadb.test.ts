import { describe, expect, test } from 'vitest';
import { mariadb } from '../adapters/databases/mariadb.js';
import { poolOf, useDatabase } from '../adapters/support.js';
import { preventingWrites, READ_ONLY } from './preventing-writes.js';

const server = useDatabase(mariadb);

describe('preventing writes', () => {
  preventingWrites(mariadb, server);

  test('covers prepared statements and the callback connection', async () => {
    const sql = "insert into items values ('a')";
    await poolOf(server.adapter(), { replica: true }).withConnection(async (db) => {
      await expect((await db.prepare(sql)).execute([])).rejects.toMatchObject(READ_ONLY);
      expect(await new Promise((resolve) => db.connection.query({ sql }, resolve))).toMatchObject(READ_ONLY);
    });
    expect(await server.stored()).toEqual([]);
  });
});
