import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { OperationTimeoutError } from '../../src/index.js';
import { systemEnvironment } from '../../src/runtime/environment.js';
import { failureOf, heard, holds, pass, plainPool, Socket } from '../properties/shared/plain-pool.js';

// The schedules' clock is never late, never jumps and is never replaced. These have one that is.
const millis = fc.integer({ min: 1, max: 3000 });

it('time for which the process was frozen counts as age and silence, and never as waiting', () => {
  const jumps = fc.array(fc.oneof(fc.constantFrom(-5000, 99, 100), millis), { maxLength: 3 });
  return holds(jumps, async (jumpsMs) => {
    const ping = vi.fn();
    const [pool, full] = [plainPool({}, { ping }), plainPool({ size: 1, checkoutTimeoutMs: 50 })];
    (await pool.checkout()).release();
    const held = await full.checkout();
    const waiting = full.checkout();
    for (const jumpMs of jumpsMs) {
      vi.setSystemTime(Date.now() + jumpMs);
      await pool.reap();
    }
    const frozenMs = jumpsMs.filter((ms) => ms >= 100).reduce((sum, ms) => sum + ms, 0);
    await pool.checkout();
    expect(pool.connections()[0].ageMs).toBe(frozenMs);
    expect(ping).toHaveBeenCalledTimes(frozenMs >= 1000 ? 1 : 0);
    await pass(49);
    held.release();
    await waiting;
  });
});

it('a stall of the event loop does not use up the bound on a connect whose answer is waiting to be read', () =>
  holds(
    fc.tuple(fc.integer({ min: 1, max: 3 }), fc.boolean()),
    async ([quarter, answers]) => {
      let answer: (socket: Socket) => void;
      const connect = () => new Promise<Socket>((resolve) => (answer = resolve));
      const pool = plainPool({ connectTimeoutMs: 400, checkoutTimeoutMs: Infinity }, { connect });
      const failure = failureOf(() => pool.checkout());
      await pass(100 * quarter + 50);
      const now = performance.now.bind(performance);
      vi.spyOn(performance, 'now').mockImplementation(() => now() + 5000);
      await pass(50);
      if (answers) answer!(new Socket(1));
      await pass(400);
      expect(await failure).toEqual(answers ? undefined : expect.any(OperationTimeoutError));
    },
    20,
  ));

it("the reaper follows each new fake clock, and a pool's time never goes back", () =>
  holds(
    fc.array(millis, { minLength: 1, maxLength: 3 }),
    async (livesMs) => {
      const pool = plainPool({ idleTimeoutMs: 4000, reapingFrequencyMs: 500 });
      const closes = heard(pool, 'close');
      const kept = await pool.checkout();
      let heldMs = 0;
      for (const lifeMs of livesMs) {
        await pass(lifeMs);
        heldMs += lifeMs;
        expect(pool.connections()[0].heldMs).toBe(heldMs);
        vi.useRealTimers().useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance', 'Date'] });
        (await pool.checkout()).release();
      }
      await pass(3999);
      expect(closes).toEqual([]);
      await pass(501);
      expect(closes).toMatchObject([{ reason: 'idle' }]);
      kept.release();
      await pool.close();
      expect(vi.getTimerCount()).toBe(0);
    },
    15,
  ));

it('a test that runs all of its fake timers comes to an end, and the next checkout starts the reaper again', () =>
  holds(
    fc.integer({ min: 2, max: 50 }),
    async (reapingFrequencyMs) => {
      const pool = plainPool({ reapingFrequencyMs, idleTimeoutMs: 1 });
      (await pool.checkout()).release();
      vi.runAllTimers();
      expect(performance.now()).toBeGreaterThan(10_000 * reapingFrequencyMs);
      await pass(0);
      (await pool.checkout()).release();
      await pass(reapingFrequencyMs);
      expect(pool.stat().connections).toBe(0);
      await pool.close();
    },
    2,
  ));

it('on the real clock, pools of one frequency are each reaped, also after one of them has closed', async () => {
  const pools = [0, 1, 2].map(() => plainPool({ idleTimeoutMs: 3 }));
  await pools[0].close();
  for (const pool of pools.slice(1)) {
    const startedAt = performance.now();
    const lease = await pool.checkout();
    await new Promise((resolve) => setTimeout(resolve, 5));
    const { heldMs } = pool.connections()[0];
    expect(heldMs).toBeGreaterThan(3);
    expect(heldMs).toBeLessThanOrEqual(performance.now() - startedAt + 1);
    lease.release();
    await vi.waitUntil(() => pool.stat().connections === 0, { timeout: 20_000, interval: 2 });
    await pool.close();
  }
});

it('a timer that is too long for Node keeps the process alive, or does not, for all of its time', () =>
  holds(
    fc.boolean(),
    async (keepsAlive) => {
      // Not a spy, whose restoring would put the fake timers back.
      const set = (globalThis.setTimeout = Object.assign(vi.fn(setTimeout), setTimeout));
      const timer = systemEnvironment.setTimer(() => {}, 2 ** 32);
      if (!keepsAlive) timer.unref();
      await pass(2 ** 31);
      expect(set.mock.results.map(({ value }) => value.hasRef())).toEqual([keepsAlive, keepsAlive]);
    },
    6,
  ));
