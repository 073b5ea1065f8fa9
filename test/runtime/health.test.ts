import { describe, expect, test, vi } from 'vitest';
import {
  ConnectionNotEstablishedError,
  ConnectionTimeoutError,
  OperationTimeoutError,
} from '../../src/index.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const refused = new Error('ECONNREFUSED');
const refuse = () => Promise.reject(refused);

describe('broken connections', () => {
  test('are closed at once, idle or leased, and the slot serves the next waiter', async () => {
    const { pool, server, events } = setUp({ size: 2 });
    await fill(pool, 2);
    server.opened[0].link.broken(refused);
    await pool.checkout();
    await pool.checkout();
    const waiter = pool.checkout();
    server.opened[1].link.broken(refused);
    server.opened[1].link.broken(refused);
    expect((await waiter).connection.id).toBe(4);
    expect(server.open).toEqual([3, 4]);
    expect(events.close).toEqual([1, 2].map((id) => ({ id, reason: 'broken', error: refused })));
  });

  test('one that breaks before its connect resolves is never lent', async () => {
    const { pool, server } = setUp();
    server.on.connect = (link) => link.broken(refused);
    await expect(pool.checkout()).rejects.toBe(refused);
    await advance(0);
    expect(server.open).toEqual([]);
  });

  test.each([
    ['fails', refuse],
    ['hangs', never],
  ])('a close that %s frees the slot all the same, and only emits error', async (_, disconnect) => {
    const { pool, events } = setUp({ size: 1, connectTimeoutMs: 100 }, { disconnect });
    const discarded = watch((await pool.checkout()).discard());
    const next = watch(pool.checkout());
    await advance(100);
    expect([discarded.state, next.value.connection.id, events.error.length]).toEqual(['resolved', 2, 1]);
  });
});

describe('pings', () => {
  test('only a connection that has been silent for verifyAfterMs is pinged', async () => {
    const { pool, server } = setUp();
    await fill(pool, 1);
    await advance(999);
    await fill(pool, 1);
    expect(server.calls.ping).toBe(0);
    await advance(1000);
    await fill(pool, 1);
    expect(server.calls.ping).toBe(1);
  });

  test('at 0, every reuse is pinged, a hand-over too', async () => {
    const { pool, server } = setUp({ size: 1, verifyAfterMs: 0 });
    await Promise.all([1, 2, 3].map(() => pool.withConnection(() => {})));
    expect(server.calls.ping).toBe(2);
  });

  test.each([
    ['gives false', () => false],
    ['rejects', refuse],
  ])('one that %s has every idle connection checked, and the caller gets a good one', async (_, fail) => {
    const { pool, server } = setUp();
    await fill(pool, 3);
    await advance(1000);
    server.on.ping = (connection) => connection.id === 1 || fail();
    expect((await pool.checkout()).connection.id).toBe(1);
    await advance(0);
    expect(server.open).toEqual([1]);
  });

  test('the caller does not sit through one ping timeout after another', async () => {
    const { pool, server } = setUp({ size: 10 });
    await fill(pool, 10);
    await advance(1000);
    server.on.ping = never;
    const waiter = watch(pool.checkout());
    await advance(1000);
    expect(waiter.value.connection.id).toBe(11);
    await advance(1000);
    expect(server.open).toEqual([11]);
  });

  test('no connection is opened for a caller whom a ping will serve', async () => {
    const { pool, server } = setUp({ verifyAfterMs: 0 });
    await fill(pool, 1);
    server.on.ping = () => sleep(500);
    watch(pool.checkout());
    await advance(500);
    expect(server.calls.connect).toBe(1);
  });
});

