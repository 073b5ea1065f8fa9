import { describe, expect, test, vi } from 'vitest';
import { createOwner } from '../../src/index.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const byHand = { reapingFrequencyMs: 0, jitter: 0 };

describe('idle connections', () => {
  test('are flushed longest first, down to minSize', async () => {
    const { pool, server } = setUp({ ...byHand, minSize: 2 });
    const leases = await Promise.all([1, 2, 3, 4].map(() => pool.checkout()));
    for (const index of [2, 0, 3, 1]) {
      leases[index].release();
      await advance(100);
    }
    await pool.flush();
    await pool.flush(401);
    expect(server.open).toEqual([1, 2, 3, 4]);
    await pool.flush(400);
    expect(server.open).toEqual([1, 2, 4]);
    await pool.flush(0);
    expect(server.open).toEqual([2, 4]);
  });

  test('are pinged when silent, and a ping never postpones the flush', async () => {
    const { pool, server, events } = setUp({ idleTimeoutMs: 1000, keepaliveMs: 200, jitter: 0 });
    await fill(pool, 1);
    await advance(999);
    expect([server.calls.ping, server.open]).toEqual([4, [1]]);
    await advance(1);
    expect(events.close).toMatchObject([{ reason: 'idle' }]);
  });

  test('keep their order through a ping', async () => {
    const { pool, server } = setUp({ ...byHand, keepaliveMs: 100 });
    const [first, second] = await Promise.all([pool.checkout(), pool.checkout()]);
    first.release();
    await advance(100);
    second.release();
    await pool.keepAlive();
    expect([server.calls.ping, (await pool.checkout()).connection.id]).toEqual([1, 2]);
  });

  test('stay for ever with the timeout off', async () => {
    const { pool, server } = setUp({ idleTimeoutMs: 0 });
    await fill(pool, 1);
    await advance(3_600_000);
    await pool.flush();
    expect(server.open).toEqual([1]);
  });
});

describe('minSize', () => {
  test('is kept from the first checkout, through breakage', async () => {
    const { pool, server } = setUp({ minSize: 3 });
    await fill(pool, 1);
    await advance(100);
    expect(server.open).toEqual([1, 2, 3]);
    server.opened[0].link.broken(new Error('gone'));
    await advance(20_000);
    expect(server.open).toEqual([2, 3, 4]);
  });

  test.each(['flushAll', 'disconnect'])('is not kept after %s, until the next checkout', async (method) => {
    const { pool, server } = setUp({ minSize: 2 });
    await pool.ready();
    await pool[method]();
    await advance(60_000);
    expect(pool.connections()).toEqual([]);
    await fill(pool, 1);
    await advance(100);
    expect(server.open).toHaveLength(2);
  });

  test('prepopulate adds slots, and preconnect opens them', async () => {
    const { pool } = setUp({ ...byHand, minSize: 3 });
    const states = () => pool.connections().map(({ state }) => state);
    await pool.prepopulate();
    expect(states()).toEqual([]);
    await pool.checkout();
    await pool.prepopulate();
    expect(states()).toEqual(['leased', 'disconnected', 'disconnected']);
    await pool.preconnect();
    expect(states()).toEqual(['leased', 'idle', 'idle']);
  });
});

