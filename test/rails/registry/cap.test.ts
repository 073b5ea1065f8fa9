import { describe, expect, onTestFinished, test } from 'vitest';
import { ConfigError, createOwner, createRegistry, UsageError } from '../../../src/index.js';
import { advance, fakeServer, fill, onVirtualTime, sleep, watch } from '../../support/fake-server.js';

const makePool = onVirtualTime();

function capped(maxConnections, count = 2, config = {}) {
  const server = fakeServer();
  const registry = createRegistry({ maxConnections });
  const pools = Array.from({ length: count }, (_, index) =>
    registry
      .establish({ adapter: server.adapter, shard: `s${index}`, size: 10, ...config })
      .on('leak', () => {}),
  );
  onTestFinished(() => void registry.close({ timeoutMs: 0 }));
  return { server, registry, pools };
}

test('an idle connection of one pool gives way to a waiter of another, and only as many as are needed', async () => {
  const { server, pools } = capped(3);
  await fill(pools[0], 3);
  expect((await pools[1].checkout({ timeoutMs: 0 })).connection.id).toBe(4);
  expect([server.open.length, pools[0].stat().idle]).toEqual([3, 2]);
});

test('two busy pools come to share evenly, and then stop reconnecting', async () => {
  const { server, pools } = capped(6);
  let isBusy = true;
  const load = (pool) => {
    const loop = async () => {
      while (isBusy) await pool.withConnection(() => sleep(5));
    };
    for (let caller = 0; caller < 20; caller++) watch(loop());
  };
  load(pools[0]);
  await advance(50);
  load(pools[1]);
  await advance(500);
  isBusy = false;
  expect([pools.map((pool) => pool.stat().connections), server.calls.connect]).toEqual([[3, 3], 9]);
});

test('a pool that needs a second connection to go on gets one from a busy pool of its own size', async () => {
  const { pools } = capped(2);
  await pools[0].checkout();
  let isBusy = true;
  const loop = async () => {
    while (isBusy) await pools[1].withConnection(() => sleep(5));
  };
  for (let caller = 0; caller < 2; caller++) watch(loop());
  await advance(1);
  const second = watch(pools[0].checkout());
  await advance(200);
  isBusy = false;
  expect(second.state).toBe('resolved');
});

test('a timeout names the cap and who has it, and a caller who will not wait hears at once', async () => {
  const { pools } = capped(2);
  await Promise.all([pools[0].checkout(), pools[0].checkout()]);
  await expect(pools[1].checkout({ timeoutMs: 0 })).rejects.toThrow(
    /all 2 connections that maxConnections allows.*"s0"\) has 2/,
  );
  const waiter = watch(pools[1].checkout());
  await advance(5000);
  expect(waiter.error.message).toMatch(/raise maxConnections/);
});

test("a waiter gets the place of another pool's dead owner", async () => {
  const { pools } = capped(1, 2, { reapingFrequencyMs: 0 });
  let isAlive = true;
  await pools[0].checkout({ owner: createOwner({ isAlive: () => isAlive }) });
  isAlive = false;
  const waiter = watch(pools[1].checkout());
  await advance(1000);
  expect(waiter.state).toBe('resolved');
});

test('minSize takes only what is free, and nothing from another pool', async () => {
  const { server, pools } = capped(3, 2, { minSize: 2 });
  for (const pool of pools) await fill(pool, 1).then(() => advance(100));
  await advance(60_000);
  expect([server.open.length, server.calls.connect]).toEqual([3, 3]);
});

test('a pool that joins with too many connections sheds them, and can be under one cap only', async () => {
  const { pool, server } = makePool();
  await fill(pool, 5);
  capped(2).registry.establish(pool);
  await advance(0);
  expect(server.open).toHaveLength(2);
  expect(() => capped(2).registry.establish(pool)).toThrow(UsageError);
});

/** Callers who each make one query after another. Gives the list of their waits, in which a failure is Infinity. */
function keepBusy(pool, callers, queryMs) {
  const waits = [];
  let isBusy = true;
  onTestFinished(() => void (isBusy = false));
  const loop = async () => {
    while (isBusy) {
      const start = performance.now();
      const work = () => (waits.push(performance.now() - start), sleep(queryMs));
      await pool.withConnection(work).catch(() => (waits.push(Infinity), sleep(10)));
    }
  };
  for (let caller = 0; caller < callers; caller++) watch(loop());
  return waits;
}