describe('a failed connect', () => {
  test("in a pool that has never connected gives each caller the driver's error at once", async () => {
    const { pool, server } = setUp({ size: 2 });
    server.on.connect = refuse;
    const waiters = [1, 2, 3].map(() => watch(pool.checkout()));
    await advance(0);
    expect(waiters.map(({ error }) => error)).toEqual([refused, refused, refused]);
    expect([server.calls.connect, pool.connections()]).toEqual([3, []]);
  });

  test('that is permanent does so too', async () => {
    const { pool, server } = setUp({}, { isPermanent: (error) => error === refused });
    await (await pool.checkout()).discard();
    server.on.connect = refuse;
    await expect(pool.checkout()).rejects.toBe(refused);
  });

  test('while others are open leaves the caller waiting for one of those', async () => {
    const { pool, server } = setUp({}, { isPermanent: () => true });
    const held = await pool.checkout();
    server.on.connect = refuse;
    const waiter = watch(pool.checkout());
    await advance(2000);
    expect(server.calls.connect).toBeLessThan(12);
    held.release();
    await advance(0);
    expect(waiter.value.connection.id).toBe(1);
  });

  test('in an outage is retried one at a time, at most a second apart, until the server is back', async () => {
    const { pool, server } = setUp({ checkoutTimeoutMs: 60_000 });
    await (await pool.checkout()).discard();
    const attempts = [];
    server.on.connect = () => (attempts.push(performance.now()), refuse());
    const waiters = Array.from({ length: 50 }, () => watch(pool.withConnection(() => {})));
    await advance(20_000);
    const gaps = attempts.slice(5).map((time, index) => time - attempts[index + 4]);
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(25);
    expect(Math.max(...gaps)).toBeLessThanOrEqual(1000);
    expect(new Set(gaps.slice(-10)).size).toBeGreaterThan(1);
    server.on.connect = undefined;
    await advance(1000);
    expect(waiters.every(({ state }) => state === 'resolved')).toBe(true);
  });

  test('is the cause of a timeout in an outage, and retries stop when nobody waits', async () => {
    const { pool, server } = setUp({ reapingFrequencyMs: 0 });
    await (await pool.checkout()).discard();
    server.on.connect = refuse;
    const waiter = watch(pool.checkout());
    await advance(6000);
    expect(waiter.error).toBeInstanceOf(ConnectionTimeoutError);
    expect(waiter.error).toMatchObject({ cause: refused, message: expect.stringContaining('ECONNREFUSED') });
    expect(vi.getTimerCount()).toBe(0);
  });

  test('past connectTimeoutMs is aborted, and its late socket closed', async () => {
    const { pool, server } = setUp({ connectTimeoutMs: 50 });
    let signal;
    server.on.connect = (link) => ((signal = link.signal), sleep(80));
    const waiter = watch(pool.checkout());
    await advance(49);
    expect(signal.aborted).toBe(false);
    await advance(1);
    expect([waiter.error, signal.aborted]).toEqual([expect.any(OperationTimeoutError), true]);
    await advance(30);
    expect([server.opened.length, server.open, pool.connections()]).toEqual([1, [], []]);
  });
});

test('with automaticReconnect off, open connections are lent and none is opened', async () => {
  const { pool } = setUp();
  await fill(pool, 1);
  pool.automaticReconnect = false;
  await pool.checkout();
  await expect(pool.checkout()).rejects.toBeInstanceOf(ConnectionNotEstablishedError);
  pool.automaticReconnect = true;
  expect((await pool.checkout()).connection.id).toBe(2);
});

describe('ready', () => {
  test.each([
    [0, 1],
    [3, 3],
  ])('with minSize %i resolves once %i are open', async (minSize, idle) => {
    const { pool } = setUp({ minSize });
    await Promise.all([pool.ready(), pool.ready()]);
    expect(pool.stat()).toMatchObject({ idle, connecting: 0 });
  });

  test('rejects with the cause: at once at first, and after the checkout timeout in an outage', async () => {
    const { pool, server } = setUp();
    server.on.connect = refuse;
    await expect(pool.ready()).rejects.toBe(refused);
    server.on.connect = undefined;
    await (await pool.checkout()).discard();
    server.on.connect = refuse;
    const ready = watch(pool.ready());
    await advance(5000);
    expect(ready.error).toBe(refused);
  });

  test('rejects if the connects are too slow, may not be made, or the pool closes', async () => {
    const { pool, server } = setUp({ checkoutTimeoutMs: 100, automaticReconnect: false });
    await expect(pool.ready()).rejects.toBeInstanceOf(ConnectionNotEstablishedError);
    pool.automaticReconnect = true;
    server.on.connect = () => sleep(500);
    const slow = watch(pool.ready());
    await advance(100);
    const closed = watch(pool.ready());
    watch(pool.close());
    await advance(0);
    expect([slow.error.name, closed.error.name]).toEqual(['ConnectionTimeoutError', 'PoolClosedError']);
  });
});
