import { describe, expect, test } from 'vitest';
import { advance, fill, onVirtualTime, sleep, watch } from '../../support/fake-server.js';
import { expectServedAfter, failOnce, hold, QUICK, showConnects, underCap } from './cap-tenants.js';

onVirtualTime();

const SILENT = { answerMs: Infinity };
const PATIENT = { checkoutTimeoutMs: 60_000, connectTimeoutMs: 60_000 };

describe('a connect that hangs', () => {
  test.each([
    ['half a second, while nothing is known of connects', [], 500],
    ['a quarter of a second, if connects are quick', QUICK, 250],
    ['four times as long as the last connect took', [200], 800],
    ['a tenth less for each quick connect since the slow one', [200, 0], 720],
  ])('loses its place after %s', async (_, earlier, allowedMs) => {
    const add = underCap(1);
    await showConnects(add, earlier);
    watch(add('silent', SILENT).pool.checkout());
    await expectServedAfter(watch(add('healthy').pool.checkout()), allowedMs);
  });

  test('is given no longer because a connection stood unused until its first ping', async () => {
    const add = underCap(1);
    await showConnects(add, QUICK);
    const { pool, server } = add('healthy', { verifyAfterMs: 100 });
    await pool.ready();
    await advance(1000);
    await (await pool.checkout()).discard();
    expect(server.calls).toMatchObject({ connect: 1, ping: 1 });
    watch(add('silent', SILENT).pool.checkout());
    await expectServedAfter(watch(pool.checkout()), 250);
  });

  test('is timed from its own start, and the oldest of a pool goes first', async () => {
    const add = underCap(3);
    await showConnects(add, QUICK);
    const tenant = add('tenant');
    const connect = (answerMs) => ((tenant.answerMs = answerMs), watch(tenant.pool.checkout()));
    connect(60);
    await advance(20);
    connect(Infinity);
    await advance(20);
    connect(Infinity);
    await expectServedAfter(watch(add('other').pool.checkout()), 230);
    expect(tenant.cutAfterMs).toEqual([250]);
  });

  test('gives its place to a caller who will not wait', async () => {
    const add = underCap(1);
    watch(add('silent', SILENT).pool.checkout());
    await advance(500);
    const waiter = watch(add('healthy').pool.checkout({ timeoutMs: 0 }));
    await advance(0);
    expect(waiter.state).toBe('resolved');
  });

  test('is closed as "surplus" if it is answered after it lost its place', async () => {
    const add = underCap(1);
    const { pool, server } = add('late');
    server.on.connect = () => sleep(600);
    const reasons = [];
    pool.on('close', ({ reason }) => reasons.push(reason));
    watch(pool.checkout());
    await expectServedAfter(watch(add('healthy').pool.checkout()), 600);
    expect([reasons, server.open]).toEqual([['surplus'], []]);
  });

  test.each([
    ['came first, if none has been served', [], 0],
    ['was served last, though it came second', [0, 2, 1], 1],
  ])('gives its place to the pool that %s', async (_, served, winner) => {
    const add = underCap(1);
    const pools = ['a', 'b', 'c'].map((name) => add(name).pool);
    for (const index of served) {
      await (await pools[index].checkout()).discard();
      await advance(1);
    }
    watch(add('silent', SILENT).pool.checkout());
    const waiters = pools.map((pool) => watch(pool.checkout()));
    await advance(500);
    expect(waiters.map(({ state }) => state === 'resolved')).toEqual(pools.map((_, n) => n === winner));
  });
});

