import { describe, expect, test } from 'vitest';
import { createOwner, createRegistry } from '../../../src/index.js';
import { watchOf } from '../../../src/pool/for-integrations.js';
import { advance, fill, onVirtualTime, sleep, watch } from '../../support/fake-server.js';
import { expectServedAfter, failOnce, hold, underCap } from './cap-tenants.js';

const makePool = onVirtualTime();

/** Queues one lease for each of these lengths. */
function queueLeases({ pool }, lengths) {
  for (const ms of lengths) watch(pool.withConnection(() => sleep(ms)));
}

describe('a new connection', () => {
  test('serves 16 leases of its own pool before it gives way, however short they are', async () => {
    const add = underCap(1);
    const [busy, other] = [add('busy'), add('other')];
    const order = [];
    for (let n = 0; n < 20; n++) watch(busy.pool.withConnection(() => order.push('busy')));
    watch(other.pool.withConnection(() => order.push('other')));
    await advance(0);
    expect([order.indexOf('other'), order.length]).toEqual([16, 21]);
  });

  test.each([
    [9, 'resolved', 'pending'],
    [10, 'pending', 'resolved'],
  ])('comes back after %i ms: its own waiter is %s, and that of another pool %s', async (ms, ...states) => {
    const add = underCap(2);
    const [busy, other] = [add('busy'), add('other')];
    const [lease] = await hold(busy, 2);
    const waiters = [busy, other].map(({ pool }) => watch(pool.checkout()));
    await advance(ms);
    lease.release();
    await advance(0);
    expect(waiters.map(({ state }) => state)).toEqual(states);
  });
});

describe("a busy pool's only connection", () => {
  test.each([
    ['half a second', 1, 5000, 500],
    ["a quarter of the other pool's timeout", 1, 400, 100],
    ['half as long when two pools wait for each place', 4, 5000, 250],
  ])('serves it for %s', async (_, count, timeoutMs, turnMs) => {
    const add = underCap(2);
    await hold(add('holder'), 1);
    queueLeases(add('busy', { size: 1 }), Array(12).fill(50));
    await advance(0);
    const waiters = Array.from({ length: count }, (_, n) => watch(add(`t${n}`).pool.checkout({ timeoutMs })));
    await expectServedAfter(waiters[0], turnMs);
  });

  test('serves it for half a second before a pool that only wants to be ready', async () => {
    const add = underCap(1);
    queueLeases(add('busy'), Array(12).fill(50));
    await advance(0);
    await expectServedAfter(watch(add('other').pool.ready()), 500);
  });
});

describe('of two pools with a connection each', () => {
  async function pair(config) {
    const add = underCap(2);
    const [stalled, busy] = [add('stalled', config), add('busy', { size: 1 })];
    await fill(busy.pool, 1);
    await hold(stalled, 1);
    await advance(500);
    return { stalled, busy };
  }

  test.each([
    ['100 ms, if leases are short', Array(8).fill(20), 100],
    ["four of the other's leases", Array(8).fill(50), 200],
    ['two seconds, if leases are long', Array(4).fill(1000), 2000],
    ['less and less, as one long lease recedes', [200, ...Array(12).fill(10)], 300],
  ])('one gets a second once its queue has stood still for %s', async (_, lengths, stallMs) => {
    const { stalled, busy } = await pair();
    queueLeases(busy, lengths);
    await expectServedAfter(watch(stalled.pool.checkout()), stallMs);
  });

  test('a newcomer to the queue that stands still does not start its time anew', async () => {
    const { stalled, busy } = await pair();
    queueLeases(busy, Array(8).fill(20));
    const first = watch(stalled.pool.checkout());
    await advance(50);
    watch(stalled.pool.checkout());
    await expectServedAfter(first, 50);
  });

  test('one that wants a second only to be ready takes none that is in use', async () => {
    const { stalled, busy } = await pair({ minSize: 2 });
    queueLeases(busy, Array(8).fill(20));
    const ready = watch(stalled.pool.ready());
    await advance(160);
    expect(busy.server.calls).toMatchObject({ connect: 1, disconnect: 0 });
    await expectServedAfter(ready, 100);
  });

  test("the pause of an idle connection counts from its release, and not from the other's checkout", async () => {
    const { stalled, busy } = await pair();
    await fill(busy.pool, 1);
    await advance(60);
    await expectServedAfter(watch(stalled.pool.checkout()), 40);
  });

  test.each([
    ['works', false],
    ['has refused a connect', true],
  ])('one whose server %s closes no connection to make room for itself', async (_, refuses) => {
    const add = underCap(2);
    const tenant = add('tenant');
    const [lease] = await hold(tenant, 1);
    tenant.refuses = refuses;
    if (refuses) watch(tenant.pool.checkout({ timeoutMs: 10 }));
    await advance(100);
    await hold(add('other'), 1);
    const waiter = watch(tenant.pool.checkout());
    await advance(2500);
    lease.release();
    await advance(0);
    expect([waiter.value?.connection.id, tenant.server.calls.disconnect]).toEqual([1, 0]);
  });
});

