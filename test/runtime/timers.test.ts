// The pool's own timers, on a clock that the test rings by hand, on time or late.
import { describe, expect, test } from 'vitest';
import { createOwner } from '../../src/index.js';
import { Pool } from '../../src/pool/pool.js';
import { never, watch } from '../support/fake-server.js';

const settle = () => new Promise(setImmediate);

function onClock(config = {}, members = {}) {
  const timers = new Set();
  const clock = {
    now: 0,
    /** How many timers have been set, in all. */
    made: 0,
    pending: () => [...timers].map(({ at, keepsAlive }) => ({ at, keepsAlive })),
    async ring(lateMs = 0) {
      const timer = [...timers].reduce((a, b) => (b.at < a.at ? b : a));
      timer.cancel();
      clock.now = Math.max(clock.now, timer.at) + lateMs;
      timer.ring();
      await settle();
    },
    async ringUntilSettled(seen, latenesses = []) {
      for (let rings = 0; seen.state === 'pending' && rings < 500; rings++)
        await clock.ring(latenesses[rings]);
    },
  };
  const environment = {
    now: () => clock.now,
    random: () => 0,
    timerSource: () => timers,
    setTimer(ring, delayMs) {
      const timer = {
        ring,
        at: clock.now + delayMs,
        keepsAlive: true,
        cancel: () => timers.delete(timer),
        ref: () => (timer.keepsAlive = true),
        unref: () => (timer.keepsAlive = false),
      };
      clock.made++;
      timers.add(timer);
      return timer;
    },
  };
  const adapter = { connect: () => ({}), disconnect() {}, ...members };
  const usual = { adapter, size: 1, reapingFrequencyMs: 0, connectTimeoutMs: Infinity };
  return { clock, pool: new Pool({ ...usual, ...config }, environment) };
}

describe("the waiters' timer", () => {
  test('keeps the process alive only while somebody waits, and is not set again for each of them', async () => {
    const { pool, clock } = onClock();
    let lease = await pool.checkout();
    for (let round = 0; round < 3; round++) {
      expect(clock.pending()).toEqual([{ at: 1000, keepsAlive: false }]);
      const waiters = [pool.checkout(), pool.checkout()];
      for (const waiter of waiters) {
        expect(clock.pending()).toEqual([{ at: 1000, keepsAlive: true }]);
        lease.release();
        lease = await waiter;
      }
      clock.now += 10;
    }
    expect(clock.made).toBe(1);
    await clock.ring();
    expect(clock.pending()).toEqual([]);
  });

  test('is not set for a checkout that is answered at once', async () => {
    const { pool, clock } = onClock();
    (await pool.checkout()).release();
    await clock.ring();
    await pool.checkout();
    await expect(pool.checkout({ timeoutMs: 0 })).rejects.toThrow('before the timeout');
    expect(clock.pending()).toEqual([]);
  });

  test('goes when the pool closes', async () => {
    const { pool, clock } = onClock();
    (await pool.checkout()).release();
    await pool.close();
    expect(clock.pending()).toEqual([]);
  });

  test('has owners asked whether they are alive once a second, however often it rings', async () => {
    const { pool, clock } = onClock();
    const asked = new Set();
    await pool.checkout({ owner: createOwner({ isAlive: () => (asked.add(clock.now), true) }) });
    const waiters = [100, 200, 1500, 2500].map((timeoutMs) => watch(pool.checkout({ timeoutMs })));
    const rings = [];
    while (waiters[3].state === 'pending') rings.push(await clock.ring().then(() => clock.now));
    expect(rings).toEqual([100, 200, 1100, 1500, 2100, 2500]);
    expect([...asked]).toEqual(expect.arrayContaining([1100, 2100]));
  });

  test.each([
    [2, 10],
    [100, 50],
  ])(
    'rings, above a target of %i ms, at least every %i ms and seldom more',
    async (queueTargetMs, everyMs) => {
      const { pool, clock } = onClock({ queueTargetMs });
      await pool.checkout();
      const waiter = watch(pool.checkout());
      while (clock.now < 300) await clock.ring();
      const before = clock.now;
      await clock.ring();
      expect([clock.now - before, waiter.state]).toEqual([everyMs, 'pending']);
    },
  );

  test.each([
    [1500, [60, 400], 400],
    [3000, [400, 400], 400],
    [3000, [0, 300], 300],
    [3000, [0, 299], 0],
  ])('in a wait of %i ms, late by %j, has %i ms blamed', async (timeoutMs, latenesses, stalledMs) => {
    const { pool, clock } = onClock();
    await pool.checkout();
    const waiter = watch(pool.checkout({ timeoutMs }));
    await clock.ringUntilSettled(waiter, latenesses);
    expect(waiter.error.details.stalledMs).toBe(stalledMs);
  });

  test('has a stall blamed that is shorter than one from before the wait', async () => {
    const { pool, clock } = onClock();
    await pool.checkout();
    await clock.ring(5000);
    const waiter = watch(pool.checkout({ timeoutMs: 100 }));
    await clock.ring(60);
    expect(waiter.error.details.stalledMs).toBe(60);
  });

  test('has only that part of a stall blamed which fell in the wait', async () => {
    const { pool, clock } = onClock();
    await pool.checkout();
    clock.now = 1500;
    const waiter = watch(pool.checkout({ timeoutMs: 100 }));
    await clock.ring(200);
    expect(waiter.error.details).toMatchObject({ waitedMs: 200, stalledMs: 200 });
  });
});

describe('a bound of 400 ms', () => {
  test.each([
    ['on time', [], 400],
    ['with a stall early on', [5000], 5400],
    ['with its last timer a little late', [0, 0, 0, 100], 500],
    ['with a stall at its end, after which the answer may be unread', [0, 0, 0, 101], 601],
    ['with one stall after another', [0, 0, 0, 1000, 1000], 2500],
  ])('%s', async (_, latenesses, endsAt) => {
    const { pool, clock } = onClock({ connectTimeoutMs: 400 }, { disconnect: never });
    const lease = await pool.checkout();
    await clock.ring();
    const start = clock.now;
    const closed = watch(lease.discard());
    await clock.ringUntilSettled(closed, latenesses);
    expect([closed.state, clock.now - start]).toEqual(['resolved', endsAt]);
  });
});

test("the reaper's timer never keeps the process alive, and a checkout does not put it off", async () => {
  const { pool, clock } = onClock({ reapingFrequencyMs: 5000, idleTimeoutMs: 100 });
  clock.now = 10;
  (await pool.checkout()).release();
  await clock.ring();
  expect(clock.pending()).toEqual([{ at: 5000, keepsAlive: false }]);
  await clock.ring();
  expect([pool.isConnected(), clock.pending()]).toEqual([false, [{ at: 10_000, keepsAlive: false }]]);
  await pool.close();
  await expect(pool.checkout()).rejects.toThrow('closed');
  expect(clock.pending()).toEqual([]);
});
