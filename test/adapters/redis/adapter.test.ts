import { inspect } from 'node:util';
import { createClient, defineScript, RESP_TYPES } from 'redis';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { startRedis } from '../../support/redis.js';
import { hasServer } from '../../support/server-process.js';
import { redis } from '../databases/redis.js';
import { borrow, ENDED, eventually, failureOf, poolOf, proxyTo, useDatabase } from '../support.js';

const { add, idOf, userOf } = redis;
const raw =
  (...commands) =>
  async (db) => {
    for (const command of commands) await db.sendCommand(command.split(' ')).catch(() => {});
  };
const databaseOf = async (db) => (await db.clientInfo()).db;

describe.runIf(hasServer('redis-server'))('redisAdapter', () => {
  const server = useDatabase(redis);
  const poolWith = (options, config?) => poolOf(redisAdapter({ url: server.url, ...options }), config);

  describe.each([2, 3])('what a borrower leaves, in RESP%i', (RESP) => {
    /** Fails if the connection is watching `watched`, is in a MULTI or is in another database. */
    const expectClean = async (db) => {
      await server.admin('INCR', 'watched');
      expect(await db.multi().zAdd('items', { score: 0, value: 'next' }).exec()).toEqual([1]);
      expect(await server.stored()).toEqual(['next']);
    };

    it.each([
      ['a raw MULTI', raw('multi', 'zadd items 0 abandoned')],
      ['a MULTI given as a Buffer', (db) => db.sendCommand([Buffer.from('MULTI')])],
      ['a MULTI in a pipeline', (db) => db.multi().addCommand(['MULTI']).execAsPipeline()],
      ['a MULTI whose DISCARD was refused', raw('MULTI', 'DISCARD now')],
      ['watch', (db) => db.watch('watched')],
      ['a raw WATCH', raw('WATCH watched')],
      ['a WATCH followed by a stray EXEC', raw('WATCH watched', 'EXEC')],
      ['select', (db) => db.select(3)],
      ['a raw SELECT', raw('select 3')],
      ['a SELECT in multi()', (db) => db.multi().select(3).exec()],
      ['a SELECT whose undoing was refused', raw('SELECT 3', 'SELECT 00')],
      ['a SELECT through withTypeMapping', (db) => db.withTypeMapping({}).sendCommand(['SELECT', '3'])],
      [
        'a SELECT through legacy()',
        (db) => new Promise((done) => db.legacy().sendCommand('SELECT', 3, done)),
      ],
    ])('undoes %s, and keeps the connection', async (_, leave) => {
      const pool = poolWith({ RESP });
      const id = await borrow(pool, idOf);
      await borrow(pool, leave);
      await borrow(pool, expectClean);
      expect(await borrow(pool, idOf)).toBe(id);
    });

    it.each([
      ['subscribe', (db) => db.subscribe('news', () => {})],
      ['pSubscribe, not awaited', (db) => void db.pSubscribe('n*', () => {})],
      ['a raw SUBSCRIBE', (db) => void raw('SUBSCRIBE news')(db)],
      ['monitor', (db) => db.monitor(() => {})],
      ['CLIENT REPLY OFF', (db) => void raw('client reply off')(db)],
      ['a raw blocking command', (db) => void raw('XREAD BLOCK 0 STREAMS events $')(db)],
      ['logging in as another user', raw('AUTH default admin-secret')],
      ['a raw RESET', raw('RESET')],
      ['reset', (db) => db.reset()],
      ['quit', (db) => db.quit()],
      ['destroy', (db) => db.destroy()],
    ])('replaces the connection after %s', async (_, leave) => {
      const pool = poolWith({ RESP });
      const id = await borrow(pool, idOf);
      await borrow(pool, leave);
      await borrow(pool, expectClean);
      expect(await borrow(pool, userOf)).toBe('app');
      await eventually(async () => expect(await server.connectionIds()).not.toContain(id));
    });

    it.each([
      ['multi()', (db) => db.multi().incr('a').exec()],
      ['watch and multi()', async (db) => (await db.watch('a'), db.multi().incr('a').exec())],
      ['a raw MULTI and DISCARD', raw('WATCH a', 'MULTI', 'DISCARD')],
      ['an aborted EXEC', raw('MULTI', 'NONSENSE', 'EXEC')],
      ['selecting and selecting back', raw('SELECT 3', 'SELECT 0')],
      ['a blocking command that has ended', (db) => db.blPop('nothing', 0.001)],
      ['unsubscribing', async (db) => (await db.subscribe('news', () => {}), db.unsubscribe())],
    ])('needs no cleaning after %s', async (_, use) => {
      const pool = poolWith({ RESP });
      await borrow(pool, use);
      expect(pool.connections().map(({ state }) => state)).toEqual(['idle']);
    });
  });

  it.each([
    ['the URL', () => poolOf(redisAdapter(`${server.url}/2`))],
    ['the URL, with resetSession', () => poolOf(redisAdapter(`${server.url}/2`, { resetSession: true }))],
    ['onConnect', () => poolWith({}, { onConnect: (db) => db.select(2) })],
  ])('goes back to the database chosen by %s', async (_, makePool) => {
    const pool = makePool();
    await borrow(pool, raw('SELECT 0'));
    expect(await borrow(pool, databaseOf)).toBe(2);
    await borrow(pool, raw('SELECT 5'));
    expect(await borrow(pool, databaseOf)).toBe(2);
  });

  it('sends only commands on keys with disableClientInfo, as some proxies have no others', async () => {
    await server.admin('CONFIG', 'RESETSTAT');
    await borrow(poolWith({ disableClientInfo: true, RESP: 2 }), (db) => db.get('a'));
    expect(await server.admin('INFO', 'commandstats')).not.toMatch(/cmdstat_(client\|id|command)/);
  });

  it("keeps a connection after an error that is emitted for one command's sake", async () => {
    const pool = poolWith({});
    const id = await borrow(pool, (db) => (db._self.emit('error', new Error('Only a command.')), idOf(db)));
    expect(await borrow(pool, idOf)).toBe(id);
  });

  it('takes its listeners off a connection that is removed', async () => {
    const pool = poolWith({});
    const own = pool.remove(await pool.checkout());
    onTestFinished(() => own.destroy());
    expect([
      own.listenerCount('error'),
      own.listenerCount('end'),
      Object.hasOwn(own._self, '_executeMulti'),
    ]).toEqual([0, 0, false]);
  });

  it('tells its pool of a command that the server has refused', async () => {
    const report = vi.fn();
    const adapter = server.adapter();
    const pool = poolOf({ ...adapter, connect: (link) => adapter.connect({ ...link, report }) });
    await pool.ready();
    report.mockClear();
    const error = await borrow(pool, (db) => failureOf(() => redis.fail(db)));
    expect(report.mock.calls).toEqual([['failed', error]]);
  });

  it('loses no element to a blocking command that was left behind', async () => {
    const pool = poolWith({});
    await borrow(pool, async (db) => {
      void db.blPop('jobs', 0);
      await eventually(async () => expect(await server.slowQueries()).toHaveLength(1));
    });
    await borrow(pool, (db) => db.rPush('jobs', 'job'));
    expect(await server.admin('LRANGE', 'jobs', 0, -1)).toEqual(['job']);
  });

  it("keeps onConnect's subscription, and not a borrower's beside it", async () => {
    const [own, borrowers] = [vi.fn(), vi.fn()];
    const pool = poolWith({ RESP: 3 }, { onConnect: (db) => db.subscribe('news', own) });
    expect(await borrow(pool, idOf)).toBe(await borrow(pool, idOf));
    await borrow(pool, (db) => db.subscribe('news', borrowers));
    await borrow(pool, (db) => db.publish('news', 'hello'));
    await eventually(() => expect(own).toHaveBeenCalledOnce());
    expect(borrowers).not.toHaveBeenCalled();
  });

  describe('after the lease', () => {
    it('refuses multi(), iterators, modules and clients with other options', async () => {
      const listener = vi.fn();
      const { db, multi, keys, json, mapped } = await borrow(poolWith({}), (db) => ({
        db,
        multi: db.multi().set('late', '1'),
        keys: db.scanIterator(),
        json: db.json,
        mapped: db.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer }),
      }));
      const calls = [
        multi.exec(),
        multi.execAsPipeline(),
        keys.next(),
        json.get('late'),
        mapped.set('late', '1'),
        db.sendCommand(['SET', 'late', '1']),
        db.subscribe('news', listener),
      ];
      for (const { reason } of await Promise.allSettled(calls)) expect(reason).toMatchObject(ENDED);
      expect(await server.admin('EXISTS', 'late')).toBe(0);
      expect(listener).not.toHaveBeenCalled();
    });

    it('has taken off a listener that was added through a client with other options', async () => {
      const pool = poolWith({});
      const listener = vi.fn();
      await borrow(pool, (db) => void db.withTypeMapping({}).on('error', listener));
      await server.kill(await borrow(pool, idOf));
      await eventually(() => expect(pool.stat().connections).toBe(0));
      expect(listener).not.toHaveBeenCalled();
    });

    it('leaves replies usable', async () => {
      await server.admin('HSET', 'user', 'name', 'Ada');
      const [plain, map] = await borrow(poolWith({}), (db) =>
        Promise.all([db.hGetAll('user'), db.withTypeMapping({ [RESP_TYPES.MAP]: Map }).hGetAll('user')]),
      );
      expect([structuredClone(plain).name, map.get('name')]).toEqual(['Ada', 'Ada']);
    });

    it('leaves a duplicate, which has a socket of its own, to its maker', async () => {
      const duplicate = await borrow(poolWith({}), (db) => db.duplicate().connect());
      expect(await duplicate.ping()).toBe('PONG');
      duplicate.destroy();
    });
  });

  it("runs the scripts given in the driver's options", async () => {
    const answer = defineScript({ SCRIPT: 'return 42', NUMBER_OF_KEYS: 0, parseCommand() {} });
    expect(await borrow(poolWith({ scripts: { answer } }), (db) => db.answer())).toBe(42);
  });

  it('never lets the driver reconnect, whatever its options say', async () => {
    const proxy = await proxyTo(server.port);
    const socket = Object.freeze({ reconnectStrategy: 1 });
    const pool = poolWith({ url: proxy.reroute(server.url), socket, disableOfflineQueue: false });
    const db = (await pool.checkout()).connection;
    const inFlight = failureOf(() => redis.runSlowly(db));
    await eventually(async () => expect(await server.slowQueries()).toHaveLength(1));
    proxy.cut();
    expect(await inFlight).toMatchObject({ code: 'ECONNRESET' });
    await expect(add(db, 'queued')).rejects.toMatchObject(ENDED);
    await borrow(pool, idOf);
    expect(proxy.accepted()).toBe(2);
  });

  it('retires a connection whose script met a demoted server', async () => {
    const pool = poolWith({});
    const id = await borrow(pool, idOf);
    await server.setDemoted(true);
    onTestFinished(() => server.setDemoted(false));
    await expect(borrow(pool, (db) => db.eval(`return redis.call('set', 'a', 1)`))).rejects.toThrow(
      /READONLY/,
    );
    expect(await borrow(pool, idOf)).not.toBe(id);
  });

  describe('after a demotion', () => {
    const demote = async () => {
      await server.setDemoted(true);
      onTestFinished(() => server.setDemoted(false));
    };

    it('has the idle connections replaced once one write has failed', async () => {
      const pool = poolWith({}, { size: 3, minSize: 3 });
      await pool.ready();
      const ids = await borrow(pool, (a) =>
        borrow(pool, (b) => borrow(pool, (c) => Promise.all([a, b, c].map(idOf)))),
      );
      await demote();
      await expect(borrow(pool, (db) => db.set('a', 1))).rejects.toThrow(/READONLY/);
      await eventually(async () =>
        expect((await server.connectionIds()).filter((id) => ids.includes(id))).toEqual([]),
      );
    });

    it.each([2, 3])(
      'finds out by a ping in RESP%i, and keeps a connection made to a replica',
      async (RESP) => {
        const pool = poolWith({ RESP }, { verifyAfterMs: 0 });
        const first = await borrow(pool, idOf);
        expect(await borrow(pool, idOf)).toBe(first);
        await demote();
        const second = await borrow(pool, idOf);
        expect([second === first, await borrow(pool, idOf)]).toEqual([false, second]);
      },
    );
  });

  it.each([
    ['queue.subscribe', (queue) => (queue.subscribe = undefined)],
    ['queue.pendingCount', (queue) => Object.defineProperty(queue, 'pendingCount', { value: 0 })],
    [
      'queue.addCommand',
      // As if the driver queued its commands by another way.
      (queue) =>
        Object.defineProperty(queue, 'addCommand', {
          get: () => Object.getPrototypeOf(queue).addCommand,
          set() {},
        }),
    ],
  ])('refuses a driver whose %s has changed, and names its version', async (member, change) => {
    let base = createClient();
    while (!Object.hasOwn(base, '_getQueue')) base = Object.getPrototypeOf(base);
    const { _getQueue } = base;
    const changed = new WeakSet();
    const spy = vi.spyOn(base, '_getQueue').mockImplementation(function () {
      const queue = _getQueue.call(this);
      if (!changed.has(queue)) change(queue, changed.add(queue));
      return queue;
    });
    onTestFinished(() => spy.mockRestore());
    const error = await failureOf(() => poolWith({}).ready());
    expect([error.name, error.message]).toEqual(['ConfigError', expect.stringMatching(/redis \d+\.\d+/)]);
    expect(error.message).toContain(member);
  });

  it('serves a user who may not PING', async () => {
    await server.admin('ACL', 'SETUSER', 'narrow', 'on', '>narrow-secret', '~*', '+get');
    const pool = poolOf(redisAdapter(server.url.replaceAll('app', 'narrow')), { verifyAfterMs: 0 });
    await pool.ready();
    expect(await borrow(pool, (db) => db.get('nothing'))).toBe(null);
  });

  it('calls a missing password permanent, also where the handshake needs none', async () => {
    const adapter = redisAdapter({ socket: { host: '127.0.0.1', port: server.port }, RESP: 2 });
    const error = await failureOf(() => poolOf(adapter).ready());
    expect([error.message, adapter.isPermanent(error)]).toEqual([expect.stringMatching(/^NOAUTH/), true]);
  });

  it('shows no password when the driver refuses its options', async () => {
    const error = await failureOf(() => poolWith({ socket: { tls: true } }).ready());
    expect(error.name).toBe('ConfigError');
    expect(inspect(error)).not.toContain('app-secret');
  });

  it('shows no password when the server is too old for HELLO, and names the fix', async () => {
    const old = await startRedis({ args: ['--rename-command', 'HELLO', ''] });
    onTestFinished(() => old.stop());
    const error = await failureOf(() => poolOf(redisAdapter({ url: old.url, RESP: 3 })).ready());
    expect(error.message).toContain('RESP: 2');
    expect(inspect(error)).not.toContain('app-secret');
  });

  it('waits for a server that is still loading its data', async () => {
    const args = '--appendonly no --key-load-delay 1000 --loading-process-events-interval-bytes 1024'.split(
      ' ',
    );
    const slow = await startRedis({ args });
    onTestFinished(() => slow.stop());
    const pool = poolOf(redisAdapter(slow.url));
    await borrow(pool, (db) => db.eval(`for i = 1, 1000 do redis.call('set', i, string.rep('x', 20)) end`));
    await slow.admin('SAVE');
    const restarted = slow.restart();
    await eventually(() => expect(pool.stat().connections).toBe(0));
    expect(await borrow(pool, (db) => db.dbSize())).toBe(1000);
    await restarted;
  });

  it('has no transactions, and says so', async () => {
    expect((await failureOf(() => poolWith({}).transaction(() => {}))).message).toMatch(/transaction/);
  });
});
