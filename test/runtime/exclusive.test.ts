import { describe, expect, test, vi } from 'vitest';
import {
  createOwner,
  ExclusiveConnectionTimeoutError,
  PoolClosedError,
  runAsOwner,
} from '../../src/index.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();

describe('exclusive operations', () => {
  test('collect every connection ahead of the waiters, open nothing meanwhile, and then serve them', async () => {
    const { pool, server } = setUp();
    await fill(pool, 2);
    const held = await pool.checkout();
    const done = watch(pool.disconnect());
    const waiter = watch(pool.checkout());
    await advance(100);
    expect([done.state, waiter.state, server.calls.connect]).toEqual(['pending', 'pending', 2]);
    held.release();
    await advance(0);
    expect([done.state, waiter.value.connection.id, server.open]).toEqual(['resolved', 3, [3]]);
  });

  test.each([
    [100, 200],
    [0, 10_000],
    [Infinity, 10_000],
  ])('with checkoutTimeoutMs %d give everything back after %d ms', async (checkoutTimeoutMs, limitMs) => {
    const { pool, server } = setUp({ checkoutTimeoutMs });
    await fill(pool, 2);
    const held = await pool.checkout();
    const done = watch(pool.disconnect());
    await advance(limitMs - 1);
    const waiter = watch(pool.checkout({ timeoutMs: 50 }));
    expect(done.state).toBe('pending');
    await advance(1);
    expect(done.error).toBeInstanceOf(ExclusiveConnectionTimeoutError);
    expect(done.error.message).toMatch(/connection 2 for .* force: true/);
    expect([held.connection.id, waiter.value.connection.id, server.open]).toEqual([2, 1, [1, 2]]);
  });

  test('with force steal the rest', async () => {
    const { pool, server, events } = setUp({ checkoutTimeoutMs: 100 });
    const held = await pool.checkout();
    const done = watch(pool.disconnect({ force: true }));
    await advance(200);
    expect([done.state, server.open, events.leak[0].reason]).toEqual(['resolved', [], 'disconnected']);
    expect(() => held.connection).toThrow(/disconnect\(\)/);
    held.release();
  });

  test("reap first, and count the caller's own sticky connection and leases as collected", async () => {
    const { pool, server } = setUp();
    let alive = true;
    await pool.checkout({ owner: createOwner({ isAlive: () => alive }) });
    alive = false;
    await runAsOwner(async () => {
      await pool.connection();
      await pool.checkout();
      await pool.disconnect();
      expect([server.open, pool.hasActiveConnection()]).toEqual([[], false]);
      expect((await pool.connection()).id).toBe(4);
    });
  });

  test("wait for a block that runs on the caller's sticky connection", async () => {
    const { pool, server } = setUp();
    const done = watch(
      runAsOwner(async () => {
        await pool.connection();
        const block = pool.withConnection((connection) => connection.query('slow', sleep(100)));
        await Promise.all([block, pool.disconnect()]);
      }),
    );
    await advance(99);
    expect(server.open).toEqual([1]);
    await advance(1);
    expect([done.state, server.open]).toEqual(['resolved', []]);
  });

  test('throw inside a block of the same pool, and of no other', async () => {
    const [{ pool }, other] = [setUp(), setUp()];
    await expect(pool.withConnection(() => pool.disconnect())).rejects.toThrow(/inside a block/);
    await pool.withConnection(() => other.pool.disconnect());
  });

  test('run one after another', async () => {
    const { pool, server } = setUp();
    await fill(pool, 1);
    await Promise.all([pool.disconnect(), pool.clearReloadableConnections(), pool.disconnect()]);
    expect(server.calls.disconnect).toBe(1);
  });

  test('clearReloadableConnections closes only those that ask for it', async () => {
    const { pool, server, events } = setUp({}, { requiresReloading: ({ id }) => id === 2 });
    await fill(pool, 3);
    await pool.clearReloadableConnections();
    expect([server.open, events.close[0].reason]).toEqual([[1, 3], 'reloaded']);
  });
});

