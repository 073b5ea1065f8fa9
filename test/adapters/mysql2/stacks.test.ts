import { describe, expect, it, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql } from '../databases/mysql.js';
import { failureOf, poolOf, useDatabase } from '../support.js';
import { openByHand } from './by-hand.js';

describe.runIf(hasServer(mysql.program))(`an SQL error on ${mysql.name}`, () => {
  const server = useDatabase(mysql);

  it.each(['query', 'execute'])('names the function that awaited %s, however it borrowed', async (method) => {
    const pool = poolOf(mysql2Adapter(server.url), { size: 2 });
    async function loadOrders(db) {
      await db[method]('select * from missing where id = ?', [1]);
    }
    const { connection } = await pool.checkout();
    for (const load of [
      () => loadOrders(connection),
      () => pool.withConnection(loadOrders),
      () => loadOrders(pool.proxy()),
    ]) {
      const error = await failureOf(load);
      expect(error).toMatchObject({ code: 'ER_NO_SUCH_TABLE', errno: 1146, sqlState: '42S02' });
      expect(error.stack).toMatch(/doesn't exist[^]*loadOrders/);
    }
  });

  it('names one that did not await it, with trace: true', async () => {
    const pool = poolOf(mysql2Adapter({ uri: server.url, trace: true }));
    const loadOrders = (db) => db.query('select * from missing');
    expect((await failureOf(() => pool.withConnection(loadOrders))).stack).toContain('loadOrders');
  });

  it.each(['query', 'execute', 'beginTransaction', 'commit', 'rollback', 'a prepared statement'])(
    'of %s has its stack from when it failed, with those that await it and no others',
    async (method) => {
      const { db } = await openByHand(mysql2Adapter(server.url));
      const statement = await db.prepare('do 0');
      const sendOnly = () => (method in db ? db[method]('do 0') : statement.execute());
      async function loadOrders() {
        await sendOnly();
      }
      const failed = failureOf(loadOrders);
      db.connection.stream.destroy();
      const { stack } = await failed;
      expect(stack).toContain('loadOrders');
      expect(stack).not.toContain('sendOnly');
    },
  );

  it('is passed on as it is, if it is no Error', async () => {
    const queryFormat = vi.fn().mockImplementation(() => {
      throw 'no format';
    });
    const { db } = await openByHand(mysql2Adapter({ uri: server.url, queryFormat }));
    await expect(db.query('select 1')).rejects.toBe('no format');
  });

  it('still comes once a tracer has wrapped the method, or taken it off', async () => {
    const { db } = await openByHand(mysql2Adapter(server.url));
    const traced = (db.query = vi.fn(db.query));
    await expect(mysql.fail(db)).rejects.toMatchObject({ errno: 1146 });
    delete db.query;
    await expect(mysql.fail(db)).rejects.toMatchObject({ errno: 1146 });
    expect(traced).toHaveBeenCalledOnce();
  });

  it('is thrown at once for a callback, as by mysql2', async () => {
    const { connection } = await poolOf(mysql2Adapter(server.url)).checkout();
    expect(() => connection.query('select 1', () => {})).toThrow('not available with promise clients');
  });
});
