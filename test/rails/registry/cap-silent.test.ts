import { describe, expect, test } from 'vitest';
import { advance, fakeServer, fill, onVirtualTime, sleep, watch } from '../../support/fake-server.js';
import { capped, keepBusy } from './cap-setup.js';

onVirtualTime();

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

  test.each([
    [4, 1, 3],
    [2, 3, 1],
  ])('of %i idle connections, %i of them with many callers leave %i', async (cap, count, left) => {
    const { registry, pools } = capped(cap, 1);
    await fill(pools[0], cap);
    await advance(200);
    for (const pool of tenants(registry, count)) keepBusy(pool, 5, 50);
    await advance(200);
    expect(pools[0].stat().idle).toBe(left);
  });

  test('give the one place back to the tenant that was served last, though they came before it', async () => {
    const { registry, pools } = capped(1, 1);
    const waits = keepBusy(pools[0], 1, 50);
    await advance(100);
    for (const pool of tenants(registry, 6)) keepBusy(pool, 1, 50);
    await advance(3000);
    expect(waits.length).toBeGreaterThan(6);
  });

  test('have one trial at a time, however long it takes to make room', async () => {
    const { server, registry, pools } = capped(4, 1);
    server.on.disconnect = () => sleep(60);
    keepBusy(pools[0], 8, 50);
    const silent = tenants(registry, 3);
    for (const pool of silent) keepBusy(pool, 1, 50);
    await advance(1500);
    const connecting = [];
    for (let look = 0; look < 30; look++) {
      await advance(100);
      connecting.push(silent.filter((pool) => pool.stat().connecting > 0).length);
    }
    expect(Math.max(...connecting)).toBe(1);
  });

  test('hear that it is their server, and not the cap, that keeps them waiting', async () => {
    const { registry, pools } = capped(1, 1);
    const waiter = watch(tenants(registry, 1)[0].checkout());
    watch(pools[0].checkout());
    await advance(5000);
    expect(waiter.error.message).toMatch(/had no answer, and lost its place.*check the server/);
  });

  test('after a cut get a free place at once, while they have no connect under way', async () => {
    const { registry, pools } = capped(1, 1);
    let answerMs = Infinity;
    const [silent] = tenants(registry, 1, () => answerMs);
    watch(silent.checkout({ timeoutMs: 600 }));
    const holder = watch(pools[0].checkout());
    await advance(700);
    await holder.value.discard();
    answerMs = 0;
    const waiter = watch(silent.checkout({ timeoutMs: 0 }));
    await advance(1);
    expect(waiter.state).toBe('resolved');
  });

  test('lose one connect for each tenant that needs a place', async () => {
    const { registry, pools } = capped(3, 1);
    const silent = tenants(registry, 3);
    for (const pool of silent) watch(pool.checkout());
    await advance(600);
    const waiter = watch(pools[0].checkout());
    await advance(0);
    expect([waiter.state, silent.map((pool) => pool.stat().connecting).sort()]).toEqual([
      'resolved',
      [0, 1, 1],
    ]);
  });

  test('after a cut make one connect at a time, until one is answered', async () => {
    const { registry, pools } = capped(3, 1);
    let answerMs = Infinity;
    const [silent] = tenants(registry, 1, () => answerMs);
    for (let caller = 0; caller < 3; caller++) watch(silent.checkout());
    await advance(500);
    await fill(pools[0], 3);
    answerMs = 100;
    await pools[0].flushAll();
    await advance(0);
    expect(silent.stat().connecting).toBe(1);
    await (await pools[0].checkout({ timeoutMs: 0 })).discard();
    await advance(100);
    expect(silent.stat()).toMatchObject({ connections: 1, connecting: 2 });
  });
});

describe('a tenant whose connects fail', () => {
  function beside(cap) {
    const { server, registry, pools } = capped(cap, 1);
    const down = fakeServer();
    down.on.connect = () => Promise.reject(new Error('refused'));
    return {
      server,
      healthy: pools[0],
      down,
      failing: registry.establish({ adapter: down.adapter, name: 'down' }),
    };
  }

  test("seldom takes a busy tenant's connection to try again", async () => {
    const { server, healthy, failing } = beside(2);
    keepBusy(healthy, 4, 10);
    await advance(50);
    keepBusy(failing, 1, 10);
    await advance(1000);
    expect(server.calls.connect).toBeLessThanOrEqual(2 + 6);
  });

  test('between its trials gets free room, and no idle connection', async () => {
    const { healthy, down, failing } = beside(2);
    for (let attempt = 0; attempt < 2; attempt++) {
      await fill(healthy, 2);
      await expect(failing.checkout()).rejects.toThrow('refused');
    }
    await fill(healthy, 2);
    down.on.connect = undefined;
    await expect(failing.checkout({ timeoutMs: 0 })).rejects.toMatchObject({
      name: 'ConnectionTimeoutError',
    });
    const waiter = watch(failing.withConnection(() => {}));
    await healthy.flushAll();
    await advance(0);
    expect(waiter.state).toBe('resolved');
  });
});