test.each([
  ['whose queries are slow', 4, 6, 200, 6],
  ['that have a caller for each of an odd number of places, and one more', 5, 3, 20, 7],
  ['with one place between them', 1, 4, 20, 7],
])(
  'two equally busy pools %s share the work, and seldom connect',
  async (_, cap, callers, queryMs, connects) => {
    const { server, pools } = capped(cap);
    const waits = pools.map((pool) => keepBusy(pool, callers, queryMs));
    await advance((72 * queryMs) / cap);
    expect(server.calls.connect).toBeLessThanOrEqual(connects);
    for (const { length } of waits) expect(length).toBeGreaterThan(20);
  },
);

test('a pool with one connection gets the idle one of another, once that is more than a pause', async () => {
  const { pools } = capped(2);
  await pools[0].checkout();
  await fill(pools[1], 1);
  const second = watch(pools[0].checkout());
  await advance(99);
  expect(second.state).toBe('pending');
  await advance(1);
  expect(second.state).toBe('resolved');
});

describe('tenants whose server is silent', () => {
  /** The server answers a connect after `answerMs`. As a driver does, it gives up when it is told to. */
  function tenants(registry, count, answerMs = () => Infinity) {
    const server = fakeServer();
    server.on.connect = ({ signal }) =>
      new Promise((resolve, reject) => {
        signal.addEventListener('abort', () => reject(signal.reason));
        if (answerMs() < Infinity) setTimeout(resolve, answerMs());
      });
    const establish = (_, index) =>
      registry.establish({ adapter: server.adapter, shard: `silent${index}` }).on('leak', () => {});
    return Array.from({ length: count }, establish);
  }

  test.each([
    [2, 1, 0.45],
    [4, 12, 0.7],
    [8, 3, 0.8],
  ])('under a cap of %i, %i of them leave a busy tenant most of its work', async (cap, count, share) => {
    const { registry, pools } = capped(cap, 1);
    const waits = keepBusy(pools[0], cap, 50);
    await advance(100);
    for (const pool of tenants(registry, count)) keepBusy(pool, 5, 50);
    await advance(10_000);
    expect(Math.max(...waits)).toBeLessThanOrEqual(50 * cap);
    expect(waits.length).toBeGreaterThan(share * cap * 200);
  });

  test.each([1, 4])('give up all %i places to a tenant that comes later', async (cap) => {
    const { registry, pools } = capped(cap, 1);
    for (const pool of tenants(registry, 2)) keepBusy(pool, 5, 50);
    await advance(10);
    const waits = keepBusy(pools[0], 2, 50);
    await advance(20_000);
    // With one place, each of the two that came earlier has its turn first.
    expect(waits[0]).toBeLessThanOrEqual(cap > 1 ? 500 : 1000);
    expect(Math.max(...waits)).toBeLessThanOrEqual(cap > 1 ? 500 : 2100);
  });

  test('are served again once it answers, however slowly, beside a tenant that is always busy', async () => {
    const { registry, pools } = capped(4, 1);
    let answerMs = Infinity;
    keepBusy(pools[0], 10, 50);
    const all = tenants(registry, 2, () => answerMs).map((pool) => keepBusy(pool, 1, 50));
    await advance(1000);
    answerMs = 1500;
    await advance(20_000);
    for (const waits of all) expect(waits.at(-1)).toBeLessThan(Infinity);
  });

  test.each([
    [20, 400, 3000],
    [12, 700, 4500],
  ])('are not mistaken for %i tenants whose connects take %i ms', async (count, connectMs, withinMs) => {
    const { registry } = capped(4, 0);
    const calls = tenants(registry, count, () => connectMs).map((pool) =>
      watch(pool.withConnection(() => {})),
    );
    await advance(withinMs);
    expect(calls.map(({ state }) => state)).toEqual(Array(count).fill('resolved'));
  });
});

test('its options are checked', () => {
  for (const options of [{ maxConnections: 0 }, { max: 20 }, 20]) {
    expect(() => createRegistry(options)).toThrow(ConfigError);
  }
  expect(() => createRegistry({ max: 20 })).toThrow(/use maxConnections/);
});
