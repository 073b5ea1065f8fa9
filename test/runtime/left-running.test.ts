// The timers and listeners that a pool leaves running, and for how long.
import { getEventListeners } from 'node:events';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { watchOf } from '../../src/pool/for-integrations.js';
import { Pool } from '../../src/pool/pool.js';
import { Repeats } from '../../src/runtime/repeats.js';
import { advance, fakeServer, never, watch } from '../support/fake-server.js';

afterEach(() => void vi.useRealTimers());

/** A pool on virtual time, with those of its timers that would keep the process alive. */
function setUp(config) {
  vi.useFakeTimers();
  const holding = new Set();
  const environment = {
    now: () => performance.now(),
    random: () => 0,
    timerSource: () => holding,
    setTimer(ring, delayMs) {
      const handle = setTimeout(() => (holding.delete(handle), ring()), Math.min(delayMs, 2 ** 31 - 1));
      holding.add(handle);
      return {
        cancel: () => (holding.delete(handle), clearTimeout(handle)),
        ref: () => holding.add(handle),
        unref: () => holding.delete(handle),
      };
    },
  };
  const server = fakeServer();
  const pool = new Pool({ adapter: server.adapter, reapingFrequencyMs: 0, ...config }, environment);
  return { pool, server, holding };
}

describe('the process is not kept alive', () => {
  it('to warm a pool up, and flushAll calls that off', async () => {
    const { pool, server, holding } = setUp({ minSize: 3 });
    (await pool.checkout()).release();
    expect(holding.size).toBe(0);
    await pool.flushAll();
    await advance(100);
    expect(server.calls.connect).toBe(1);
  });

  it('by a pause between connects, but only by the ready() that waits', async () => {
    const { pool, server, holding } = setUp({ retryFirstConnect: true, checkoutTimeoutMs: Infinity });
    server.on.connect = () => Promise.reject(new Error('refused'));
    const ready = watch(pool.ready());
    await advance(10);
    expect(holding.size).toBe(1);
    await pool.close();
    await advance(0);
    expect([ready.error.name, vi.getTimerCount()]).toEqual(['PoolClosedError', 0]);
  });

  it("by the bound on a drop-in's connect that nobody waits for", async () => {
    const { pool, server, holding } = setUp({ connectTimeoutMs: Infinity });
    watchOf(pool).limitOutages();
    server.on.connect = ({ signal }) => new Promise((_, reject) => signal.addEventListener('abort', reject));
    watch(pool.ready({ timeoutMs: 10 }));
    await advance(10);
    expect(holding.size).toBe(0);
    await pool.close();
    expect(vi.getTimerCount()).toBe(0);
  });

  it('by a ready() or a disconnect() that is over', async () => {
    const { pool, holding } = setUp({});
    await pool.ready();
    await pool.disconnect();
    expect(holding.size).toBe(0);
  });
});

it.each([
  [100, 500],
  [700, 1000],
  [undefined, 1000],
])('a close with 600 ms left, and a second with timeoutMs %s, end at %i ms', async (timeoutMs, endsAt) => {
  const { pool } = setUp({});
  await pool.on('leak', () => {}).checkout();
  await advance(5000);
  const closing = watch(pool.close({ timeoutMs: 1000 }));
  await advance(400);
  watch(pool.close({ timeoutMs }));
  await advance(endsAt - 401);
  expect(closing.state).toBe('pending');
  await advance(1);
  expect(closing.state).toBe('resolved');
});

it('a signal has one listener while any caller waits with it, and can be used again', async () => {
  const { pool, server } = setUp({});
  server.on.connect = never;
  const controller = new AbortController();
  const wait = (timeoutMs) => watch(pool.checkout({ signal: controller.signal, timeoutMs }));
  const listeners = () => getEventListeners(controller.signal, 'abort').length;
  [10, 20].forEach(wait);
  expect(listeners()).toBe(1);
  await advance(10);
  expect(listeners()).toBe(1);
  await advance(10);
  expect(listeners()).toBe(0);
  const waiters = [10, 20].map(wait);
  controller.abort('enough');
  await advance(0);
  expect([waiters.map(({ error }) => error), listeners()]).toEqual([['enough', 'enough'], 0]);
});

describe('a timer that repeats on a fake clock', () => {
  function ring(repeats, clock, count) {
    for (let done = 0; done < count; done++) repeats.rangOn(clock);
    return repeats.delayMs(10);
  }

  it('is punctual for 700 rings of all that repeats, slows for 100, and then stops', () => {
    const [one, other, clock] = [new Repeats(), new Repeats(), {}];
    ring(other, clock, 350);
    expect(ring(one, clock, 350)).toBe(10);
    expect(ring(one, clock, 1)).toBeCloseTo(11);
    expect(ring(one, clock, 99)).toBeLessThan(Infinity);
    expect(ring(one, clock, 1)).toBe(Infinity);
  });

  it('is set anew at a checkout only if it had slowed, and only once', () => {
    const [repeats, clock] = [new Repeats(), {}];
    expect(repeats.restart()).toBe(false);
    ring(repeats, clock, 700);
    expect(repeats.restart()).toBe(false);
    ring(repeats, clock, 701);
    expect([repeats.restart(), repeats.restart(), repeats.delayMs(10)]).toEqual([true, false, 10]);
  });
});

describe('loaded under fake timers', () => {
  async function load() {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setImmediate'] });
    vi.resetModules();
    return import('../../src/runtime/real-timers.js');
  }

  it('the waits for I/O still end, each after a turn of the event loop', async () => {
    const { afterPoll, nextTurn, sleep, realSetTimeout, realClearTimeout } = await load();
    const rung = [];
    realClearTimeout(realSetTimeout(() => rung.push('cancelled'), 1));
    afterPoll(() => rung.push('polled'));
    await nextTurn();
    expect(rung).toEqual(['polled']);
    realSetTimeout(() => rung.push('timer'), 2);
    await sleep(2);
    expect([rung, vi.getTimerCount()]).toEqual([['polled', 'timer'], 0]);
  });

  it("a callback's throw is thrown again in a real tick of its own", async () => {
    const { throwUncaught } = await load();
    const [failure, ticks, usual] = [new Error('The callback failed.'), [], Reflect.get(process, 'nextTick')];
    process.nextTick = Object.assign(() => {}, { clock: { _nextTick: (tick) => ticks.push(tick) } });
    try {
      throwUncaught(failure);
    } finally {
      process.nextTick = usual;
    }
    expect(ticks).toHaveLength(1);
    expect(ticks[0]).toThrow(failure);
  });
});
