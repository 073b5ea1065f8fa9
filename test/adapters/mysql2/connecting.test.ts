import { once } from 'node:events';
import { connect, Socket } from 'node:net';
import { Duplex } from 'node:stream';
import driver from 'mysql2/promise';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, one } from '../databases/mysql.js';
import { borrow, eventually, failureOf, poolOf, proxyTo, takeFrom, useDatabase } from '../support.js';
import { giveKillsTime, openByHand, tap, turns } from './by-hand.js';

const { add, idOf, getSetting, setSetting, runSlowly, userOf } = mysql;
const [QUIT, PING] = ['\x01\0\0\0\x01', '\x01\0\0\0\x0e'];
const BROKEN_PIPE = Object.assign(new Error('write EPIPE'), { code: 'EPIPE' });
/** The real server then refuses the statement, as one would that lacks the feature. */
const misspelling = (words) => (text) => text.replace(words, `x${words.slice(1)}`);

describe.runIf(hasServer(mysql.program))(`a connection to ${mysql.name}`, () => {
  const server = useDatabase(mysql);
  const adapterWith = (options?, settings?) => mysql2Adapter({ ...server.options, ...options }, settings);
  const open = (options?) => openByHand(adapterWith(options));
  const optionsLacking = (words) => ({ stream: tap(server.port, misspelling(words)).stream });

  describe('as it opens', () => {
    it('has a socket that sends without delay and reads into one buffer', async () => {
      const spies = ['connect', 'setNoDelay'].map((name) => vi.spyOn(Socket.prototype, name));
      onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));
      for (const source of [server.options, server.url]) {
        await openByHand(mysql2Adapter(source));
        const [dialled, delays] = spies.map((spy) => spy.mock.calls.splice(0));
        expect(dialled.flat(2)[0].onread.buffer).toBeInstanceOf(Buffer);
        expect(delays).toEqual([[true]]);
      }
    });

    it("writes without callbacks, unless the socket is the user's own", async () => {
      const countOfArguments = async (options?) => {
        const { db } = await open(options);
        const write = vi.spyOn(db.connection.stream, 'write');
        await db.query('do 0');
        return write.mock.calls.map((call) => call.length);
      };
      expect(await countOfArguments()).toEqual([1]);
      expect(await countOfArguments({ stream: () => connect(server.port, '127.0.0.1') })).toEqual([2]);
    });

    it.each([
      ['has been destroyed', (socket) => socket.destroy(), 'ERR_STREAM_DESTROYED'],
      ['has been ended', (socket) => socket.end(), 'ERR_STREAM_WRITE_AFTER_END'],
      ['fails the write', (socket) => (socket._write = (_, __, done) => done(BROKEN_PIPE)), 'EPIPE'],
    ])('fails a query as mysql2 does if its socket %s', async (_, spoil, code) => {
      const plain = await driver.createConnection(server.options);
      onTestFinished(() => plain.destroy());
      for (const db of [plain.on('error', () => {}), (await open()).db]) {
        spoil(db.connection.stream);
        expect(await failureOf(() => db.query('do 0'))).toMatchObject({ code });
      }
    });

    it('says when its socket is full, which pauses the upload of a file', async () => {
      const { db } = await open();
      const { stream } = db.connection;
      const paused = vi.fn();
      stream.on('pause', paused);
      await db.query('do 0');
      expect(paused).not.toHaveBeenCalled();
      stream.cork();
      const answered = db.query('do ?', ['x'.repeat(stream.writableHighWaterMark)]);
      expect(paused).toHaveBeenCalledOnce();
      stream.uncork();
      await answered;
    });

    it('goes to the host in the options, and not to the IPv6 address in the URL', async () => {
      const uri = server.url.replace('127.0.0.1', '[::1]');
      const { db } = await openByHand(mysql2Adapter({ uri, host: '127.0.0.1' }));
      expect(await userOf(db)).toBe('app');
    });

    it("tries the driver out only if it is the adapter's first, and reads no counters", async () => {
      const { stream, sent } = tap(server.port);
      const adapter = adapterWith({ stream });
      for (let count = 0; count < 2; count++) await openByHand(adapter);
      expect(sent.map((text) => text.includes(PING))).toEqual([true, false]);
      expect(sent.join()).not.toContain('SHOW');
    });

    it('closes its socket if the pool gives up on a silent server', async () => {
      const proxy = await proxyTo(server.port);
      proxy.stopAnswering();
      const controller = new AbortController();
      const adapter = adapterWith({ port: proxy.port, connectTimeout: 0 });
      const failed = failureOf(() => openByHand(adapter, { signal: controller.signal }));
      await eventually(() => expect(proxy.openSockets()).toBe(1));
      controller.abort();
      expect(await failed).toBe(controller.signal.reason);
      await eventually(() => expect(proxy.openSockets()).toBe(0));
    });

    it.each(['UUID_SHORT', 'session_track_state_change'])(
      "fails with the socket's error, if that breaks at the statement with %s",
      async (words) => {
        const cut = new Error('The cable was cut.');
        let isArmed = false;
        const { stream } = tap(server.port, (text, socket) => {
          if (isArmed && text.includes(words)) process.nextTick(() => socket.destroy(cut));
          return text;
        });
        const { adapter } = await open({ stream });
        isArmed = true;
        await expect(openByHand(adapter)).rejects.toBe(cut);
      },
    );

    it('is clean on a server that has no trackers', async () => {
      const { adapter } = await open(optionsLacking('session_track_state_change'));
      expect(adapter.isDirty((await openByHand(adapter)).db)).toBe(false);
    });

    it('names the adapter in what the driver or the adapter refuses', async () => {
      await expect(open({ charset: 'klingon' })).rejects.toThrow("mysql2Adapter: Unknown charset 'klingon'");
      expect(() => adapterWith({}, { resetSession: 'often' })).toThrow(/^mysql2Adapter\b/);
    });
  });

  describe('when it is wiped', () => {
    /** What the next borrower finds by `look`, and whether that is on the same connection. */
    async function afterWipe(options, look) {
      const pool = poolOf(adapterWith(options, { resetSession: true }));
      const id = await borrow(pool, idOf);
      return borrow(pool, async (db) => [await look(db), (await idOf(db)) === id]);
    }
    async function setInitConnect(sql) {
      await server.admin('set global init_connect = ?', [sql]);
      onTestFinished(() => server.admin(`set global init_connect = ''`));
    }

    it.each([[[]], [['-IGNORE_SPACE']]])('keeps the sql_mode of its login with flags %j', async (flags) => {
      const modeOf = (db) => one(db, 'select @@sql_mode');
      const { stream, sent } = tap(server.port);
      const atLogin = await modeOf((await open({ flags })).db);
      expect(await afterWipe({ flags, stream }, modeOf)).toEqual([atLogin, true]);
      expect(sent[0].includes('SET sql_mode')).toBe(mysql.name === 'MariaDB' && flags.length === 0);
    });

    it('is sent nothing about roles after mere reads', async () => {
      const { stream, sent } = tap(server.port);
      await afterWipe({ stream }, idOf);
      expect(sent[0]).not.toContain('ROLE');
    });

    it('is not asked about roles, nor whether it is read-only, on a server of another make', async () => {
      const { stream, sent } = tap(server.port, misspelling('UUID_SHORT'));
      const { adapter, db } = await openByHand(adapterWith({ stream }, { resetSession: true }));
      await setSetting(db, 7);
      expect(await adapter.reset(db)).toBe(true);
      await adapter.ping(db);
      expect(sent[0]).not.toMatch(/ROLE|SELECT @@read_only/);
    });

    it('still knows its database, and goes back there without another wipe', async () => {
      const pool = poolOf(adapterWith());
      await takeFrom(pool, idOf);
      await borrow(pool, async (db) => (await setSetting(db, 7), db.query('use other')));
      const look = async (db) => [await one(db, 'select database()'), await getSetting(db)];
      expect(await borrow(pool, look)).toEqual(['app', 7]);
    });

    it('runs an init_connect again that has a comment with a semicolon in it', async () => {
      await setInitConnect('# first; of all\nset @setting = 5');
      expect(await afterWipe({}, getSetting)).toEqual([5, true]);
    });

    it('is kept, and runs no init_connect, for an administrator', async () => {
      await setInitConnect('set @setting = 5');
      const root = { socketPath: server.socketPath, user: 'root', password: '' };
      expect(await afterWipe(root, getSetting)).toEqual([0, true]);
    });

    it('is replaced where the server does not say whether it ran init_connect', async () => {
      await setInitConnect('set @setting = 5');
      expect(await afterWipe(optionsLacking('SHOW SESSION'), getSetting)).toEqual([5, false]);
    });

    it('is replaced where init_connect would read otherwise under another sql_mode', async () => {
      await setInitConnect(String.raw`set @setting = length('it\'s!')`);
      expect(await afterWipe({}, getSetting)).toEqual([5, false]);
    });

    it('is replaced where init_connect ran more SETs than its text shows', async () => {
      await server.admin(`create function app.five() returns int no sql begin set @other = 1; return 5; end`);
      onTestFinished(() => server.admin('drop function app.five'));
      await setInitConnect('set @setting = app.five()');
      expect(await afterWipe({}, getSetting)).toEqual([5, false]);
    });

    it("does not take a commit in init_connect for a procedure's", async () => {
      await setInitConnect('commit');
      const work = async (db) => (await add(db, 'a'), db.query('call give_up()'));
      await expect(poolOf(adapterWith()).transaction(work)).rejects.toMatchObject({ sqlState: '45000' });
    });
  });

  describe('as it closes', () => {
    async function startSlowQuery(db) {
      const id = await idOf(db);
      onTestFinished(() => server.kill(id).catch(() => {}));
      void runSlowly(db).catch(() => {});
      await eventually(async () => expect(await server.slowQueries()).toContain(id));
      return id;
    }
    const isEnded = (id) => eventually(async () => expect(await server.slowQueries()).not.toContain(id));

    it('says goodbye if it is at rest', async () => {
      const { stream, sent } = tap(server.port);
      const { adapter, db } = await open({ stream });
      await adapter.disconnect(db);
      expect(sent.map((text) => text.endsWith(QUIT))).toEqual([true]);
    });

    it.each([
      ['is paused', (db) => db.pause()],
      ['awaits a pong', (db) => void db.ping().catch(() => {})],
      ['has been ended on our side', (db) => db.connection.stream.end()],
    ])('drops its socket at once, and kills nothing, if it %s', async (_, leave) => {
      const { stream, sent, sockets } = tap(server.port);
      const { adapter, db } = await open({ stream });
      leave(db);
      const closed = adapter.disconnect(db);
      await Promise.resolve();
      expect(sockets[0].destroyed).toBe(true);
      await closed;
      expect(sent.map((text) => text.endsWith(QUIT))).toEqual([false]);
    });

    it('ends a running query from another connection, which says goodbye', async () => {
      giveKillsTime();
      const { stream, sent } = tap(server.port);
      const { adapter, db } = await open({ stream });
      const id = await startSlowQuery(db);
      await adapter.disconnect(db);
      expect(sent.slice(1)).toEqual([expect.stringContaining(`KILL CONNECTION ${id}${QUIT}`)]);
    });

    it('ends a running query by the Unix socket that it came through', async () => {
      giveKillsTime();
      const { adapter, db } = await open({ socketPath: server.socketPath });
      const id = await startSlowQuery(db);
      await adapter.disconnect(db);
      await isEnded(id);
    });

    it('ends a running query as the user that a borrower has changed to', async () => {
      giveKillsTime();
      await server.addUser('visitor', 'visitor-secret');
      onTestFinished(() => server.admin('drop user visitor'));
      const { adapter, db } = await open({ port: (await proxyTo(server.port)).port });
      await db.changeUser({ user: 'visitor', password: 'visitor-secret' });
      const id = await startSlowQuery(db);
      await adapter.disconnect(db);
      await isEnded(id);
    });

    it("ends a running query at the address that it reached, with today's password", async () => {
      giveKillsTime();
      await server.addUser('mover', 'old-secret');
      onTestFinished(() => server.admin('drop user mover'));
      const [first, second] = [await proxyTo(server.port), await proxyTo(server.port)];
      let today = { user: 'mover', password: 'old-secret', port: first.port };
      const { adapter, db } = await openByHand(mysql2Adapter(() => ({ ...server.options, ...today })));
      const id = await startSlowQuery(db);
      today = { user: 'mover', password: 'new-secret', port: second.port };
      await server.admin(`alter user mover identified by 'new-secret'`);
      await server.logInOnce('mover', 'new-secret');
      await adapter.disconnect(db);
      await isEnded(id);
      expect(second.accepted()).toBe(0);
    });

    it('does not try again for a thread that has gone already', async () => {
      giveKillsTime();
      const proxy = await proxyTo(server.port);
      const source = vi.fn(() => ({ ...server.options, port: proxy.port }));
      const { adapter, db } = await openByHand(mysql2Adapter(source));
      const id = await idOf(db);
      proxy.silence();
      void runSlowly(db).catch(() => {});
      await server.kill(id);
      await eventually(async () => expect(await server.connectionIds()).not.toContain(id));
      await adapter.disconnect(db);
      expect([proxy.accepted(), source.mock.calls.length]).toEqual([2, 1]);
    });

    it.each([
      ['its stream cannot be opened twice', (stream) => stream()],
      ['the server does not say which it is', (stream) => stream],
    ])('fails a running query, and opens nothing to end it, where %s', async (why, given) => {
      const edit = why.includes('server') ? misspelling('UUID_SHORT') : undefined;
      const { stream, sockets } = tap(server.port, edit);
      const proxy = await proxyTo(server.port);
      const { adapter, db } = await open({ stream: given(stream), port: proxy.port });
      const failed = failureOf(() => db.query('do 0'));
      await adapter.disconnect(db);
      expect((await failed).message).toBe('The pool closed the connection with work in flight.');
      expect([sockets.length, proxy.accepted()]).toEqual([1, 0]);
    });
  });

  describe('and its socket', () => {
    it.each([
      ['is destroyed', (socket) => void socket.destroy()],
      ['is ended on our side', (socket) => void socket.end()],
      ["is ended on the server's side", (socket) => (socket.push(null), once(socket, 'end'))],
    ])('is not clean once that %s, though it has yet to close', async (_, end) => {
      const stream = connect({ port: server.port, host: '127.0.0.1', allowHalfOpen: true });
      const { adapter, db } = await open({ stream });
      const ended = end(stream);
      if (ended) await ended;
      expect(adapter.isDirty(db)).toBe(true);
    });

    it('holds the process only between ref and unref', async () => {
      const { adapter, db } = await open();
      await turns();
      const held = () => process.getActiveResourcesInfo().filter((name) => name === 'TCPSocketWrap').length;
      const before = held();
      const changes = ['unref', 'ref'].map((method) => (adapter[method](db), held() - before));
      expect(changes).toEqual([-1, 0]);
    });

    it('may be a stream that has no ref and unref', async () => {
      const socket = connect(server.port, '127.0.0.1');
      onTestFinished(() => void socket.destroy());
      const { adapter, db } = await open({ stream: Duplex.from({ readable: socket, writable: socket }) });
      adapter.unref(db);
      adapter.ref(db);
      expect(await userOf(db)).toBe('app');
    });
  });

  it('is asked once, and kept, if its server is writable again after it refused another a write', async () => {
    const { adapter, db } = await open();
    const refused = await openByHand(adapter);
    await server.setDemoted(true);
    onTestFinished(() => server.setDemoted(false));
    await expect(add(refused.db, 'a')).rejects.toThrow(/read.only/);
    await server.setDemoted(false);
    expect([adapter.isDirty(db), await adapter.reset(db), adapter.isDirty(db)]).toEqual([
      true,
      'session-kept',
      false,
    ]);
  });

  it("keeps the warnings of a borrower's last statement over a ping", async () => {
    const adapter = adapterWith();
    await borrow(poolOf(adapter), async (db) => {
      await db.query(`do cast('x' as signed)`);
      await adapter.ping(db);
      expect((await db.query('show warnings'))[0]).toMatchObject([{ Code: 1292 }]);
    });
  });
});
