import { once } from 'node:events';
import mysql from 'mysql2';
import { expect, it, onTestFinished, vi } from 'vitest';
import { startTcpProxy } from '../../support/tcp-proxy.js';
import { useVirtualTime } from '../pg-pool/virtual-time.js';
import { calledBack, idOf, onBoth, one, ours, server, THOUSAND_ROWS } from './setup.js';

const single = (options?) => ours.open({ connectionLimit: 1, ...options });

export function lifetimes() {
  onBoth(
    'counting one that is being opened, and not its caller, until the pool is closed',
    async ({ openWithCallbacks }) => {
      const seen = [];
      for (const waitForConnections of [true, false]) {
        const pool = openWithCallbacks({ waitForConnections });
        const answered = calledBack((done) => pool.query('do 0', done));
        seen.push([pool._allConnections.length, pool._connectionQueue.length, pool._closed]);
        await answered;
        await pool.promise().end();
        seen.push(pool._closed);
      }
      return seen;
    },
    [[1, 0, false], true, [1, 0, false], true],
  );

  it('showing their counts, and not its config, when the pool is logged', async () => {
    const pool = single();
    await pool.query('do 0');
    const shown = { ...pool.pool };
    expect([JSON.stringify(shown._freeConnections), 'config' in shown]).toEqual(['{"length":1}', false]);
  });

  onBoth(
    'telling a lone listener of the borrow of pool.query, and none of a caller who is refused',
    async ({ open }) => {
      const heard = [];
      for (const event of ['acquire', 'release', 'enqueue']) {
        const pool = open({ connectionLimit: 1, queueLimit: 1 }).on(event, () => heard.push(event));
        await Promise.allSettled([1, 2, 3].map(() => pool.query('do 0')));
        await pool.end();
      }
      return heard;
    },
    ['acquire', 'release', 'enqueue'],
  );

  it("lending one only after the queries that a listener's callbacks go on to send", async () => {
    const pool = single().on('connection', (connection) =>
      connection.query('do 0', () => connection.query('do 0', () => connection.query('set @set_up = 1'))),
    );
    expect(await one(pool, 'select @set_up')).toBe(1);
  });

  it.each([
    ['that a listener has set up, after a rollback', true, (connection) => connection.beginTransaction()],
    [
      'that none has, after a changeUser',
      false,
      (connection) => connection.changeUser({ database: 'other' }),
    ],
  ])('keeping one %s', async (_, hasListener, use) => {
    const pool = single();
    if (hasListener) pool.on('connection', () => {});
    const connection = await pool.getConnection();
    await use(connection);
    connection.release();
    expect(await idOf(pool)).toBe(connection.threadId);
  });

  it('replacing one that its listener has ended', async () => {
    const pool = single();
    const [[connection], id] = await Promise.all([once(pool, 'connection'), idOf(pool)]);
    const closed = once(connection.stream, 'close');
    await calledBack((done) => connection.end(done));
    await closed;
    expect(await idOf(pool)).not.toBe(id);
  });

  it('cleaning one whose stream has no reader, though no caller waits', async () => {
    const { pool } = single();
    const [, connection] = await calledBack((done) => pool.getConnection(done));
    connection.query(THOUSAND_ROWS).once('result', () => connection.pause());
    await expect.poll(() => connection._paused, { interval: 5, timeout: 30_000 }).toBe(true);
    connection.release();
    const inUse = () => pool._allConnections.length - pool._freeConnections.length;
    await expect.poll(inUse, { interval: 5, timeout: 30_000 }).toBe(0);
  });

  it('with no queue, lending the first that has been cleaned', async () => {
    const proxy = await startTcpProxy(server.port);
    const pool = ours.open({ port: proxy.port, connectionLimit: 2, waitForConnections: false });
    onTestFinished(proxy.stop);
    const stuck = await pool.getConnection();
    await stuck.beginTransaction();
    proxy.silence();
    const sound = await pool.getConnection();
    await sound.beginTransaction();
    for (const connection of [stuck, sound]) connection.release();
    expect([await idOf(pool), pool.pool._allConnections.length]).toEqual([sound.threadId, 2]);
  });

  it('with no queue, opening another if the cleaning has closed one', async () => {
    const pool = single({ waitForConnections: false }).on('connection', () => {});
    const connection = await pool.getConnection();
    await connection.changeUser({ database: 'other' });
    connection.release();
    expect(await idOf(pool)).not.toBe(connection.threadId);
  });

  it.each(['release', 'destroy'])('taking an end() after a %s() for nothing', async (finish) => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const connection = await single().getConnection();
    connection[finish]();
    await connection.end();
    expect(warn).not.toHaveBeenCalled();
  });

  it('lifting the limit on listeners only for one that borrowers share', async () => {
    const pool = single();
    const limits = async () => {
      const connection = await pool.getConnection();
      const seen = [connection.getMaxListeners(), connection.connection.getMaxListeners()];
      connection.release();
      return seen;
    };
    expect([await limits(), await pool.transaction(limits)]).toEqual([
      [10, 10],
      [0, 0],
    ]);
  });

  onBoth(
    "giving another pool's back, if a getConnection that was replaced has lent that",
    async ({ openWithCallbacks, ending }) => {
      const other = ending(mysql.createPool({ ...server.options, database: 'other', connectionLimit: 1 }));
      const pool = Object.assign(openWithCallbacks(), { getConnection: other.getConnection.bind(other) });
      return [await one(pool.promise(), 'select database()'), await one(other.promise(), 'select 7')];
    },
    ['other', 7],
  );

  it('closing those beyond maxIdle a second after there came to be too many, each time', async () => {
    useVirtualTime();
    const pool = ours.open({ connectionLimit: 3, maxIdle: 1 });
    const borrow = (length) => Promise.all(Array.from({ length }, () => pool.getConnection()));
    const idleAfter = async (ms) => (
      await vi.advanceTimersByTimeAsync(ms),
      pool.pool._freeConnections.length
    );
    const seen = [];
    for (const connection of await borrow(3)) {
      connection.release();
      seen.push(await idleAfter(600));
    }
    for (const connection of await borrow(2)) connection.release();
    seen.push(await idleAfter(999), await idleAfter(1));
    expect(seen).toEqual([1, 2, 1, 2, 1]);
  });
}