describe('close', () => {
  test('refuses newcomers, and lets leases, their nested blocks and the waiters finish', async () => {
    const { pool, server } = setUp({ size: 1 });
    const block = watch(pool.withConnection(() => sleep(50).then(() => pool.withConnection(() => 'nested'))));
    const waiter = watch(pool.withConnection(() => sleep(50)));
    const closed = watch(pool.close());
    await expect(pool.checkout()).rejects.toBeInstanceOf(PoolClosedError);
    await advance(99);
    expect(closed.state).toBe('pending');
    await advance(1);
    expect([block.value, waiter.state, closed.state, server.open]).toEqual([
      'nested',
      'resolved',
      'resolved',
      [],
    ]);
    expect(vi.getTimerCount()).toBe(0);
  });

  test('out of time, rejects the waiters, steals the rest and reports the holders', async () => {
    const { pool, server, events } = setUp({ size: 1 });
    const held = await pool.checkout({ owner: createOwner({ name: 'job' }) });
    const waiter = watch(pool.checkout());
    const closed = watch(pool.close({ timeoutMs: 100 }));
    await advance(100);
    expect([closed.state, waiter.error.name, server.open]).toEqual(['resolved', 'PoolClosedError', []]);
    expect(events.leak).toMatchObject([{ owner: 'job', reason: 'pool-closed' }]);
    held.release();
  });

  test("returns the caller's sticky connection first", async () => {
    const { pool, events } = setUp();
    await runAsOwner(() => pool.connection().then(() => pool.close()));
    expect([pool.isConnected(), events.leak]).toEqual([false, []]);
  });

  test('waits for a socket that is still being opened', async () => {
    const { pool, server } = setUp();
    server.on.connect = () => sleep(100);
    watch(pool.checkout({ timeoutMs: 10 }));
    const closed = watch(pool.close());
    await advance(99);
    expect(closed.state).toBe('pending');
    await advance(1);
    expect([closed.state, server.opened.length, server.open]).toEqual(['resolved', 1, []]);
  });

  test('ends an exclusive operation that is under way', async () => {
    const { pool } = setUp();
    watch(pool.withConnection(never));
    await advance(0);
    const both = [watch(pool.disconnect()), watch(pool.close({ timeoutMs: 10 }))];
    await advance(10);
    expect(both.map(({ state }) => state)).toEqual(['resolved', 'resolved']);
  });

  test('is final, harmless to repeat, and what disposal does', async () => {
    const { pool, server } = setUp({ minSize: 1 });
    {
      await using same = pool;
      await same.ready();
    }
    await Promise.all([pool.close(), pool.disconnect(), pool.flushAll(), pool.preconnect(), pool.reap()]);
    for (const use of [pool.withConnection(() => {}), pool.ready(), pool.pin()]) {
      await expect(use).rejects.toBeInstanceOf(PoolClosedError);
    }
    expect([server.open, vi.getTimerCount()]).toEqual([[], 0]);
  });
});

describe('clearReloadableConnections', () => {
  test.each([
    [true, []],
    [false, [1]],
  ])("takes the caller's own connection only if it asks for that (%s)", async (asks, open) => {
    const { pool, server, events } = setUp({}, { requiresReloading: () => asks });
    await runAsOwner(async () => {
      await pool.connection();
      await pool.clearReloadableConnections();
      expect([server.open, pool.hasActiveConnection(), events.leak]).toEqual([open, !asks, []]);
      expect(events.checkin.map(({ reason }) => reason)).toEqual(asks ? ['disconnected'] : []);
    });
  });

  test('closes a connection of which the adapter fails to say', async () => {
    const requiresReloading = () => {
      throw new Error('No idea.');
    };
    const { pool, server } = setUp({}, { requiresReloading });
    await fill(pool, 1);
    await pool.clearReloadableConnections();
    expect(server.open).toEqual([]);
  });

  test.each([
    ['may be reloadable', { requiresReloading: () => false }, []],
    ['cannot be', {}, [1]],
  ])('with force, closes one that is being opened only if it %s', async (_, members, open) => {
    const { pool, server, events } = setUp({ checkoutTimeoutMs: 10 }, members);
    server.on.connect = () => sleep(100);
    watch(pool.checkout());
    const done = watch(pool.clearReloadableConnections({ force: true }));
    await advance(100);
    expect([done.state, server.open, events.error]).toEqual(['resolved', open, []]);
  });

  test('leaves minSize kept, which disconnect does not', async () => {
    const { pool, server } = setUp(
      { minSize: 1, reapingFrequencyMs: 100 },
      { requiresReloading: () => true },
    );
    await pool.ready();
    await pool.clearReloadableConnections();
    await advance(300);
    expect(server.open).toEqual([2]);
    await pool.disconnect();
    await advance(300);
    expect(server.open).toEqual([]);
  });
});