describe('retirement', () => {
  test('by age comes at checkout, at checkin or in the reaper, and never during a lease', async () => {
    const { pool, server, events } = setUp({ ...byHand, maxAgeMs: 500 });
    await fill(pool, 3);
    const held = await pool.checkout();
    await advance(500);
    await pool.retireOldConnections();
    expect(server.open).toEqual([3]);
    held.release();
    await fill(pool, 1);
    await advance(500);
    expect((await pool.checkout()).connection.id).toBe(5);
    expect(events.close.map(({ reason }) => reason)).toEqual(Array(4).fill('max-age'));
  });

  test('by uses comes at checkin', async () => {
    const { pool, events } = setUp({ size: 1, maxUses: 2 });
    const ids = await Promise.all([1, 2, 3, 4, 5].map(() => pool.withConnection(({ id }) => id)));
    expect([ids, events.close[0].reason]).toEqual([[1, 1, 2, 2, 3], 'max-uses']);
  });

  test('jitter shortens each life by its own share, and lengthens none', async () => {
    const { pool, server } = setUp({ size: 60, maxAgeMs: 1000, jitter: 0.5, reapingFrequencyMs: 10 });
    await fill(pool, 60);
    await advance(499);
    expect(server.open).toHaveLength(60);
    await advance(251);
    expect(server.open.length).toBeGreaterThan(0);
    expect(server.open.length).toBeLessThan(60);
    await advance(250);
    expect(server.open).toEqual([]);
  });

  test('recycle closes idle connections now, and leased ones at checkin', async () => {
    const { pool, server } = setUp();
    await fill(pool, 2);
    const held = await pool.checkout();
    await pool.recycle();
    expect(server.open).toEqual([held.connection.id]);
    held.release();
    expect((await pool.checkout()).connection.id).toBe(3);
  });

  test('a smaller size closes the idle surplus now and the leased at checkin; a larger serves waiters', async () => {
    const { pool, server } = setUp({ size: 4 });
    await fill(pool, 4);
    const leases = [await pool.checkout(), await pool.checkout()];
    await pool.resize(1);
    expect(server.open).toEqual([3, 4]);
    const waiter = watch(pool.checkout());
    leases[0].release();
    await advance(0);
    expect([server.open, waiter.state]).toEqual([[3], 'pending']);
    await pool.resize('2');
    await advance(0);
    expect([waiter.state, pool.size]).toEqual(['resolved', 2]);
  });

  test('an irreplaceable connection is the only one, and outlives every limit', async () => {
    const { pool, server } = setUp(
      { maxUses: 1, maxAgeMs: 10, idleTimeoutMs: 10 },
      { isIrreplaceable: () => true },
    );
    const ids = await Promise.all([1, 2, 3].map(() => pool.withConnection(({ id }) => id)));
    await (await pool.checkout()).discard();
    await Promise.all([pool.flushAll(), pool.recycle(), advance(100)]);
    expect([ids, server.open]).toEqual([[1, 1, 1], [1]]);
  });
});

describe('the reaper', () => {
  test('has one timer for each frequency, which goes with its last pool', async () => {
    const pools = [100, 100, 250].map((reapingFrequencyMs) => setUp({ reapingFrequencyMs }).pool);
    const counts = [vi.getTimerCount()];
    for (const pool of pools) counts.push(await pool.close().then(() => vi.getTimerCount()));
    expect(counts).toEqual([2, 2, 1, 0]);
  });

  test('serves a new pool after the last of its frequency has closed, and checkouts do not put it off', async () => {
    await setUp({ idleTimeoutMs: 100 }).pool.close();
    const { pool, server } = setUp({ idleTimeoutMs: 100 });
    await fill(pool, 2);
    await advance(99);
    await pool.checkout();
    await advance(1);
    expect(server.open).toEqual([2]);
  });

  test('is not started again by a checkout from a closed pool, on another clock', async () => {
    const { pool } = setUp();
    await pool.close();
    vi.useRealTimers().useFakeTimers();
    await expect(pool.checkout()).rejects.toMatchObject({ name: 'PoolClosedError' });
    expect(vi.getTimerCount()).toBe(0);
  });

  test('looks for dead holders again, for the next waiter, after all fake timers were run', async () => {
    const { pool } = setUp({ size: 1, checkoutTimeoutMs: Infinity, reapingFrequencyMs: 0 });
    let isAlive = true;
    await pool.on('stall', () => {}).checkout({ owner: createOwner({ isAlive: () => isAlive }) });
    const first = watch(pool.checkout());
    vi.runAllTimers();
    watch(pool.checkout());
    isAlive = false;
    await advance(1000);
    expect(first.state).toBe('resolved');
  });

  test('never overlaps its passes over one pool, and a slow pool holds up no other', async () => {
    const slow = setUp({ idleTimeoutMs: 100 }, { disconnect: never });
    const quick = setUp({ idleTimeoutMs: 100 });
    await fill(slow.pool, 2);
    watch(slow.pool.withConnection(() => sleep(150)));
    watch(quick.pool.withConnection(() => sleep(150)));
    await advance(1000);
    expect(slow.pool.stat()).toMatchObject({ closing: 1, idle: 1 });
    expect(quick.server.open).toEqual([]);
  });

  test('warns once of a lease held too long, with the stack of its checkout, and leaves it alone', async () => {
    const { pool, events } = setUp({ leakWarningMs: 100 });
    const takeAndKeep = () => pool.checkout();
    const lease = await takeAndKeep();
    await advance(1000);
    expect(events.leak).toEqual([
      {
        id: 1,
        reason: 'held-too-long',
        owner: undefined,
        heldMs: 100,
        stack: expect.stringMatching(/^ +at takeAndKeep/),
      },
    ]);
    expect(lease.connection.id).toBe(1);
  });
});
