import { once } from 'node:events';
import { connect } from 'node:net';
import driver from 'mysql2';
import { describe, expect, it, onTestFinished } from 'vitest';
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
