import { expect, test, vi } from 'vitest';
import { ConnectionTimeoutError, createOwner, LeaseEndedError, runAsOwner } from '../../src/index.js';
import { advance, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const idOf = (connection) => connection.id;

test('a block gives back its connection whether it returns or throws', async () => {
  const { pool } = setUp();
  expect(await pool.withConnection(() => 'result')).toBe('result');
  await expect(pool.withConnection(() => JSON.parse('{'))).rejects.toThrow(SyntaxError);
  expect(pool.stat()).toMatchObject({ busy: 0, idle: 1 });
});

test('nesting cannot exhaust the pool, also across a block of another pool', async () => {
  const [{ pool }, other] = [setUp({ size: 1 }), setUp()];
  const nest = (depth) =>
    depth === 0
      ? pool.connection()
      : other.pool.withConnection(() => pool.withConnection(() => nest(depth - 1)));
  expect((await nest(2000)).id).toBe(1);
});

test('a block uses the sticky connection and leaves it sticky, but never uses a lease', async () => {
  const { pool } = setUp();
  await runAsOwner(async () => {
    const lease = await pool.checkout();
    const [, id] = await Promise.all([pool.connection(), pool.withConnection(idOf)]);
    expect([id, pool.hasActiveConnection()]).toEqual([2, true]);
    lease.release();
  });
});

test('a new owner inside a block does not inherit its connection', async () => {
  const { pool } = setUp();
  const inner = () => Promise.all([pool.hasActiveConnection(), pool.withConnection(idOf)]);
  expect(await pool.withConnection(() => runAsOwner(inner))).toEqual([false, 2]);
});

test('blocks side by side on one connection take turns, in order', async () => {
  const { pool, server } = setUp();
  const child = (name, ms) =>
    pool.withConnection(async (connection) => {
      await connection.query(`${name}+`, sleep(ms));
      await pool.withConnection(() => connection.query(`${name}-`));
    });
  watch(pool.withConnection(() => Promise.all([child('a', 30), child('b', 20), child('c', 10)])));
  await advance(60);
  expect(server.opened.map(({ log }) => log.join(' '))).toEqual(['a+ a- b+ b- c+ c-']);
});

test('the wait for a turn is bounded by the timeout and the signal, and leaves no timer', async () => {
  const { pool, events } = setUp({ checkoutTimeoutMs: 100, reapingFrequencyMs: 0 });
  const controller = new AbortController();
  const options = [{}, {}, { timeoutMs: 0 }, { signal: controller.signal }, { timeoutMs: 500 }];
  const blocks = await pool.withConnection(() =>
    options.map((each) => watch(pool.withConnection(() => sleep(200), each))),
  );
  controller.abort('stop');
  await advance(1400);
  expect(blocks.map(({ state, error }) => error?.name ?? error ?? state)).toEqual([
    'resolved',
    ConnectionTimeoutError.name,
    ConnectionTimeoutError.name,
    'stop',
    'resolved',
  ]);
  expect(blocks[1].error.message).toMatch(/take turns/);
  expect([events.timeout.length, pool.stat().idle, vi.getTimerCount()]).toEqual([2, 1, 0]);
});

test.each([
  ['its parent returns', (pool, start) => pool.withConnection(() => void start())],
  ['its owner ends', (pool, start) => runAsOwner(() => pool.connection().then(() => void start()))],
  [
    'releaseConnection is called',
    (pool, start) =>
      createOwner().run(() => pool.connection().then(() => (start(), pool.releaseConnection()))),
  ],
])('a started block keeps its connection when %s', async (_, run) => {
  const { pool, events } = setUp({}, { fenced: true });
  let block;
  await run(
    pool,
    () =>
      (block = watch(pool.withConnection((connection) => sleep(50).then(() => connection.query('late'))))),
  );
  await advance(49);
  expect(pool.stat()).toMatchObject({ busy: 1, dead: 0 });
  await advance(1);
  expect([block.value, pool.stat().idle, events.leak]).toEqual(['1:late', 1, []]);
});

test('a block started after its parent has returned gets a checkout of its own', async () => {
  const { pool } = setUp();
  let late;
  await pool.withConnection(() => void (late = watch(sleep(10).then(() => pool.withConnection(idOf)))));
  const next = await pool.checkout();
  await advance(10);
  expect([next.connection.id, late.value]).toEqual([1, 2]);
});

test("an abort steals a block's connection at once, and fails the blocks that wait for it or come later", async () => {
  const { pool } = setUp({}, { fenced: true });
  const controller = new AbortController();
  let waiting, later;
  const work = () => {
    watch(pool.withConnection(never));
    waiting = watch(pool.withConnection(idOf));
    later = watch(sleep(10).then(() => pool.withConnection(idOf)));
    return never();
  };
  watch(runAsOwner(() => pool.withConnection(work), { signal: controller.signal }));
  await advance(0);
  controller.abort();
  await advance(10);
  expect([waiting.error, later.error]).toEqual([expect.any(LeaseEndedError), expect.any(LeaseEndedError)]);
  expect(pool.stat()).toMatchObject({ busy: 0, idle: 1 });
});

test("a block's signal bounds only its wait", async () => {
  const { pool } = setUp({}, { fenced: true });
  const controller = new AbortController();
  const work = (connection) => (controller.abort('late'), connection.query('on'));
  expect(await pool.withConnection(work, { signal: controller.signal })).toBe('1:on');
  await expect(pool.withConnection(work, { signal: controller.signal })).rejects.toBe('late');
});