describe('places', () => {
  test('that are free are all used at once, by a pool that has never connected', async () => {
    const { pool } = underCap(3)('tenant', { answerMs: 100 });
    for (let n = 0; n < 5; n++) watch(pool.checkout());
    await advance(0);
    expect(pool.stat().connecting).toBe(3);
  });

  test('are counted one by one when ready() asks for more than there are', async () => {
    const add = underCap(3);
    await hold(add('holder'), 1);
    const { pool } = add('tenant', { answerMs: 100, minSize: 4 });
    watch(pool.ready());
    await advance(0);
    expect(pool.stat().connecting).toBe(2);
  });

  test('that are freed one at a time give one connect each, however many callers wait', async () => {
    const add = underCap(3);
    const [lease] = await hold(add('holder'), 3);
    const { pool, server } = add('tenant');
    const waiters = [1, 2, 3].map(() => watch(pool.checkout()));
    await lease.discard();
    await advance(0);
    expect(waiters.map(({ state }) => state)).toEqual(['resolved', 'pending', 'pending']);
    expect(server.calls.connect).toBe(1);
  });

  test('whose connections are closing do not make their pool the larger one', async () => {
    const add = underCap(4);
    const [large, small] = [add('large', { closeMs: 50 }), add('small')];
    const leases = await hold(large, 3);
    await hold(small, 1);
    await advance(20);
    watch(leases[0].discard());
    const waiter = watch(small.pool.checkout());
    leases[1].release();
    await expectServedAfter(waiter, 50);
    expect(large.server.calls.disconnect).toBe(1);
  });

  test('are freed by a close whose reason is "surplus"', async () => {
    const add = underCap(1);
    const { pool } = add('idle');
    const reasons = [];
    pool.on('close', ({ reason }) => reasons.push(reason));
    await fill(pool, 1);
    await hold(add('other'), 1);
    expect(reasons).toEqual(['surplus']);
  });

  test('are reported for the pools that have some, and no others', async () => {
    const add = underCap(3);
    const [lease] = await hold(add('former'), 1);
    await lease.discard();
    await hold(add('small'), 1);
    await hold(add('large'), 2);
    const { pool } = add('starved');
    watch(pool.checkout());
    expect(watchOf(pool).diagnose().capHolders).toEqual([
      { name: 'large', connections: 2 },
      { name: 'small', connections: 1 },
    ]);
  });
});

describe('a caller who will not wait', () => {
  test('is refused at once if the only place is being freed for another pool', async () => {
    const add = underCap(1);
    await fill(add('idle', { closeMs: 50 }).pool, 1);
    const waiters = [add('first'), add('second')].map(({ pool }) => watch(pool.checkout({ timeoutMs: 0 })));
    await advance(0);
    expect(waiters.map(({ state }) => state)).toEqual(['pending', 'rejected']);
    await expectServedAfter(waiters[0], 50);
  });

  test('gets the place of an idle connection, also just after the trial of another pool has failed', async () => {
    const add = underCap(1);
    const [healthy, failing] = [add('healthy'), add('failing')];
    await failOnce(failing);
    await fill(healthy.pool, 1);
    await failOnce(failing);
    await fill(healthy.pool, 1);
    const waiter = watch(add('other').pool.checkout({ timeoutMs: 0 }));
    await advance(0);
    expect(waiter.state).toBe('resolved');
  });
});

describe('a pool that joins', () => {
  test('with too many connections sheds the surplus, and then gives way as any other does', async () => {
    const { pool, server } = makePool({ reapingFrequencyMs: 0 });
    await fill(pool, 4);
    const registry = createRegistry({ maxConnections: 2 });
    registry.establish(pool);
    await advance(0);
    expect(server.open).toEqual([3, 4]);
    const other = registry.establish(makePool({ name: 'other', reapingFrequencyMs: 0 }).pool);
    const waiter = watch(other.withConnection(() => {}));
    await advance(0);
    expect([waiter.state, server.open]).toEqual(['resolved', [4]]);
  });

  test('under a second key counts once', async () => {
    const { pool, server } = makePool({ reapingFrequencyMs: 0 });
    const registry = createRegistry({ maxConnections: 2 });
    registry.establish(pool);
    await fill(pool, 2);
    registry.establish(pool, { role: 'reading' });
    await advance(0);
    expect([registry.get({ role: 'reading' }) === pool, server.open]).toEqual([true, [1, 2]]);
  });

  test('a second cap is told what to do instead', () => {
    const { pool } = makePool({ name: 'shared', reapingFrequencyMs: 0 });
    createRegistry({ maxConnections: 2 }).establish(pool);
    expect(() => createRegistry({ maxConnections: 2 }).establish(pool)).toThrow(
      /"shared" counts against the maxConnections of another registry\. Give each registry its own pools\.$/,
    );
  });
});

describe("the owners of another pool's leases", () => {
  /** Gives the times at which the owner of a lease is asked whether it is alive. */
  async function questioned(add) {
    const times = [];
    const start = performance.now();
    const owner = createOwner({ isAlive: () => (times.push(performance.now() - start), true) });
    await add('holder', { reapingFrequencyMs: 0 }).pool.checkout({ owner });
    times.length = 0;
    return times;
  }

  test('are asked once a second whether they live, however many pools wait for the cap', async () => {
    const add = underCap(1);
    const times = await questioned(add);
    for (const name of ['a', 'b', 'c']) {
      watch(add(name).pool.checkout());
      await advance(100);
    }
    await advance(3000);
    expect(times).toEqual([1000, 2000, 3000]);
  });

  test('are left alone by a pool that waits only for its own size', async () => {
    const add = underCap(3);
    const times = await questioned(add);
    const full = add('full', { size: 1 });
    await hold(full, 1);
    const waiter = watch(full.pool.checkout());
    await advance(3000);
    expect([waiter.state, times]).toEqual(['pending', []]);
  });
});
