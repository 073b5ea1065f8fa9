// How waits end other than by a lease, and just when.
import { describe, expect, test, vi } from 'vitest';
import { createOwner } from '../../src/index.js';
import { sharingOf, watchOf } from '../../src/pool/for-integrations.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const FAILURE = new Error('It fails.');
const fail = () => Promise.reject(FAILURE);

async function full(config = {}) {
  const made = setUp({ size: 1, reapingFrequencyMs: 0, ...config });
  return { ...made, lease: await made.pool.checkout() };
}

/** Gives how long a checkout waits before it is refused. */
async function refusedAfter(pool) {
  const start = performance.now();
  const end = watch(pool.checkout().catch(() => performance.now() - start));
  while (end.state === 'pending') await vi.advanceTimersToNextTimerAsync();
  return end.value;
}

test('callers with the same deadline time out in the order in which they came', async () => {
  const { pool } = await full();
  const order = [];
  const timeouts = [30, 20, 30, 20, 20, 30, 10, 30, 20, 10, 30, 20];
  timeouts.forEach((timeoutMs, index) => pool.checkout({ timeoutMs }).catch(() => order.push(index)));
  await advance(30);
  expect(order).toEqual([6, 9, 1, 3, 4, 8, 11, 0, 2, 5, 7, 10]);
});

test('a timeout of 0 is not ended by the timer while its connect is under way', async () => {
  const { pool, server } = setUp({ checkoutTimeoutMs: 0 });
  server.on.connect = () => sleep(3000);
  const caller = watch(pool.checkout());
  await advance(3000);
  expect(caller.state).toBe('resolved');
});

describe('an integration hears why a checkout was refused, and after how long:', () => {
  const abortLater = () => {
    const controller = new AbortController();
    setTimeout(() => controller.abort(FAILURE), 30);
    return { signal: controller.signal };
  };
  const endLater = () => {
    const owner = createOwner();
    setTimeout(() => owner.end(), 30);
    return { owner };
  };
  test.each([
    ['timeout', 30, {}, (pool) => pool.checkout({ timeoutMs: 30 })],
    ['abandoned', 30, {}, (pool) => pool.checkout(abortLater())],
    ['abandoned', 30, {}, (pool) => pool.checkout(endLater())],
    ['queue-full', 0, { maxWaiting: 0 }, (pool) => pool.checkout()],
    ['overload', 1050, { queueTargetMs: 50 }, (pool) => pool.checkout()],
    ['closed', 0, {}, (pool) => (watch(pool.close()), pool.checkout())],
    ['hook-failed', 0, { size: 2, onCheckout: ({ id }) => id > 1 && fail() }, (pool) => pool.checkout()],
  ])('%s (%#)', async (reason, waitedMs, config, borrow) => {
    const { pool } = await full(config);
    await advance(2000);
    const heard = [];
    watchOf(pool).listen({ refused: (refusal) => heard.push(refusal) });
    const caller = watch(borrow(pool));
    await advance(waitedMs);
    expect([caller.state, heard]).toEqual(['rejected', [{ reason, waitedMs, error: caller.error }]]);
  });
});

describe('with queueTargetMs', () => {
  test.each([
    [50, 1050],
    [1000, 2000],
    [1700, 3400],
  ])('of %i, a caller is shed after %i ms', async (queueTargetMs, waitedMs) => {
    const { pool } = await full({ queueTargetMs });
    expect(await refusedAfter(pool)).toBe(waitedMs);
  });

  test.each([
    [0, 550],
    [425, 550],
    [450, 1050],
  ])('a caller who comes %i ms after a refusal is shed after %i ms', async (pauseMs, waitedMs) => {
    const { pool } = await full({ queueTargetMs: 50 });
    await refusedAfter(pool);
    await advance(pauseMs);
    expect(await refusedAfter(pool)).toBe(waitedMs);
  });

  test('the second starts anew once the queue has been empty', async () => {
    const { pool, lease } = await full({ queueTargetMs: 50 });
    watch(pool.checkout());
    await advance(900);
    lease.release();
    const next = watch(pool.checkout({ timeoutMs: 2000 }));
    await advance(1049);
    expect(next.state).toBe('pending');
    await advance(26);
    expect(next.error.name).toBe('QueueFullError');
  });

  test('the second starts anew once the oldest wait has been below the target', async () => {
    const { pool, lease } = await full({ queueTargetMs: 50 });
    watch(pool.checkout());
    await advance(900);
    const next = watch(pool.checkout());
    lease.release();
    await advance(1049);
    expect(next.state).toBe('pending');
    await advance(1);
    expect(next.error.name).toBe('QueueFullError');
  });

  test('all who are overdue are shed at once, and each of the others at twice the target', async () => {
    const { pool } = await full({ queueTargetMs: 50 });
    const early = [1, 2, 3].map(() => watch(pool.checkout()));
    await advance(990);
    const late = watch(pool.checkout());
    await advance(60);
    expect(early.map(({ state }) => state)).toEqual(['rejected', 'rejected', 'rejected']);
    await advance(49);
    expect(late.state).toBe('rejected');
  });
});

