import { once } from 'node:events';
import { connect } from 'node:net';
import driver from 'mysql2';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers, one } from '../databases/mysql.js';
import { CAN_SEE_KEEPALIVE, secondsToProbe } from '../keepalive.js';
import {
  borrow,
  eventually,
  failureOf,
  poolOf,
  proxyTo,
  ROLLED_BACK,
  TIMED_OUT,
  UNKNOWN,
  useDatabase,
} from '../support.js';
import { giveKillsTime, openByHand, tap, turns } from './by-hand.js';

const { add, idOf, runSlowly } = mysql;
const LIMIT = { queryTimeoutMs: 200 };
const SLOW = 'do benchmark(1e12, sha2(rand(), 256))';
const CAN_PIPELINE = 'pipelining' in new driver.ConnectionConfig({});
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

describe.runIf(hasServer(mysql.program))(`mysql2Adapter on ${mysql.name}`, () => {
  const server = useDatabase(mysql);

  describe('queryTimeoutMs', () => {
    it.each([
      ['query', runSlowly],
      ['execute', (db) => db.execute(SLOW)],
      ['a prepared statement', async (db) => (await db.prepare(SLOW)).execute([])],
      ['a stream', (db) => db.connection.query(SLOW).stream().toArray()],
    ])('ends %s on the server, and keeps the connection for the query behind it', async (_, run) => {
      await borrow(poolOf(server.adapter(), LIMIT), async (db) => {
        const id = await idOf(db);
        const slow = failureOf(() => run(db));
        await eventually(async () =>
          expect(await Promise.race([slow, server.slowQueries()])).not.toEqual([]),
        );
        expect(await idOf(db)).toBe(id);
        expect(await slow).toMatchObject(TIMED_OUT);
        expect(await server.slowQueries()).toEqual([]);
      });
    });

    it('never hits the next query with a KILL that comes after its own query has ended', async () => {
      let opened = 0;
      // Every connection but the first, and so the one that kills, is slow to open.
      const stream = () => {
        const socket = connect(server.port, '127.0.0.1');
        if (opened++ > 0) socket.cork();
        setTimeout(() => socket.uncork(), 250);
        return socket;
      };
      await borrow(
        poolOf(mysql2Adapter({ ...server.options, stream }, { queryTimeoutMs: 400 })),
        async (db) => {
          const late = failureOf(() => db.query('do sleep(0.5)'));
          expect(await one(db, 'select sleep(0.25)')).toBe(0);
          expect(await late).toMatchObject(TIMED_OUT);
        },
      );
    });

    it('does not count the time that the reader of a stream takes', async () => {
      await borrow(poolOf(server.adapter(), LIMIT), async (db) => {
        let count = 0;
        for await (const row of db.connection.query(numbers(1000)).stream())
          if (row && ++count === 1) await pause(450);
        expect(count).toBe(1000);
      });
    });

    it.runIf(CAN_PIPELINE)('closes a connection that pipelines, and ends its thread', async () => {
      const pool = poolOf(mysql2Adapter({ ...server.options, pipelining: 4 }), LIMIT);
      const id = await borrow(pool, idOf);
      await expect(borrow(pool, runSlowly)).rejects.toMatchObject(TIMED_OUT);
      expect(await borrow(pool, idOf)).not.toBe(id);
      await eventually(async () => expect(await server.slowQueries()).toEqual([]));
    });

    it.each([
      ['cannot be opened twice', () => ({ stream: connect(server.port, '127.0.0.1') })],
      ['cannot be opened again', (proxy) => ({ port: proxy.port })],
    ])('closes a connection whose query goes on, and whose way to the server %s', async (_, optionsOf) => {
      const proxy = await proxyTo(server.port);
      const pool = poolOf(mysql2Adapter({ ...server.options, ...optionsOf(proxy) }), LIMIT);
      const lease = await pool.checkout();
      const closed = new Promise((resolve) => pool.on('close', resolve));
      proxy.stopAnswering();
      await expect(lease.connection.query('do sleep(5)')).rejects.toMatchObject(TIMED_OUT);
      await expect(idOf(lease.connection)).rejects.toThrow();
      proxy.answer();
      await closed;
    });

    it('gives a stream its time for each row', async () => {
      const rows = `select sleep(0.09), repeat('x', 20000) from (${numbers(4)}) n`;
      await borrow(poolOf(server.adapter(), LIMIT), async (db) => {
        expect(await db.connection.query(rows).stream().toArray()).toHaveLength(4);
      });
    });

    it('has nobody to tell of a query that nobody listens to, and ends it all the same', async () => {
      await borrow(poolOf(server.adapter(), LIMIT), async (db) => {
        const ended = once(
          db.connection.query(SLOW).once('error', () => {}),
          'end',
        ).catch((error) => error);
        db.connection.query(SLOW);
        expect([await one(db, 'select 7'), await ended]).toMatchObject([7, TIMED_OUT]);
      });
    });

    it('does not bind a connection that was removed from the pool', async () => {
      const pool = poolOf(server.adapter(), { queryTimeoutMs: 50 });
      const own = pool.remove(await pool.checkout());
      onTestFinished(() => own.end());
      expect(await one(own, 'select sleep(0.1)')).toBe(0);
      for (const name of ['addCommand', 'handlePacket'])
        expect(Object.hasOwn(own.connection, name)).toBe(false);
    });

    describe('on a connection that is removed while its KILL is on its way', () => {
      /** The query ends by itself after it has timed out, and before the KILL can be sent. */
      async function removed(hinder) {
        const proxy = await proxyTo(server.port);
        const pool = poolOf(mysql2Adapter(proxy.reroute(server.url)), LIMIT);
        const lease = await pool.checkout();
        hinder(proxy);
        expect(await failureOf(() => lease.connection.query('do sleep(0.3)'))).toMatchObject(TIMED_OUT);
        const own = pool.remove(lease);
        onTestFinished(() => own.destroy());
        return own;
      }

      it("does not hit the new owner's query", async () => {
        const own = await removed((proxy) => proxy.delayNew(400));
        expect(await one(own, 'select sleep(0.6)')).toBe(0);
        expect(Object.hasOwn(own.connection, 'handlePacket')).toBe(false);
      });

      it('closes it, if the KILL is never acknowledged', async () => {
        const own = await removed((proxy) => proxy.stopAnswering());
        own.on('error', () => {});
        expect(await failureOf(() => own.query('select 1'))).toMatchObject({ fatal: true });
      });
    });

    it('rolls back a transaction that caught a timeout, but not the one around it', async () => {
      const pool = poolOf(server.adapter(), LIMIT);
      const careless = async (db) => (await add(db, 'inner'), failureOf(() => runSlowly(db)));
      await expect(pool.transaction(careless)).rejects.toMatchObject(ROLLED_BACK);
      await pool.transaction(async (db) => {
        await add(db, 'outer');
        await expect(pool.transaction(careless)).rejects.toMatchObject(ROLLED_BACK);
      });
      expect(await server.stored()).toEqual(['outer']);
    });

    it('cannot know the outcome of a COMMIT on a silent socket, and replaces that connection', async () => {
      const proxy = await proxyTo(server.port);
      const pool = poolOf(mysql2Adapter(proxy.reroute(server.url)), LIMIT);
      const error = await failureOf(() =>
        pool.transaction(async (db) => (await add(db, 'a'), proxy.silence())),
      );
      expect(error).toMatchObject({ ...UNKNOWN, cause: TIMED_OUT });
      await borrow(pool, (db) => add(db, 'b'));
      expect(await server.stored()).toEqual(['b']);
    });
  });

  describe('queryTimeoutMs, in virtual time', () => {
    const [LIMIT_MS, ANSWER_MS] = [5000, 2000];
    const pass = (ms) => (vi.advanceTimersByTime(ms), turns());

    async function open(options, queryTimeoutMs = LIMIT_MS) {
      giveKillsTime();
      const opened = await openByHand(mysql2Adapter({ ...server.options, ...options }), { queryTimeoutMs });
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
      return { ...opened, core: opened.db.connection };
    }
    /** Sends a query that does not get out, and lets its time run out. */
    async function timeOut(db) {
      db.connection.stream.cork();
      const failed = failureOf(() => db.query('do 0'));
      await pass(LIMIT_MS);
      expect(await failed).toMatchObject(TIMED_OUT);
      return failed;
    }

    it("calls a callback once, and keeps the server's late answer from it", async () => {
      const [{ db, core, broken }, callback] = [await open(), vi.fn()];
      core.stream.cork();
      core.query('select 1', callback);
      await pass(LIMIT_MS);
      core.stream.uncork();
      await db.ping();
      expect([callback.mock.calls, broken.mock.calls]).toMatchObject([[[TIMED_OUT]], []]);
      expect(vi.getTimerCount()).toBe(0);
    });

    it("does not call a callback again that has heard of the driver's own timeout", async () => {
      const [{ db, core }, callback] = [await open(), vi.fn()];
      core.stream.cork();
      core.query({ sql: 'select 1', timeout: 1 }, callback);
      await pass(1);
      await turns(() => callback.mock.calls.length > 0);
      await pass(LIMIT_MS);
      core.stream.uncork();
      await db.ping();
      expect(callback.mock.calls).toMatchObject([[{ code: 'PROTOCOL_SEQUENCE_TIMEOUT' }]]);
    });

    it('tells the listeners of a query its error and its end, and none of its late rows', async () => {
      const [{ db, core }, heard] = [await open({ stream: connect(server.port, '127.0.0.1') }), []];
      core.stream.cork();
      const query = core.query('select 1');
      for (const event of ['fields', 'result', 'error', 'end']) query.on(event, () => heard.push(event));
      await pass(LIMIT_MS);
      core.stream.uncork();
      await db.ping();
      expect(heard).toEqual(['error', 'end']);
    });

    it('gives a connection up whose query cannot be killed, two seconds later', async () => {
      const { db, broken } = await open({ stream: connect(server.port, '127.0.0.1') });
      const error = await timeOut(db);
      await pass(ANSWER_MS - 1);
      expect(broken).not.toHaveBeenCalled();
      await pass(1);
      expect(broken.mock.calls).toEqual([[error]]);
    });

    it('gives a connection up that is still silent two seconds after its KILL', async () => {
      const { stream, sockets } = tap(server.port);
      const { db, broken } = await open({ stream });
      const error = await timeOut(db);
      await turns(() => sockets[1].closed);
      expect(broken).not.toHaveBeenCalled();
      await pass(ANSWER_MS);
      expect(broken.mock.calls).toEqual([[error]]);
    });

    it.each([
      ['five have led to other servers', (text) => text.replace("CONCAT_WS(' '", "CONCAT_WS('-'"), 5],
      ['two logins have failed', (text) => text.replace('app\0', 'ppa\0'), 2],
    ])('gives a connection up at once when, of those that were to kill, %s', async (_, edit, tries) => {
      const { stream, sent } = tap(server.port, (text, __, place) => (place > 0 ? edit(text) : text));
      const { db, broken } = await open({ stream });
      const error = await timeOut(db);
      await turns(() => broken.mock.calls.length > 0 || sent.length > tries + 1);
      expect([broken.mock.calls, sent.length - 1]).toEqual([[[error]], tries]);
      expect(sent.join()).not.toContain('KILL');
    });

    it('gives a paused connection up at once, as no answer would be read', async () => {
      const { stream, sockets } = tap(server.port);
      const { db, broken } = await open({ stream });
      const failed = failureOf(() => db.query('do 0'));
      db.pause();
      await pass(LIMIT_MS);
      expect([broken.mock.calls, sockets.length]).toMatchObject([[[TIMED_OUT]], 1]);
      expect(await failed).toMatchObject(TIMED_OUT);
    });

    it('leaves no timer once the socket has closed during a query', async () => {
      const { db, core } = await open();
      const failed = failureOf(() => db.query('do 0'));
      core.stream.destroy();
      await failed;
      await turns();
      expect(vi.getTimerCount()).toBe(0);
    });

    it('leaves no timer once the socket has closed during a KILL', async () => {
      const { stream, sockets } = tap(server.port, (text) => {
        if (text.includes('KILL QUERY')) sockets[0].destroy();
        return text;
      });
      const { db, core } = await open({ stream });
      const id = core.threadId;
      onTestFinished(() => server.kill(id).catch(() => {}));
      void db.query(SLOW).catch(() => {});
      await pass(LIMIT_MS);
      await turns(() => sockets[1].closed);
      expect(vi.getTimerCount()).toBe(0);
    });

    it("leaves no timer or listener on a connection that is handed over, and keeps a tracer's patch", async () => {
      const plain = await open({}, Infinity);
      const { adapter, db, core } = await open();
      const { addCommand } = core;
      const traced = (core.addCommand = (command) => addCommand(command));
      const answered = db.query('do 0');
      adapter.detach(db);
      plain.adapter.detach(plain.db);
      expect([vi.getTimerCount(), core.addCommand]).toEqual([0, traced]);
      expect(core.stream.listenerCount('close')).toBe(plain.core.stream.listenerCount('close'));
      await answered;
    });

    it('sets no timer where there is no limit', async () => {
      const answered = (await open({}, Infinity)).db.query('do 0');
      expect(vi.getTimerCount()).toBe(0);
      await answered;
    });

    it('passes on the error with which a server ends an idle session', async () => {
      const { core, broken } = await open();
      const payload = Buffer.from('\xff\xbf\x0f#HY000Idle for too long', 'latin1');
      core.stream.emit('data', Buffer.concat([Buffer.from([payload.length, 0, 0, 0]), payload]));
      expect(broken.mock.calls[0][0].message).toContain('Idle for too long');
    });
  });

  it('shows a query as it was written, before the driver put the values in', async () => {
    const pool = poolOf(server.adapter());
    await pool.transaction(async (db) => {
      await failureOf(() => db.query('update items set ? where name = ?', [{ secret: null }, "O'Brien"]));
      await db.ping();
      expect(pool.connections()[0].statement).toBe('update items set ? where name = ?');
    });
  });

  it.runIf(CAN_SEE_KEEPALIVE).each([
    ['within a minute', {}, (seconds) => seconds > 10 && seconds <= 60],
    ['when the user says', { keepAliveInitialDelay: 300_000 }, (seconds) => seconds > 200 && seconds <= 300],
    ['never if the user says so', { enableKeepAlive: false }, (seconds) => seconds === undefined],
  ])('has TCP probe a silent socket %s', async (_, options, isRight) => {
    const { port } = await proxyTo(server.port);
    await poolOf(mysql2Adapter({ ...server.options, port, ...options })).ready();
    await eventually(() => expect(secondsToProbe(port).map(isRight)).toEqual([true]));
  });
});