describe('a pool whose connect was cut', () => {
  /** The cap has two places, and both are free again. */
  async function afterCut() {
    const add = underCap(2);
    const [healthy, tenant] = [add('healthy'), add('tenant', SILENT)];
    const [first] = await hold(healthy, 1);
    watch(tenant.pool.checkout({ timeoutMs: 500 }));
    const second = watch(healthy.pool.checkout());
    await advance(500);
    await Promise.all([first.discard(), second.value.discard()]);
    tenant.answerMs = 100;
    return tenant;
  }

  test('makes one connect, and more once that is answered', async () => {
    const { pool } = await afterCut();
    const waiters = [watch(pool.checkout()), watch(pool.checkout())];
    await expectServedAfter(waiters[0], 100);
    await expectServedAfter(waiters[1], 100);
  });

  test('does not refuse a caller who will not wait, while the cap has room', async () => {
    const { pool } = await afterCut();
    watch(pool.checkout());
    await expectServedAfter(watch(pool.checkout({ timeoutMs: 0 })), 200);
  });

  test('gets a place that is free at once, though its trial has just been cut', async () => {
    const add = underCap(1);
    await showConnects(add, QUICK);
    const [tenant, { pool }] = [add('tenant', SILENT), add('healthy')];
    const waiter = watch(tenant.pool.checkout());
    const first = watch(pool.checkout());
    await advance(300);
    first.value.release();
    const second = watch(pool.checkout());
    await advance(500);
    expect(tenant.cutAfterMs).toEqual([250, 500]);
    tenant.answerMs = 0;
    await second.value.discard();
    await advance(0);
    expect(waiter.state).toBe('resolved');
  });

  test.each([
    [250, 249, /had no answer, and lost its place/],
    [250, 250, /raise maxConnections/],
    [500, 499, /had no answer, and lost its place/],
    [500, 500, /raise maxConnections/],
  ])('after %i ms, beside a connect that succeeds in %i ms, hears %s', async (allowedMs, answerMs, words) => {
    const add = underCap(2);
    if (allowedMs === 250) await showConnects(add, QUICK);
    const tenant = add('tenant', SILENT);
    const waiter = watch(tenant.pool.checkout({ timeoutMs: 1500 }));
    // This one earns the slow connect enough time.
    watch(add('middling', { answerMs: 200 }).pool.checkout());
    const slow = watch(add('slow', { answerMs }).pool.checkout());
    await advance(1500);
    expect([tenant.cutAfterMs, slow.state]).toEqual([[allowedMs], 'resolved']);
    expect(waiter.error.message).toMatch(words);
  });

  test.each([
    [1, [250, 500, 1000, 2000, 2000]],
    [2, [250, 500, 1000, 2000, 4000, 8000, 8000]],
  ])('has twice as long for each trial, up to a limit, under a cap of %i', async (cap, lengths) => {
    const add = underCap(cap);
    await showConnects(add, QUICK);
    await hold(add('holder'), cap - 1);
    const [tenant, { pool }] = [add('tenant', { ...SILENT, ...PATIENT }), add('healthy', PATIENT)];
    watch(tenant.pool.checkout());
    for (const ms of lengths) {
      const waiter = watch(pool.checkout());
      await expectServedAfter(waiter, ms);
      // The next trial comes once the healthy pool has had the place for as long.
      await advance(ms);
      waiter.value.release();
      await advance(0);
    }
    expect(tenant.cutAfterMs).toEqual(lengths);
  });
});

describe('a pool whose connect failed', () => {
  /** The tenants have each been refused once, and idle connections of another pool fill the cap. */
  async function failed(cap, count) {
    const add = underCap(cap);
    const tenants = Array.from({ length: count }, (_, n) => add(`t${n}`));
    for (const tenant of tenants) await failOnce(tenant);
    const healthy = add('healthy');
    await fill(healthy.pool, cap);
    return { add, healthy, tenants };
  }

  test.each([
    [3, 1],
    [7, 1],
    [8, 2],
  ])('shares with its like a quarter of a cap of %i for trials: %i at a time', async (cap, trials) => {
    const { healthy, tenants } = await failed(cap, 3);
    for (const tenant of tenants) {
      tenant.answerMs = 100;
      watch(tenant.pool.checkout());
    }
    await advance(0);
    expect(tenants.filter(({ pool }) => pool.stat().connecting > 0)).toHaveLength(trials);
    expect(healthy.pool.stat().idle).toBe(cap - trials);
  });

  test.each([
    [0, 249, 'rejected'],
    [0, 250, 'resolved'],
    [280, 279, 'rejected'],
    [280, 280, 'resolved'],
  ])('fails a trial in %i ms: a caller who will not wait %i ms later is %s', async (answerMs, ms, state) => {
    const { healthy, tenants } = await failed(2, 1);
    const [tenant] = tenants;
    Object.assign(tenant, { answerMs, refuses: true });
    const trial = watch(tenant.pool.checkout());
    await advance(answerMs);
    expect(trial.error.message).toBe('refused');
    Object.assign(tenant, { answerMs: 0, refuses: false });
    await fill(healthy.pool, 2);
    await advance(ms);
    const waiter = watch(tenant.pool.checkout({ timeoutMs: 0 }));
    await advance(0);
    expect(waiter.state).toBe(state);
  });

  test('waits between trials for a place that nobody wants, and gets it at once', async () => {
    const { healthy, tenants } = await failed(2, 1);
    await failOnce(tenants[0]);
    const [lease] = await hold(healthy, 2);
    const waiter = watch(tenants[0].pool.checkout());
    await advance(10);
    expect(waiter.state).toBe('pending');
    await lease.discard();
    await advance(0);
    expect(waiter.state).toBe('resolved');
  });

  test('has its trial while a place is being made for a pool that is not in doubt', async () => {
    const { add, tenants } = await failed(4, 1);
    watch(add('newcomer', { answerMs: 100 }).pool.checkout());
    await advance(0);
    const waiter = watch(tenants[0].pool.checkout());
    await advance(0);
    expect(waiter.state).toBe('resolved');
  });

  test('keeps the one trial while room is being made for it, and passes it on when its callers leave', async () => {
    const { healthy, tenants } = await failed(4, 2);
    healthy.closeMs = 200;
    for (const timeoutMs of [20, 50]) watch(tenants[0].pool.checkout({ timeoutMs }));
    watch(tenants[1].pool.checkout());
    await advance(49);
    expect(healthy.pool.stat().idle).toBe(3);
    await advance(1);
    expect(healthy.pool.stat().idle).toBe(2);
  });
});
