import pg from 'pg';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { open, pidOf, server, useServer, valueOf } from './setup.js';
import { useVirtualTime } from './virtual-time.js';

useServer('create table notes (n int)');
beforeEach(() => useVirtualTime());

async function pass(ms) {
  const settle = async () => {
    for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
  };
  await settle();
  await vi.advanceTimersByTimeAsync(ms);
  await settle();
}

/** Releases a client whose insert waits for a lock. `finish` lifts that, and gives the number of rows written. */
async function releaseWhileWriting(pool) {
  const locker = new pg.Client(server.options);
  await locker.connect();
  onTestFinished(() => locker.end());
  await locker.query('begin; lock notes');
  const client = await pool.connect();
  const pid = await pidOf(client);
  const written = client.query('insert into notes values (1)').then(
    ({ rowCount }) => rowCount,
    () => 0,
  );
  client.release();
  const isRunning = () => pool.leasehold.connections().some(({ state }) => state === 'resetting');
  return { pid, written, isRunning, finish: () => locker.query('commit').then(() => written) };
}

describe('a query that is running at release', () => {
  it.each([
    ['a caller begins to wait', (pool) => pidOf(pool)],
    ['the pool is ended', (pool) => pool.end()],
    ['the pool is told to disconnect', (pool) => pool.leasehold.disconnect()],
  ])('has half a second from when %s', async (_, want) => {
    const pool = open({ max: 1 });
    const { isRunning, written } = await releaseWhileWriting(pool);
    await pass(2300);
    const wanted = want(pool);
    await pass(499);
    expect(isRunning()).toBe(true);
    await pass(1);
    expect(isRunning()).toBe(false);
    expect(await written).toBe(0);
    await wanted;
  });

  it('hands its connection to the waiter if it ends within that time', async () => {
    const pool = open({ max: 1 });
    const { pid, finish } = await releaseWhileWriting(pool);
    const waiter = pidOf(pool);
    await pass(499);
    expect([await finish(), await waiter]).toEqual([1, pid]);
  });

  it('goes on while each waiter is served by another client within that time', async () => {
    const pool = open({ max: 2 });
    let held = await pool.connect();
    const { finish } = await releaseWhileWriting(pool);
    for (let round = 0; round < 3; round++) {
      const waiter = pool.connect();
      await pass(400);
      held.release();
      held = await waiter;
    }
    await pass(2000);
    expect(await finish()).toBe(1);
    held.release();
  });

  describe.each([[{ leasehold: { maxWaiting: 0 } }], [{ connectionTimeoutMillis: 1000 }]])(
    'where callers cannot wait for it, given %j,',
    (options) => {
      it('is given up though nobody waits', async () => {
        const { isRunning, written } = await releaseWhileWriting(open(options));
        await pass(500);
        expect(isRunning()).toBe(false);
        expect(await written).toBe(0);
      });

      it('still has half a second', async () => {
        const { finish } = await releaseWhileWriting(open(options));
        await pass(499);
        expect(await finish()).toBe(1);
      });
    },
  );

  it('goes on where callers can wait for over a second', async () => {
    const { finish } = await releaseWhileWriting(open({ connectionTimeoutMillis: 1001 }));
    for (let round = 0; round < 3; round++) await pass(1000);
    expect(await finish()).toBe(1);
  });

  it("does not have another caller's pool.query blamed for a transaction on a client that a test holds", async () => {
    const pool = open();
    const client = await pool.connect();
    const { finish } = await releaseWhileWriting(pool);
    const { release } = client;
    pool.connect = async () => Object.assign(client, { release() {} });
    await pool.query('begin');
    expect(await valueOf(pool, 'select now() < statement_timestamp()')).toBe(true);
    release();
    await finish();
  });
});

it('a query that runs out of time fails before its connection has been cleaned', async () => {
  vi.useRealTimers();
  const pool = open();
  await expect(pool.query({ text: 'select pg_sleep(600)', query_timeout: 20 })).rejects.toThrow('timeout');
  expect(pool.leasehold.connections()).toMatchObject([{ state: 'resetting' }]);
});

it('no timer is left once the pool has ended', async () => {
  const pool = open();
  const client = await pool.connect();
  await client.query('begin');
  client.release();
  await pool.query('select 1');
  await pool.end();
  expect(vi.getTimerCount()).toBe(0);
});
