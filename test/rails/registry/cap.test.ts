import { expect, test } from 'vitest';
import { ConfigError, createOwner, createRegistry, UsageError } from '../../../src/index.js';
import { advance, fakeServer, fill, onVirtualTime, sleep, watch } from '../../support/fake-server.js';
import { capped, keepBusy } from './cap-setup.js';

const makePool = onVirtualTime();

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

test('connects that begin in one step stay within the cap', async () => {
  const { server, pools } = capped(2, 1, { minSize: 4 });
  watch(pools[0].ready());
  await advance(100);
  expect(server.calls.connect).toBe(2);
});

test('a place that is being freed for one pool waits for it, however slow the close and whoever else asks', async () => {
  const { server, pools } = capped(1, 3);
  await fill(pools[0], 1);
  server.on.disconnect = () => sleep(1500);
  const first = watch(pools[1].checkout({ timeoutMs: 0 }));
  pools[0].on('close', () => void watch(pools[2].checkout()));
  await advance(1500);
  expect(first.state).toBe('resolved');
  server.on.disconnect = undefined;
});

test('a connection that is the data is never closed for another pool', async () => {
  const { registry, pools } = capped(1, 1);
  const server = fakeServer({ isIrreplaceable: () => true });
  const lease = await registry.establish({ adapter: server.adapter, name: 'memory' }).checkout();
  watch(pools[0].checkout());
  await advance(200);
  lease.release();
  await advance(200);
  expect(server.open).toEqual([1]);
});

test('a pool with no connection gets the next that comes back, and one with some gets one that has long been idle', async () => {
  const { pools } = capped(2, 3);
  const [lease] = await Promise.all([pools[0].checkout(), pools[1].checkout()]);
  await advance(20);
  const starving = watch(pools[2].checkout());
  lease.release();
  await advance(0);
  starving.value.release();
  await advance(100);
  const second = watch(pools[1].checkout());
  await advance(0);
  expect(second.state).toBe('resolved');
});

test('a pool that has its share does not stand in the way of one that has not', async () => {
  const { pools } = capped(8, 3);
  await Promise.all([1, 1, 1, 2].map((index) => pools[index].checkout()));
  keepBusy(pools[0], 8, 5);
  await advance(20);
  const [greedy, modest] = [1, 2].map((index) => watch(pools[index].checkout()));
  await advance(20);
  expect([greedy.state, modest.state]).toEqual(['pending', 'resolved']);
});

test.each([
  ['a short timeout', 2, 300],
  ['many others in line', 10, 1500],
])('busy pools take shorter turns at one place for %s', async (_, count, checkoutTimeoutMs) => {
  const { pools } = capped(1, count, { checkoutTimeoutMs: count > 2 ? 5000 : checkoutTimeoutMs });
  const waits = pools.map((pool) => keepBusy(pool, 2, 50));
  await advance(3000);
  for (const each of waits) expect(Math.max(each[0], ...each)).toBeLessThan(checkoutTimeoutMs);
});

test('its options are checked', () => {
  for (const options of [{ maxConnections: 0 }, { max: 20 }, 20]) {
    expect(() => createRegistry(options)).toThrow(ConfigError);
  }
  expect(() => createRegistry({ max: 20 })).toThrow(/use maxConnections/);
});

test('a caller who will not wait is refused if its own pool has all the places, and else gets one that is free', async () => {
  const { pools } = capped(2, 1);
  const outcomes = [1, 2, 3].map(() => watch(pools[0].checkout({ timeoutMs: 0 })));
  await advance(0);
  expect(outcomes.map(({ state }) => state)).toEqual(['resolved', 'resolved', 'rejected']);
});

test('a timeout names the three pools that have most, the largest first', async () => {
  const { pools } = capped(10, 5);
  for (const [index, count] of [2, 4, 1, 3].entries())
    for (let n = 0; n < count; n++) await pools[index].checkout();
  const waiter = watch(pools[4].checkout({ timeoutMs: 10 }));
  await advance(10);
  expect(waiter.error.message).toMatch(
    /allows \([^;]*s1[^;]* has 4; [^;]*s3[^;]* has 3; [^;]*s0[^;]* has 2\)/,
  );
});
