import { expect, onTestFinished, test } from 'vitest';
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

test('its options are checked', () => {
  for (const options of [{ maxConnections: 0 }, { max: 20 }, 20]) {
    expect(() => createRegistry(options)).toThrow(ConfigError);
  }
  expect(() => createRegistry({ max: 20 })).toThrow(/use maxConnections/);
});
