import { getEventListeners } from 'node:events';
import { describe, expect, test, vi } from 'vitest';
import { ConnectionTimeoutError, PoolClosedError, QueueFullError } from '../../src/index.js';
import { advance, deferred, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();

describe('order', () => {
  test('a new pool opens nothing', async () => {
    const { pool, server } = setUp({ minSize: 2 });
    await advance(60_000);
    expect(server.calls.connect).toBe(0);
    expect(pool.isConnected()).toBe(false);
  });

  test('idle connections are reused last in, first out', async () => {
    const { pool } = setUp();
    await fill(pool, 3);
    expect((await pool.checkout()).connection.id).toBe(3);
    expect((await pool.checkout()).connection.id).toBe(2);
  });

  test('waiters are served first come, first served, and a newcomer passes none', async () => {
    const { pool } = setUp({ size: 1 });
    const held = await pool.checkout();
    const order = [];
    const borrow = (name) => pool.checkout().then((lease) => (order.push(name), lease.release()));
    const waiters = ['a', 'b', 'c'].map(borrow);
    held.release();
    await Promise.all([...waiters, borrow('newcomer')]);
    expect(order).toEqual(['a', 'b', 'c', 'newcomer']);
  });

  test('connections open concurrently, one for each caller, and never more than size', async () => {
    const { pool, server } = setUp({ size: 3 });
    server.on.connect = () => sleep(100);
    watch(pool.checkout());
    watch(pool.checkout());
    expect(server.calls.connect).toBe(2);
    for (let more = 0; more < 5; more++) watch(pool.checkout());
    expect(pool.stat()).toMatchObject({ connecting: 3, connections: 0, waiting: 7 });
    await advance(100);
    expect(pool.stat()).toMatchObject({ connecting: 0, busy: 3, waiting: 4 });
  });

  test('a returned connection serves a waiter whose own connect is still under way', async () => {
    const { pool, server } = setUp();
    const held = await pool.checkout();
    server.on.connect = () => sleep(100);
    const waiter = watch(pool.checkout());
    held.release();
    await advance(100);
    expect(waiter.value.connection.id).toBe(1);
    expect(pool.stat()).toMatchObject({ busy: 1, idle: 1 });
  });

  test('a closing connection counts against size, and its slot then serves the next waiter', async () => {
    const { pool, server } = setUp({ size: 1 });
    server.on.disconnect = () => sleep(100);
    void (await pool.checkout()).discard();
    const waiter = watch(pool.checkout());
    await advance(99);
    expect(pool.stat()).toMatchObject({ closing: 1, connecting: 0, waiting: 1 });
    await advance(1);
    expect(waiter.value.connection.id).toBe(2);
  });

  test('size may be Infinity', async () => {
    const { pool } = setUp({ size: Infinity });
    await fill(pool, 200);
    expect(pool.stat()).toMatchObject({ size: Infinity, idle: 200 });
  });

  test('a connection may be any value', async () => {
    const values = [0, undefined, 'text'];
    const { pool } = setUp({ adapter: { connect: () => values.shift(), disconnect() {}, fenced: true } });
    const leases = await Promise.all([pool.checkout(), pool.checkout(), pool.checkout()]);
    expect(leases.map((lease) => lease.connection)).toEqual([0, undefined, 'text']);
  });
});

describe('timeouts', () => {
  test('each waiter times out at its own deadline, on one timer', async () => {
    const { pool, events } = setUp({ size: 1, reapingFrequencyMs: 0 });
    await pool.checkout();
    const timeouts = [3000, 10, 2500, 700, 10, 1001];
    const waiters = timeouts.map((timeoutMs) => watch(pool.checkout({ timeoutMs })));
    expect(vi.getTimerCount()).toBe(1);
    await advance(3000);
    expect(waiters.map(({ error }) => error.details.waitedMs)).toEqual(timeouts);
    expect(events.timeout).toHaveLength(6);
    expect(vi.getTimerCount()).toBe(0);
  });

  test('the timeout runs once, through a failed ping and the connect after it', async () => {
    const { pool, server } = setUp({ checkoutTimeoutMs: 1500, verifyAfterMs: 0 });
    await fill(pool, 1);
    server.on.ping = server.on.connect = never;
    const waiter = watch(pool.checkout());
    await advance(1499);
    expect(waiter.state).toBe('pending');
    await advance(1);
    expect(waiter.error).toBeInstanceOf(ConnectionTimeoutError);
  });

  test('a connection opened for a caller who left goes to idle', async () => {
    const { pool, server } = setUp();
    server.on.connect = () => sleep(100);
    const waiter = watch(pool.checkout({ timeoutMs: 50 }));
    await advance(100);
    expect(waiter.state).toBe('rejected');
    expect(pool.stat()).toMatchObject({ idle: 1, busy: 0 });
  });

  test('a timeout of 0 waits for a connect, but never behind other borrowers', async () => {
    const { pool, server } = setUp({ size: 1, checkoutTimeoutMs: 0 });
    server.on.connect = () => sleep(100);
    const [first, second] = [watch(pool.checkout()), watch(pool.checkout())];
    await advance(0);
    expect(second.error).toBeInstanceOf(ConnectionTimeoutError);
    await advance(100);
    expect(first.state).toBe('resolved');
  });

  test('a timeout of Infinity, or past 2^31 ms, does not fire early', async () => {
    const { pool } = setUp({ size: 1, checkoutTimeoutMs: Infinity });
    const held = await pool.checkout();
    const waiters = [watch(pool.checkout()), watch(pool.checkout({ timeoutMs: 2 ** 31 + 5 }))];
    await advance(100_000);
    expect(waiters.map(({ state }) => state)).toEqual(['pending', 'pending']);
    held.release();
    await advance(0);
    expect(waiters[0].state).toBe('resolved');
  });

  test('checkoutTimeoutMs can be set later', async () => {
    const { pool } = setUp({ size: 1 });
    await pool.checkout();
    pool.checkoutTimeoutMs = 30;
    const waiter = watch(pool.checkout());
    await advance(30);
    expect(waiter.error.details.stat.checkoutTimeoutMs).toBe(30);
  });

  test('a timeout names the pool, the wait, the counts and the longest holders', async () => {
    const { pool } = setUp({ size: 2, name: 'orders', leakWarningMs: 60_000 });
    const { createOwner } = await import('../../src/index.js');
    await pool.checkout({ owner: createOwner({ name: 'slow\nreport' }) });
    await advance(200);
    await pool.checkout();
    const waiter = watch(pool.checkout());
    await advance(5000);
    expect(waiter.error.message).toMatch(/"orders".*5000 ms.*size 2, busy 2.*waiting 1/);
    expect(waiter.error.message).toMatch(
      /connection 1 for 5200 ms \(owner "slow\\nreport", at .*checkout\.test/,
    );
    expect(waiter.error.details.holders.map(({ id }) => id)).toEqual([1, 2]);
    expect(waiter.error.message).not.toMatch(/stalled/);
    expect(waiter.error).not.toHaveProperty('cause');
  });
});

describe('signals', () => {
  test('an abort rejects with its reason, and frees the place in the queue', async () => {
    const { pool } = setUp({ size: 1 });
    const held = await pool.checkout();
    const controller = new AbortController();
    const [aborted, next] = [watch(pool.checkout({ signal: controller.signal })), watch(pool.checkout())];
    controller.abort('enough');
    held.release();
    await advance(0);
    expect([aborted.error, next.state]).toEqual(['enough', 'resolved']);
  });

  test('a signal that is already aborted opens nothing', async () => {
    const { pool, server } = setUp();
    await expect(pool.checkout({ signal: AbortSignal.abort('late') })).rejects.toBe('late');
    expect(server.calls.connect).toBe(0);
  });

  test('many waiters share one listener, and none stays however they end', async () => {
    const { pool } = setUp({ size: 1 });
    const { signal } = new AbortController();
    const granted = pool.checkout({ signal });
    const waiters = Array.from({ length: 30 }, (_, n) => watch(pool.checkout({ signal, timeoutMs: 1 + n })));
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    await granted;
    await advance(20);
    watch(pool.close({ timeoutMs: 0 }));
    await advance(1);
    expect(waiters.at(-1).error).toBeInstanceOf(PoolClosedError);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });

  test('an abort after the grant leaves the lease alone', async () => {
    const { pool } = setUp();
    const controller = new AbortController();
    const lease = await pool.checkout({ signal: controller.signal });
    controller.abort();
    expect(lease.connection.id).toBe(1);
  });
});

describe('maxWaiting', () => {
  test('one waiter more is refused, not counting those whom a connect will serve', async () => {
    const { pool, server } = setUp({ size: 2, maxWaiting: 1 });
    const gate = deferred();
    server.on.connect = () => gate.promise;
    const waiters = Array.from({ length: 4 }, () => watch(pool.checkout()));
    await advance(0);
    expect(waiters.map(({ state }) => state)).toEqual(['pending', 'pending', 'pending', 'rejected']);
    expect(waiters[3].error).toBeInstanceOf(QueueFullError);
    gate.resolve();
  });

  test('at 0, a caller may still wait for a ping', async () => {
    const { pool, server } = setUp({ size: 1, maxWaiting: 0, verifyAfterMs: 0 });
    await fill(pool, 1);
    server.on.ping = () => sleep(10);
    const [first, second] = [watch(pool.checkout()), watch(pool.checkout())];
    await advance(10);
    expect([first.state, second.error.code]).toEqual(['resolved', 'LEASEHOLD_QUEUE_FULL']);
  });
});
