import { once } from 'node:events';
import { createRequire } from 'node:module';
import { connect, createServer } from 'node:net';
import { BasicClientSideCache, createClient, RESP_TYPES } from 'redis';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { startRedis } from '../../support/redis.js';
import { hasServer } from '../../support/server-process.js';
import { redis } from '../databases/redis.js';
import { borrow, eventually, failureOf, poolOf, useDatabase } from '../support.js';

const raw =
  (...lines) =>
  async (db) => {
    for (const line of lines) await db.sendCommand(line.split(' ')).catch(() => {});
  };
const failWith = (db, text) => failureOf(() => db.eval(`return { err = "${text}" }`));
// Version 5 sends HELLO for any RESP that is given.
const OLD_RESP = createRequire(import.meta.url)('redis/package.json').version.startsWith('5.')
  ? undefined
  : 2;
const AUTO = { resetSession: 'auto' };

async function listening(onSocket) {
  const front = createServer((socket) => onSocket(socket.on('error', () => {})));
  await once(front.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void front.close());
  return front.address().port;
}

describe.runIf(hasServer('redis-server'))('a connection of redisAdapter', () => {
  const server = useDatabase(redis);

  /** Connects as a pool does. */
  async function open({ options = {}, settings = {}, onConnect = raw(), link: more = {} } = {}) {
    const adapter = redisAdapter({ url: server.url, RESP: 3, ...options }, settings);
    const link = { broken: vi.fn(), report: vi.fn(), verifySiblings: vi.fn(), ...more };
    const db = await adapter.connect({ ...link, signal: new AbortController().signal });
    onTestFinished(() => adapter.disconnect(db));
    await onConnect(db);
    adapter.established(db);
    return { adapter, db, link, isDirty: () => adapter.isDirty(db), reset: () => adapter.reset(db) };
  }

  async function sentBy(work) {
    await server.admin('CONFIG', 'RESETSTAT');
    await work();
    const stats = [...String(await server.admin('INFO', 'commandstats')).matchAll(/cmdstat_([a-z]+)/g)];
    return stats.map(([, name]) => name).filter((name) => name !== 'config');
  }

  function withdraw(db, line) {
    const controller = new AbortController();
    const reply = db.sendCommand(line.split(' '), { abortSignal: controller.signal });
    controller.abort();
    return failureOf(() => reply);
  }

  describe('that is cleaned', () => {
    it.each([
      ['MULTI', raw('MULTI'), 'discard'],
      ['WATCH', raw('WATCH a'), 'unwatch'],
      ['watch() and a raw UNWATCH', async (db) => (await db.watch('a'), raw('UNWATCH')(db)), 'unwatch'],
      ['SELECT', raw('SELECT 3'), 'select'],
      ['a SELECT back that was discarded', raw('SELECT 3', 'MULTI', 'SELECT 0', 'DISCARD'), 'select'],
    ])('after %s is sent only what undoes it', async (_, leave, command) => {
      const { db, isDirty, reset } = await open();
      await leave(db);
      expect(isDirty()).toBe(true);
      expect(await sentBy(async () => expect(await reset()).toBe('session-kept'))).toEqual([command]);
      expect(isDirty()).toBe(false);
    });

    it.each([
      ['WATCH and UNWATCH', raw('WATCH a', 'UNWATCH')],
      ['a stray UNWATCH', raw('UNWATCH')],
      ['a SELECT that was refused', raw('SELECT 99')],
      ['a MULTI that was refused', raw('MULTI now')],
      ['tracking, with no cache', raw('CLIENT TRACKING ON')],
      ['a read that was withdrawn', (db) => withdraw(db, 'GET a')],
    ])('needs nothing after %s', async (_, use) => {
      const { db, isDirty } = await open();
      await use(db);
      expect(isDirty()).toBe(false);
    });

    it.each([
      ['a SELECT that the driver gave up', (db) => withdraw(db, 'SELECT 3')],
      ['a login', raw('AUTH app app-secret', 'SELECT 0')],
      ['MONITOR', (db) => db.monitor(() => {})],
      ['its end', (db) => db.destroy()],
    ])('is beyond that after %s', async (_, leave) => {
      const { db, isDirty, reset } = await open();
      await leave(db);
      expect([isDirty(), await reset()]).toEqual([true, false]);
    });

    it("is beyond that once onConnect's subscription has been ended", async () => {
      const { db, isDirty, reset } = await open({ onConnect: (db) => db.subscribe('news', () => {}) });
      expect(isDirty()).toBe(false);
      await db.unsubscribe('news');
      expect([isDirty(), await reset()]).toEqual([true, false]);
    });

    it('is beyond that if a command stays unanswered', async () => {
      const { db, isDirty, reset } = await open();
      await server.admin('CLIENT', 'PAUSE', 30_000, 'WRITE');
      onTestFinished(() => server.admin('CLIENT', 'UNPAUSE'));
      db.set('a', '1').catch(() => {});
      expect([isDirty(), await reset()]).toEqual([true, false]);
    });
  });

  describe('that is wiped', () => {
    it.each([
      ['CLIENT SETNAME mine', true],
      ['CLIENT TRACKING ON', true],
      ['CLIENT NO-EVICT ON', false],
    ])('after %s is kept: %s', async (line, isKept) => {
      const { db, isDirty, reset } = await open({ settings: AUTO });
      await raw(line, 'SELECT 0')(db);
      expect([isDirty(), await reset()]).toEqual([true, isKept]);
    });

    it('is clean afterwards, whatever was open, until it is used again', async () => {
      const onConnect = raw('CLIENT NO-EVICT OFF', 'AUTH app app-secret');
      const { adapter, db, isDirty, reset } = await open({ settings: { resetSession: true }, onConnect });
      expect(isDirty()).toBe(false);
      await raw('SELECT 3', 'WATCH a', 'MULTI')(db);
      expect(await sentBy(async () => expect(await reset()).toBe(true))).not.toContain('select');
      adapter.established(db);
      expect(isDirty()).toBe(false);
      await db.get('a');
      expect(isDirty()).toBe(true);
    });
  });

  describe('with a cache', () => {
    async function cached(onConnect?) {
      const cache = new BasicClientSideCache();
      await server.admin('SET', 'key', 'in 0');
      const opened = await open({ options: { clientSideCache: cache }, onConnect });
      await opened.db.get('key');
      return { ...opened, cache };
    }

    it('reads it while a command blocks', async () => {
      const { db } = await cached();
      db.blPop('nothing', 0).catch(() => {});
      expect(await db.get('key')).toBe('in 0');
    });

    it('does not read it behind a SELECT that is on its way, and still has replies shaped', async () => {
      const { db } = await cached();
      expect(await Promise.all([db.select(3), db.get('key')])).toMatchObject({ 1: null });
      await redis.add(db, 'a');
      expect(await db.zRangeWithScores('items', 0, -1)).toEqual([{ value: 'a', score: 0 }]);
    });

    it.each([
      ['a login', raw('AUTH app app-secret')],
      ['a demotion', (db) => failWith(db, "READONLY You can't write")],
    ])('does not read it after %s', async (_, use) => {
      const { db, cache } = await cached();
      await use(db);
      expect([await db.get('key'), cache.stats().hitCount]).toEqual(['in 0', 0]);
    });

    it('is given up after a change of tracking that gets past the driver', async () => {
      const { db, isDirty, reset } = await cached();
      // Newer versions refuse this before it is queued. The ping has the queue written out.
      await Promise.all([db._getQueue().addCommand(['CLIENT', 'TRACKING', 'OFF']), db.ping()]);
      expect([isDirty(), await reset()]).toEqual([true, false]);
    });

    it('lets onConnect set tracking up, and a borrower change other things', async () => {
      const { db, isDirty } = await cached(raw('CLIENT TRACKING ON'));
      await raw('SELECT 0')(db);
      expect(isDirty()).toBe(false);
    });

    it('shares it with other connections, and with a client of no pool', async () => {
      const { cache } = await cached();
      const { handleCache } = cache;
      await open({ options: { clientSideCache: cache } });
      expect(cache.handleCache).toBe(handleCache);
      const own = await createClient({ url: server.url, RESP: 3, clientSideCache: cache }).connect();
      onTestFinished(() => own.destroy());
      await own.get('key');
      expect(await sentBy(() => own.get('key'))).toEqual([]);
    });
  });

  describe('tells its pool', () => {
    it.each([
      ["READONLY You can't write against a read only replica.", true],
      ['UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)', true],
      ['UNBLOCKED client unblocked via CLIENT UNBLOCK', false],
      ['ERR no such job: UNBLOCKED as instance state changed', false],
    ])('once that %j is a demotion: %s', async (text, isDemotion) => {
      const { db, link, isDirty } = await open();
      await failWith(db, text);
      await failWith(db, text);
      expect([isDirty(), link.verifySiblings.mock.calls.length]).toEqual([isDemotion, Number(isDemotion)]);
    });

    it.each([
      ['it never knew the server as a primary', { options: { disableClientInfo: true } }],
      ['the pool does not listen', { link: { report: undefined, verifySiblings: undefined } }],
    ])('nothing of a demotion if %s', async (_, how) => {
      const { db, link, isDirty } = await open(how);
      await failWith(db, "READONLY You can't write");
      expect([isDirty(), link.verifySiblings?.mock.calls ?? []]).toEqual([true, []]);
    });

    it("nothing of an error that is not the server's", async () => {
      const { db, link } = await open();
      link.report.mockClear();
      await withdraw(db, 'GET a');
      expect(link.report).not.toHaveBeenCalled();
    });

    it('that it was closed, and fails a ping then', async () => {
      const { adapter, db, link } = await open();
      db.destroy();
      expect(link.broken.mock.calls).toEqual([[new Error('The client was closed.')]]);
      await expect(adapter.ping(db)).rejects.toThrow('closed');
    });

    it('of commands that the driver queues in its own way', async () => {
      const { adapter, db } = await open();
      const shown = [];
      for (const call of ['subscribe', 'unsubscribe', 'reset']) {
        const reply = db[call]('news', call === 'subscribe' ? () => {} : undefined);
        shown.push(adapter.activity(db).statement);
        await reply;
      }
      expect(shown).toEqual(['SUBSCRIBE', 'UNSUBSCRIBE', 'RESET']);
    });

    it('nothing once it has been handed over', async () => {
      const { adapter, db, link } = await open();
      adapter.detach(db);
      link.report.mockClear();
      await failWith(db, 'ERR mine');
      expect(link.report).not.toHaveBeenCalled();
      expect(adapter.fenceRules.reachesSocket(db)).toBe(false);
    });
  });

  it('keeps the process alive only while it is referenced', async () => {
    const { adapter, db } = await open();
    const sockets = () => process.getActiveResourcesInfo().filter((name) => name === 'TCPSocketWrap').length;
    const before = sockets();
    expect([(adapter.unref(db), sockets()), (adapter.ref(db), sockets())]).toEqual([before - 1, before]);
  });

  it("has the driver's own recovery off, and passes the user's options on to a duplicate", async () => {
    const { db } = await open();
    expect(db.options).toMatchObject({ disableOfflineQueue: true, maintNotifications: 'disabled' });
    expect(Object.keys(db.options.socket).filter((key) => ['signal', 'socket'].includes(key))).toEqual([]);
    expect(db.duplicate({ name: 'mine' }).options.name).toBe('mine');
  });

  it("reads the server's table of commands whatever the mapping of types", async () => {
    const typeMapping = { [RESP_TYPES.BLOB_STRING]: Buffer, [RESP_TYPES.SIMPLE_STRING]: Buffer };
    const adapter = redisAdapter({ url: server.url, commandOptions: { typeMapping } });
    const help = await borrow(poolOf(adapter, { replica: true }), (db) => db.sendCommand(['XGROUP', 'HELP']));
    expect(String(help[0])).toContain('XGROUP');
  });

  it('asks for the role in a ping only if it was made to a primary', async () => {
    const { adapter, db } = await open({ options: { disableClientInfo: true } });
    expect(await sentBy(() => adapter.ping(db))).toEqual(['ping']);
  });

  it('passes on an error that the server sends unasked', async () => {
    let near;
    const port = await listening((socket) => {
      const far = connect(server.port, '127.0.0.1').on('error', () => {});
      (near = socket).on('close', () => far.destroy());
      socket.pipe(far).pipe(socket);
    });
    const { db } = await open({ options: { url: `redis://app:app-secret@127.0.0.1:${port}` } });
    const errors = [];
    db.on('error', ({ message }) => errors.push(message));
    near.write('-ERR going away\r\n');
    await eventually(() => expect(errors[0]).toBe('ERR going away'));
  });

  it("fails with the server's own word if it is hung up on as it connects", async () => {
    const port = await listening((socket) =>
      socket.once('data', (sent) =>
        socket.end(`${'+OK\r\n'.repeat(String(sent).split('*').length - 1)}-ERR full\r\n`),
      ),
    );
    const options = { url: `redis://:secret@127.0.0.1:${port}`, RESP: OLD_RESP, disableClientInfo: true };
    await expect(open({ options })).rejects.toThrow('ERR full');
  });

  it('is refused by name if the driver cannot read its options', async () => {
    for (const options of [{ socket: { tls: true } }, { url: 'unix://a:%zz@/no.sock' }])
      await expect(open({ options })).rejects.toThrow(/^redisAdapter: /);
  });

  it('makes do without HELLO and CLIENT, and names the fix for a login that the server lacks', async () => {
    const old = await startRedis({
      args: ['HELLO', 'CLIENT'].flatMap((name) => ['--rename-command', name, '']),
    });
    onTestFinished(() => old.stop());
    const { adapter, db } = await open({ options: { url: old.url, RESP: OLD_RESP } });
    expect([await adapter.ping(db), adapter.activity(db).serverId]).toEqual([true, undefined]);
    await expect(open({ options: { url: old.url } })).rejects.toThrow(
      'redisAdapter: this server has no HELLO command. Use the older protocol: pass { url, RESP: 2 }, or with ' +
        'version 5 of the redis package leave RESP out.',
    );
    const port = await listening((socket) =>
      socket.once('data', () =>
        socket.end("-ERR unknown command 'AUTH', with args beginning with: 'secret'\r\n"),
      ),
    );
    const options = { url: `redis://:secret@127.0.0.1:${port}`, RESP: OLD_RESP, disableClientInfo: true };
    await expect(open({ options })).rejects.toThrow(
      'redisAdapter: this server has no AUTH command. Leave out the password.',
    );
  });
});
