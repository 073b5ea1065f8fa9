import { BasicClientSideCache } from 'redis';
import { describe, expect, it, onTestFinished } from 'vitest';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { hasServer } from '../../support/server-process.js';
import { redis } from '../databases/redis.js';
import { borrow, eventually, failureOf, poolOf, statesOf, useDatabase } from '../support.js';

describe.runIf(hasServer('redis-server'))('redisAdapter', () => {
  const server = useDatabase(redis);
  const poolWith = (options, resetSession?, config?) =>
    poolOf(redisAdapter({ url: server.url, RESP: 3, ...options }, { resetSession }), config);
  const get = (db) => db.get('key');

  describe.each([true, 'auto'])('resetSession: %s', (resetSession) => {
    it.each([0, 2])('goes back to database %i after select()', async (database) => {
      const pool = poolWith({ database }, resetSession);
      await borrow(pool, async (db) => (await db.select(5), db.clientSetName('mine')));
      expect(await borrow(pool, (db) => db.clientInfo())).toMatchObject({ db: database, name: '' });
    });

    it.each(['CLIENT NO-EVICT ON', 'client tracking on'])('undoes %s', async (command) => {
      const pool = poolWith({}, resetSession);
      await borrow(pool, (db) => db.sendCommand(command.split(' ')));
      expect((await borrow(pool, (db) => db.clientInfo())).flags).toBe('N');
    });

    it('leaves nothing in the cache that the server has stopped tracking', async () => {
      const pool = poolWith({ clientSideCache: {} }, resetSession);
      await borrow(pool, async (db) => (await get(db), db.clientSetName('mine')));
      await borrow(pool, redis.idOf);
      await server.admin('SET', 'key', 'new');
      expect(await borrow(pool, get)).toBe('new');
    });
  });

  it("costs nothing under 'auto' after multi() and a script", async () => {
    const pool = poolWith({}, 'auto');
    await borrow(
      pool,
      async (db) => (await db.watch('a'), await db.multi().incr('a').exec(), db.eval('return 1')),
    );
    expect(statesOf(pool)).toEqual(['idle']);
  });

  it('takes the database from the URL of a Unix socket', async () => {
    const pool = poolWith({ url: `${server.socketUrl}?db=2` });
    expect(await borrow(pool, (db) => db.clientInfo())).toMatchObject({ db: 2, user: 'app' });
  });

  describe('the client-side cache', () => {
    it('answers the next borrower, in the database that onConnect chose', async () => {
      const clientSideCache = new BasicClientSideCache();
      await server.admin('SET', 'key', 'in 0');
      const onConnect = async (db) => (await get(db), db.select(2));
      const pool = poolWith({ clientSideCache }, false, { onConnect });
      expect([await borrow(pool, get), await borrow(pool, get)]).toEqual([null, null]);
      expect(clientSideCache.stats().hitCount).toBe(1);
    });

    it("is not filled from another database by one of the pool's connections that share it", async () => {
      const pool = poolWith({ clientSideCache: new BasicClientSideCache() }, false, { size: 2 });
      await borrow(pool, async (db) => {
        await Promise.all([db.select(3), db.set('key', 'in 3')]);
        expect([await get(db), await borrow(pool, get)]).toEqual(['in 3', null]);
      });
    });

    it.each([
      ['a read inside a raw MULTI', async (db) => (await db.sendCommand(['MULTI']), get(db))],
      [
        'tracking turned off',
        async (db) => (await get(db), db.sendCommand(['CLIENT', 'TRACKING', 'OFF']).catch(() => {})),
      ],
    ])('stays true after %s', async (_, use) => {
      const pool = poolWith({ clientSideCache: {} });
      await borrow(pool, use);
      expect(await borrow(pool, get)).toBe(null);
      await server.admin('SET', 'key', 'new');
      await eventually(async () => expect(await borrow(pool, get)).toBe('new'));
    });
  });

  describe('a client made from a lent one', () => {
    async function killedOnce(make, options = {}) {
      const client = (await borrow(poolWith(options), make)).on('error', () => {});
      onTestFinished(() => void (client.isOpen && client.destroy()));
      await client.connect();
      const lost = new Promise((resolve) => client.once('error', resolve));
      await server.kill(await client.clientId());
      await lost;
      return client;
    }

    it.each([
      ['duplicate()', (db) => db.duplicate()],
      [
        'a duplicate of a client with other options',
        (db) => db.withTypeMapping({}).duplicate({ name: 'mine' }),
      ],
      ['createPool()', (db) => db.createPool({ maximum: 1 })],
    ])('reconnects, and queues meanwhile: %s', async (_, make) => {
      expect(await (await killedOnce(make)).ping()).toBe('PONG');
    });

    it('does not reconnect if the options say so', async () => {
      const client = await killedOnce((db) => db.duplicate(), { socket: { reconnectStrategy: false } });
      expect(await failureOf(() => client.ping())).toBeInstanceOf(Error);
    });
  });
});
