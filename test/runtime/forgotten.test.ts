import { EventEmitter } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { createOwner, createPool } from '../../src/index.js';
import { advance, deferred, fill, never, onVirtualTime, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const nextTask = setImmediate.bind(null);
const onRealImmediate = globalThis.setImmediate;

async function collect() {
  for (let lap = 0; lap < 3; lap++) {
    await nextTask();
    globalThis.gc();
  }
}

/** Long enough for the reaper to let go of each lease, and then to find those that were collected. */
async function twoPasses() {
  await advance(20_000);
  await collect();
  await advance(20_000);
}

const forget = (pool, use = () => {}) => pool.checkout().then((lease) => void use(lease.connection));

test('a forgotten lease is reported once, and left alone until reap is called by hand', async () => {
  const { pool, server, events } = setUp({}, { fenced: true });
  await forget(pool);
  await twoPasses();
  await advance(60_000);
  expect([pool.stat().dead, server.calls.reset]).toEqual([1, 0]);
  await pool.reap();
  expect([pool.stat().idle, server.calls.reset]).toEqual([1, 1]);
  expect(events.leak).toMatchObject([{ id: 1, reason: 'forgotten' }]);
});

test('it is taken back for a caller who waits, with the reaper off', async () => {
  const { pool } = setUp({ size: 1, reapingFrequencyMs: 0 }, { fenced: true });
  await forget(pool);
  const waiter = watch(pool.checkout());
  await advance(1000);
  await collect();
  await advance(1000);
  expect(waiter.value.connection.id).toBe(1);
});

test('so is that of a live owner, and that of a block which can never return', async () => {
  const { pool } = setUp({}, { fenced: true });
  const owner = createOwner();
  await owner.run(() => forget(pool));
  void pool.withConnection(never);
  await twoPasses();
  expect([pool.stat().dead, owner.alive]).toEqual([2, true]);
});

test('a kept view, a sticky connection and a call in flight are not forgotten', async () => {
  const { pool } = setUp({}, { fenced: true });
  const view = (await pool.checkout()).connection;
  await createOwner().run(() => pool.connection().then(() => {}));
  const answer = deferred();
  await forget(pool, (connection) => connection.query('slow', answer.promise));
  await twoPasses();
  await pool.reap();
  expect(pool.stat()).toMatchObject({ busy: 3, dead: 0 });
  expect(await view.query('still mine')).toBe('1:still mine');
  answer.resolve();
});

test('nor is a view with a listener', async () => {
  const emitter = new EventEmitter();
  const { pool } = setUp({ adapter: { connect: () => emitter, disconnect() {}, fenced: true } });
  const heard = [];
  await forget(pool, (connection) => connection.on('notification', (text) => heard.push(text)));
  await twoPasses();
  await pool.reap();
  emitter.emit('notification', 'hello');
  expect([heard, pool.stat().busy]).toEqual([['hello'], 1]);
});

test.each([
  ['unfenced, where the connection itself may still be in use', {}, {}],
  ['with reclaimForgotten off', { reclaimForgotten: false }, { fenced: true }],
])('nothing is taken %s', async (_, config, members) => {
  const { pool, events } = setUp(config, members);
  await forget(pool);
  await twoPasses();
  await pool.reap();
  expect([pool.stat().busy, events.leak]).toEqual([1, []]);
});

test('the reaper does not keep a dropped pool alive, and its timer goes with it', async () => {
  const adapter = new WeakRef(createPool({ adapter: { connect() {}, disconnect() {} } }).config.adapter);
  await collect();
  expect([adapter.deref(), vi.getTimerCount()]).toEqual([undefined, 1]);
  await advance(20_000);
  expect(vi.getTimerCount()).toBe(0);
});

test.each([
  ['withConnection', {}],
  ['transaction', {}],
  ['withConnection', { leakWarningMs: 1000 }],
])(
  'a loop that restarts itself from inside %s, with %j, keeps none of its earlier rounds in memory',
  async (method, config) => {
    const { pool } = setUp(config, { fenced: true });
    const { promise: earlyViewsKept, resolve } = deferred();
    const views = [];
    const poll = () =>
      pool[method](async (db) => {
        await db.query('poll');
        if (views.push(new WeakRef(db)) < 10) onRealImmediate(poll);
        else await collect().then(() => resolve(views.slice(0, 5).filter((view) => view.deref()).length));
      });
    await poll();
    expect(await earlyViewsKept).toBe(0);
  },
);

test('it is left alone for as long as its adapter says that the connection is still needed', async () => {
  const isStillNeeded = vi.fn(() => true);
  const { pool, events } = setUp({}, { fenced: true, isStillNeeded });
  await forget(pool);
  await twoPasses();
  await pool.reap();
  expect([pool.stat().busy, events.leak]).toEqual([1, []]);
  isStillNeeded.mockReturnValue(false);
  await pool.reap();
  expect([pool.stat().idle, events.leak.length]).toEqual([1, 1]);
});

test('the stack of its checkout does not keep it alive', async () => {
  const { pool, events } = setUp({ leakWarningMs: 600_000, reapingFrequencyMs: 20_000 }, { fenced: true });
  const handle = () => {
    const kept = [];
    const borrow = () => pool.checkout().then((lease) => void kept.push(lease));
    return borrow();
  };
  await handle();
  await twoPasses();
  expect(events.leak).toMatchObject([{ reason: 'forgotten', stack: expect.stringContaining('at borrow') }]);
});

test('it is taken back at once for a newcomer who finds the pool full', async () => {
  const { pool, server } = setUp({ size: 2 }, { fenced: true });
  await forget(pool);
  await twoPasses();
  const kept = await pool.checkout();
  expect(pool.stat().dead).toBe(1);
  const newcomer = watch(pool.checkout());
  await advance(0);
  expect([kept.connection.id, newcomer.value.connection.id, server.calls.reset]).toEqual([2, 1, 1]);
});

test('reap waits until it has been cleaned, and it is not also reported as held too long', async () => {
  const { pool, server, events } = setUp(
    { leakWarningMs: 50_000, reapingFrequencyMs: 20_000 },
    { fenced: true },
  );
  await forget(pool);
  await twoPasses();
  await advance(60_000);
  const reset = deferred();
  server.on.reset = () => reset.promise;
  const reaped = watch(pool.reap());
  await advance(0);
  expect(reaped.state).toBe('pending');
  reset.resolve();
  await advance(0);
  expect([reaped.state, events.leak, events.checkin, events.error]).toMatchObject([
    'resolved',
    [{ reason: 'forgotten' }],
    [{ reason: 'forgotten' }],
    [],
  ]);
});

test('it is taken back if its adapter cannot say whether the connection is still needed', async () => {
  const { pool, events } = setUp({}, { fenced: true, isStillNeeded: () => JSON.parse('') });
  await forget(pool);
  await twoPasses();
  expect([pool.stat().dead, events.error]).toEqual([1, [expect.any(SyntaxError)]]);
});

test('an ended lease keeps neither its closed connection nor the callers behind it in memory', async () => {
  const { pool } = setUp({ size: 1 }, { connect: () => ({}), disconnect() {}, isDirty: undefined });
  const lease = await pool.checkout();
  const connection = new WeakRef(lease.connection);
  await lease.discard();
  const [first, second] = await (async () => {
    const owner = createOwner();
    const [kept, behind] = [pool.checkout(), pool.checkout({ owner })];
    (await kept).release();
    (await behind).release();
    await fill(pool, 1);
    return [await kept, new WeakRef(owner)];
  })();
  await collect();
  expect([connection.deref(), second.deref()]).toEqual([undefined, undefined]);
  for (const ended of [lease, first]) expect(() => ended.connection).toThrow('This lease has ended');
});
