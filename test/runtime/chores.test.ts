// The reaper's chores, called by hand: what each touches, and what its promise waits for.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createOwner } from '../../src/index.js';
import { watchOf } from '../../src/pool/for-integrations.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const setUp = (config = {}, members = {}) =>
  makePool({ reapingFrequencyMs: 0, jitter: 0, ...config }, members);
const states = (pool) => pool.connections().map(({ state }) => state);

/** A checkout whose owner dies, unnoticed, at `die`. */
function mortal(pool) {
  let isAlive = true;
  const owner = createOwner({ isAlive: () => isAlive });
  return Object.assign(watch(pool.checkout({ owner })), { die: () => (isAlive = false) });
}

async function leaveDeadHolder(pool) {
  const holder = mortal(pool);
  await advance();
  holder.die();
}

/** Connections that went idle 10 ms apart, the first first. */
async function stagger(pool, count) {
  for (const lease of await Promise.all(Array.from({ length: count }, () => pool.checkout()))) {
    lease.release();
    await advance(10);
  }
}

describe('the promise', () => {
  const soon = async (pool) => (await fill(pool, 2), advance(5));
  test.each([
    ['flush', { idleTimeoutMs: 5 }, soon, 'disconnect'],
    ['flushAll', {}, soon, 'disconnect'],
    ['flushAll', {}, leaveDeadHolder, 'disconnect'],
    ['recycle', {}, soon, 'disconnect'],
    ['retireOldConnections', { maxAgeMs: 5 }, soon, 'disconnect'],
    ['keepAlive', { keepaliveMs: 5 }, soon, 'ping'],
    ['preconnect', { minSize: 3 }, soon, 'connect'],
    ['reap', {}, leaveDeadHolder, 'reset'],
  ])('of %s waits for the work that it began (%#)', async (method, config, prepare, member) => {
    const { pool, server } = setUp(config, { fenced: true });
    await prepare(pool);
    server.on[member] = () => sleep(20);
    const done = watch(pool[method]());
    await advance(19);
    expect(done.state).toBe('pending');
    await advance(1);
    expect(done.state).toBe('resolved');
  });

  test('of resize waits for the surplus to close', async () => {
    const { pool, server } = setUp();
    await fill(pool, 2);
    server.on.disconnect = () => sleep(20);
    const done = watch(pool.resize(1));
    await advance(19);
    expect(done.state).toBe('pending');
    await advance(1);
    expect([done.state, server.open]).toEqual(['resolved', [2]]);
  });

  test.each(['reap', 'preconnect', 'prepopulate', 'retireOldConnections', 'keepAlive'])(
    'of %s does not wait for a reset or a hook that was under way',
    async (method) => {
      const { pool, server } = setUp({ onCheckout: ({ id }) => id > 1 && never() }, { reset: never });
      const lease = await pool.checkout();
      watch(pool.checkout());
      lease.connection.dirty = true;
      lease.release();
      await advance();
      const done = watch(pool[method]());
      await advance();
      expect([done.state, states(pool), server.open]).toEqual([
        'resolved',
        ['resetting', 'preparing'],
        [1, 2],
      ]);
    },
  );
});

describe('flush', () => {
  test('takes the longest idle first, though it is away for a ping', async () => {
    const { pool, server } = setUp({ minSize: 2, keepaliveMs: 30 }, { ping: never });
    await stagger(pool, 3);
    watch(pool.keepAlive());
    expect(states(pool)).toEqual(['verifying', 'idle', 'idle']);
    await pool.flush(0);
    expect(server.open).toEqual([2, 3]);
  });

  test("takes one that is suspect after its sibling's silence", async () => {
    const { pool, server } = setUp({ keepaliveMs: 20, pingTimeoutMs: 100 }, { ping: never });
    await stagger(pool, 2);
    watch(pool.keepAlive());
    await advance(100);
    expect(states(pool)).toEqual(['suspect']);
    await pool.flush(0);
    expect(server.open).toEqual([]);
  });

  test.each(['flush', 'flushAll'])('%s spares one that is being pinged for a caller', async (method) => {
    const { pool } = setUp({ verifyAfterMs: 0, idleTimeoutMs: 1 }, { ping: () => sleep(20) });
    await stagger(pool, 1);
    const caller = watch(pool.checkout());
    await pool[method]();
    await advance(20);
    expect(caller.value.connection.id).toBe(1);
  });

  test.each(['flush', 'flushAll'])('%s leaves a leased connection to be used again', async (method) => {
    const { pool, server } = setUp({ idleTimeoutMs: 1 });
    await stagger(pool, 1);
    const lease = await pool.checkout();
    await pool[method]();
    lease.release();
    await advance();
    expect([server.open, states(pool)]).toEqual([[1], ['idle']]);
  });

  test('closes none while fewer than minSize are open', async () => {
    const { pool, server } = setUp({ minSize: 3 });
    await fill(pool, 2);
    await pool.flush(0);
    expect(server.open).toEqual([1, 2]);
  });

  test('leaves as many as a drop-in keeps idle, and opens none for that', async () => {
    const { pool, server } = setUp();
    watchOf(pool).keepIdle(2);
    await fill(pool, 4);
    await pool.flush(0);
    expect(server.open).toEqual([3, 4]);
  });
});