test('a stall is told again just a minute later', async () => {
  const { pool } = await full({ checkoutTimeoutMs: Infinity });
  const times = [];
  const start = performance.now();
  pool.on('stall', () => times.push(performance.now() - start));
  watch(pool.checkout());
  await advance(70_000);
  expect(times).toEqual([10_000, 70_000]);
});

test('a stall is counted from the latest lease, to the millisecond', async () => {
  const { pool, lease } = await full({ checkoutTimeoutMs: Infinity });
  const onStall = vi.fn();
  pool.on('stall', onStall);
  watch(pool.checkout());
  watch(pool.checkout());
  await advance(1234);
  lease.release();
  await advance(9999);
  expect(onStall).not.toHaveBeenCalled();
  await advance(1);
  expect(onStall).toHaveBeenCalledOnce();
});

test('a limit on outages counts from the start of the first connect that failed, for every caller', async () => {
  const { pool, server } = await full({ checkoutTimeoutMs: Infinity });
  watchOf(pool).limitOutages(300);
  const callers = [1, 2, 3].map(() => watch(pool.checkout()));
  await advance(1100);
  server.on.connect = () => (server.calls.connect === 2 ? sleep(290).then(fail) : never());
  await pool.resize(2);
  await advance(299);
  expect(callers.map(({ state }) => state)).toEqual(['pending', 'pending', 'pending']);
  await advance(1);
  expect(callers.map(({ error }) => error)).toEqual([FAILURE, FAILURE, FAILURE]);
});

test('a connection that is being cleaned makes no room beyond maxWaiting', async () => {
  const { pool, server, lease } = await full({ maxWaiting: 1 });
  server.on.reset = () => sleep(10);
  lease.connection.dirty = true;
  lease.release();
  const [first, second] = [watch(pool.checkout()), watch(pool.checkout())];
  await advance(10);
  expect([first.state, second.error.name]).toEqual(['resolved', 'QueueFullError']);
});

test.each([
  [2, 2],
  [3, 1],
])('%i callers of a pool of one that has never connected cause %i connects', async (count, connects) => {
  const { pool, server } = setUp({ size: 1 });
  server.on.connect = fail;
  const callers = Array.from({ length: count }, () => watch(pool.checkout()));
  await advance();
  expect([callers.every(({ error }) => error === FAILURE), server.calls.connect]).toEqual([true, connects]);
});

describe('callers who are willing to share', () => {
  test('are counted from the head of the queue to the first who is not', async () => {
    const { pool } = await full();
    const sharing = sharingOf(pool);
    expect(sharing.nextInLine(9)).toBe(0);
    for (const isWilling of [true, true, true, false, true]) watch(sharing.checkout(isWilling));
    expect([0, 2, 3, 9].map((most) => sharing.nextInLine(most))).toEqual([0, 2, 3, 3]);
  });

  test('get the answer in place of a lease, and the next in line waits on', async () => {
    const { pool, lease } = await full();
    const sharing = sharingOf(pool);
    const callers = [1, 2, 3].map(() => watch(sharing.checkout(true)));
    const answer = { rows: [] };
    sharing.answer(2, answer);
    await advance();
    expect(callers.map(({ value }) => value)).toEqual([answer, answer, undefined]);
    lease.release();
    await advance();
    expect(callers[2].value.connection.id).toBe(1);
  });
});

test('a returned connection is pinged for a caller whose own connect hangs', async () => {
  const { pool, server } = setUp({ verifyAfterMs: 0 });
  await fill(pool, 1);
  server.on.connect = never;
  const [first, second] = [watch(pool.checkout()), watch(pool.checkout())];
  await advance();
  first.value.release();
  await advance();
  expect(second.value.connection.id).toBe(1);
});
