import { describe, expect, test, vi } from 'vitest';
import { advance, fill, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const DOWN = new Error('down');
const refuse = () => sleep(1).then(() => Promise.reject(DOWN));
const crowd = (pool) => Array.from({ length: 100 }, () => watch(pool.withConnection(() => 'served')));
const outcomes = (callers) => new Set(callers.map(({ value, error, state }) => value ?? error ?? state));

describe('a server that has never been reached', () => {
  test('fails a hundred callers at once, with one round of connects, and is tried again for the next', async () => {
    const { pool, server } = setUp({ size: 10 });
    server.on.connect = refuse;
    const callers = crowd(pool);
    await advance(1);
    expect([outcomes(callers), server.calls.connect]).toEqual([new Set([DOWN]), 10]);
    server.on.connect = undefined;
    expect(await pool.withConnection(() => 'served')).toBe('served');
  });

  test('fails only one caller if the other connects of that round succeed', async () => {
    const { pool, server } = setUp({ size: 3 });
    server.on.connect = () => (server.calls.connect === 1 ? refuse() : sleep(5));
    const [first, ...rest] = crowd(pool);
    await advance(20);
    expect([first.error, outcomes(rest)]).toEqual([DOWN, new Set(['served'])]);
  });

  test('is waited for with retryFirstConnect, by callers and by ready()', async () => {
    const { pool, server } = setUp({ size: 10, retryFirstConnect: true });
    server.on.connect = refuse;
    const [callers, ready] = [crowd(pool), watch(pool.ready())];
    await advance(3000);
    expect([outcomes(callers), server.calls.connect < 25]).toEqual([new Set(['pending']), true]);
    server.on.connect = undefined;
    await advance(1100);
    expect([outcomes(callers), ready.state]).toEqual([new Set(['served']), 'resolved']);
  });

  test('is not waited for, even so, if the password is wrong', async () => {
    const { pool, server } = setUp({ retryFirstConnect: true }, { isPermanent: () => true });
    server.on.connect = refuse;
    const callers = crowd(pool);
    await advance(1);
    expect(outcomes(callers)).toEqual(new Set([DOWN]));
  });
});

describe('a process that was frozen, so that only the wall clock moved,', () => {
  const moveWallClock = (ms) => vi.setSystemTime(Date.now() + ms);

  test('pings a connection before it lends it', async () => {
    const { pool, server } = setUp();
    await fill(pool, 1);
    moveWallClock(1000);
    await fill(pool, 1);
    expect(server.calls.ping).toBe(1);
  });

  test('counts the time as age and as idle time', async () => {
    const [aged, idle] = [setUp({ maxAgeMs: 60_000 }), setUp({ idleTimeoutMs: 60_000 })];
    await Promise.all([fill(aged.pool, 1), fill(idle.pool, 1)]);
    moveWallClock(60_000);
    expect(idle.pool.connections()[0].ageMs).toBe(60_000);
    await idle.pool.flush();
    expect([(await aged.pool.checkout()).connection.id, idle.server.open]).toEqual([2, []]);
  });

  test('is not one whose clock was set back, and nor does a jump time a waiter out', async () => {
    const { pool, server } = setUp({ size: 1 });
    await fill(pool, 1);
    moveWallClock(-3_600_000);
    await pool.checkout();
    expect([server.calls.ping, pool.connections()[0].ageMs]).toEqual([0, 0]);
    const waiter = watch(pool.checkout());
    moveWallClock(7_200_000);
    await advance(4999);
    expect(waiter.state).toBe('pending');
  });
});