describe('slots without a socket', () => {
  async function withVacancies() {
    const made = setUp({ minSize: 3 });
    const lease = await made.pool.checkout();
    await made.pool.prepopulate();
    return { ...made, lease };
  }

  test('go at flushAll', async () => {
    const { pool } = await withVacancies();
    await pool.flushAll();
    expect(states(pool)).toEqual(['leased']);
  });

  test('stay at recycle', async () => {
    const { pool } = await withVacancies();
    await pool.recycle();
    expect(states(pool)).toEqual(['leased', 'disconnected', 'disconnected']);
  });

  test('are added for connections that are closing', async () => {
    const { pool, server, lease } = await withVacancies();
    server.on.disconnect = () => sleep(20);
    watch(lease.discard());
    await pool.prepopulate();
    expect(states(pool)).toEqual(['expired', 'disconnected', 'disconnected', 'disconnected']);
  });

  test('are not opened with automaticReconnect off', async () => {
    const { pool, server, events } = await withVacancies();
    pool.automaticReconnect = false;
    await pool.preconnect();
    expect([server.open, events.error]).toEqual([[1], []]);
  });

  test('are not added beside a connection that cannot be replaced', async () => {
    const { pool } = setUp({ minSize: 3 }, { isIrreplaceable: () => true });
    await pool.checkout();
    await pool.prepopulate();
    expect(states(pool)).toEqual(['leased']);
  });
});

test.each(['reset', 'onCheckin'])('recycle lets %s finish, and then closes the connection', async (work) => {
  const slow = { [work]: () => sleep(20) };
  const { pool, server, events } = work === 'reset' ? setUp({}, slow) : setUp(slow);
  await pool.withConnection((connection) => (connection.dirty = work === 'reset'));
  const done = watch(pool.recycle());
  await advance(19);
  expect([done.state, server.open]).toEqual(['pending', [1]]);
  await advance(1);
  expect([done.state, events.close]).toMatchObject(['resolved', [{ reason: 'recycled' }]]);
});

test('retireOldConnections leaves the young', async () => {
  const { pool, server } = setUp({ maxAgeMs: 100 });
  const old = await pool.checkout();
  await advance(1);
  await fill(pool, 1);
  old.release();
  await advance(99);
  await pool.retireOldConnections();
  expect(server.open).toEqual([2]);
});

describe('keepAlive', () => {
  test('leaves the connections of an adapter with no ping alone', async () => {
    const { pool, server, events } = setUp({ keepaliveMs: 5 }, { ping: undefined });
    await stagger(pool, 1);
    await pool.keepAlive();
    expect([server.open, events.error]).toEqual([[1], []]);
  });

  test("comes sooner by the connection's share of the jitter", async () => {
    const random = vi.spyOn(Math, 'random').mockReturnValue(0.5);
    onTestFinished(() => random.mockRestore());
    const { pool, server } = setUp({ keepaliveMs: 1000, jitter: 0.5 });
    await fill(pool, 1);
    await advance(749);
    await pool.keepAlive();
    expect(server.calls.ping).toBe(0);
    await advance(1);
    await pool.keepAlive();
    expect(server.calls.ping).toBe(1);
  });

  test('counts the time for which the process was frozen as silence', async () => {
    const { pool, server } = setUp({ keepaliveMs: 1000 });
    await fill(pool, 1);
    server.on.connect = () => sleep(20);
    const lease = await pool.checkout();
    watch(pool.checkout({ timeoutMs: 1 }));
    await advance(1);
    lease.release();
    vi.setSystemTime(Date.now() + 1000);
    await pool.keepAlive();
    expect([server.calls.ping, pool.connections().map(({ ageMs }) => ageMs)]).toEqual([1, [1001, 0]]);
  });

  test('puts each connection back in its place, in whatever order the answers come', async () => {
    const { pool } = setUp({ keepaliveMs: 5 }, { ping: ({ id }) => sleep([3, 4, 1, 2][id - 1]) });
    await stagger(pool, 4);
    watch(pool.keepAlive());
    await advance(4);
    const leases = await Promise.all([1, 2, 3, 4].map(() => pool.checkout()));
    expect(leases.map(({ connection }) => connection.id)).toEqual([4, 3, 2, 1]);
  });
});

describe('reaping', () => {
  test('refuses a waiter whose owner has died, within a second', async () => {
    const { pool } = setUp({ size: 1 });
    await pool.checkout();
    const waiter = mortal(pool);
    await advance(1000);
    waiter.die();
    await advance(1000);
    expect(waiter.error.name).toBe('OwnerEndedError');
  });

  test('is done for a newcomer only once every slot is spoken for', async () => {
    const { pool, server, events } = setUp({ size: 4 }, { reset: never });
    await leaveDeadHolder(pool);
    await pool.withConnection((connection) => (connection.dirty = true));
    server.on.connect = never;
    watch(pool.checkout());
    watch(pool.checkout());
    expect(events.leak).toEqual([]);
    watch(pool.checkout());
    expect(events.leak).toMatchObject([{ id: 1, reason: 'owner-died' }]);
  });

  test('no longer asks after an owner who has given its lease back', async () => {
    const { pool } = setUp();
    const isAlive = vi.fn(() => true);
    (await pool.checkout({ owner: createOwner({ isAlive }) })).release();
    isAlive.mockClear();
    await pool.reap();
    expect(isAlive).not.toHaveBeenCalled();
  });

  test('does not warn of a pin, however long it is held', async () => {
    const { pool, events } = setUp({ leakWarningMs: 100 }, { fenced: true });
    const pin = await pool.pin();
    await advance(100);
    await pool.reap();
    const owner = createOwner();
    await pool.checkout({ owner });
    owner.end();
    await pool.reap();
    expect(events.leak.filter(({ reason }) => reason === 'held-too-long')).toEqual([]);
    await pin.release();
  });
});
