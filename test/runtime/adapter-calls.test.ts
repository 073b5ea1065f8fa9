// Which of an adapter's members and of the hooks the pool calls, when, and with what.
import { describe, expect, test, vi } from 'vitest';
import { createOwner, OperationTimeoutError, runAsOwner } from '../../src/index.js';
import { advance, deferred, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const FAILURE = new Error('It fails.');
const fail = () => Promise.reject(FAILURE);
const soil = (pool) => pool.withConnection((connection) => void (connection.dirty = true));
const states = (pool) => pool.connections().map(({ state }) => state);

describe('ref and unref', () => {
  test('mark the time that a connection is idle, and a hand-over calls neither', async () => {
    const calls = [];
    const note = (name) => (connection) => calls.push(`${name} ${connection.id}`);
    const { pool } = setUp({ size: 1 }, { ref: note('ref'), unref: note('unref') });
    await Promise.all([1, 2].map(() => pool.withConnection(() => {})));
    expect(calls).toEqual(['unref 1']);
    await pool.checkout();
    expect(calls).toEqual(['unref 1', 'ref 1']);
  });

  test('may be left out, as may detach, isDirty and activity', async () => {
    const { pool, server, events } = setUp({}, { isDirty: undefined });
    await fill(pool, 1);
    pool.connections();
    pool.remove(await pool.checkout());
    expect([events.error, server.calls.reset]).toEqual([[], 0]);
  });
});

describe('the link', () => {
  test.each([
    [{}, { connectTimeoutMs: 10_000, queryTimeoutMs: undefined }],
    [
      { connectTimeoutMs: 70, queryTimeoutMs: 30 },
      { connectTimeoutMs: 70, queryTimeoutMs: 30 },
    ],
  ])('of a pool with %j has its limits', async (config, limits) => {
    const { pool, server } = setUp(config);
    let seen;
    server.on.connect = ({ connectTimeoutMs, queryTimeoutMs }) =>
      (seen = { connectTimeoutMs, queryTimeoutMs });
    await pool.checkout();
    expect(seen).toEqual(limits);
  });

  test("gives the borrower's settings during its lease, and none to a hook", async () => {
    const seen = [];
    const read = ({ link }) => void seen.push(link.settings());
    const { pool } = setUp({ onCheckout: read }, { takesSettings: true });
    await pool.withConnection(read);
    await pool.withSettings({ 'app.tenant': 'a' }, () => pool.withConnection(read));
    expect(seen).toEqual([undefined, undefined, undefined, expect.anything()]);
  });

  test('has every idle connection pinged at verifySiblings', async () => {
    const { pool, server } = setUp();
    await fill(pool, 4);
    const { link } = (await pool.checkout()).connection;
    server.on.ping = ({ id }) => id !== 2;
    link.verifySiblings();
    expect(states(pool)).toEqual(['verifying', 'verifying', 'verifying', 'leased']);
    await advance();
    expect(server.open).toEqual([1, 3, 4]);
  });

  test('keeps the first error of a break, and the connection gets no setup', async () => {
    const onConnect = vi.fn();
    const { pool, server, events } = setUp({ onConnect });
    server.on.connect = (link) => [FAILURE, new Error('A later one.')].forEach(link.broken);
    await expect(pool.checkout()).rejects.toBe(FAILURE);
    await advance();
    expect([events.close, events.error]).toEqual([[{ id: 1, reason: 'broken', error: FAILURE }], []]);
    expect(onConnect).not.toHaveBeenCalled();
  });

  test('takes no notice of a break once the connection is being closed', async () => {
    const { pool, server, events } = setUp();
    server.on.disconnect = ({ link }) => link.broken(FAILURE);
    await (await pool.checkout()).discard();
    server.opened[0].link.broken(FAILURE);
    expect([events.close, events.error]).toEqual([[{ id: 1, reason: 'discarded', error: undefined }], []]);
  });

  test("has its signal aborted with the timeout's error, and the late socket is closed as failed", async () => {
    const { pool, server, events } = setUp({ connectTimeoutMs: 50 });
    server.on.connect = () => sleep(80);
    const caller = watch(pool.checkout());
    await advance(80);
    expect(caller.error).toBeInstanceOf(OperationTimeoutError);
    expect(server.opened[0].link.signal.reason).toBe(caller.error);
    expect([events.connect, events.close]).toMatchObject([[], [{ reason: 'connect-failed' }]]);
  });

  test('does not have its signal aborted once the connect has failed by itself', async () => {
    const { pool, server } = setUp();
    let signal;
    server.on.connect = (link) => ((signal = link.signal), fail());
    await expect(pool.checkout()).rejects.toBe(FAILURE);
    expect(signal.aborted).toBe(false);
  });
});

describe('the setup', () => {
  function logging(config = {}) {
    const log = [];
    const onConnect = () => void log.push('onConnect');
    return { log, ...setUp({ onConnect, ...config }, { established: () => log.push('established') }) };
  }

  test('ends with established, after a connect and after a reset that wiped the session', async () => {
    const { pool, server, log } = logging();
    await soil(pool);
    await advance();
    server.on.reset = () => 'session-kept';
    await soil(pool);
    await advance();
    expect(log).toEqual(['onConnect', 'established', 'onConnect', 'established']);
  });

  test.each([
    ['fails', fail, 'hook-failed'],
    ['is too slow', () => sleep(80), 'connect-failed'],
  ])('does not reach established if onConnect %s', async (_, onConnect, reason) => {
    const { pool, log, events } = logging({ onConnect, connectTimeoutMs: 50 });
    const caller = watch(pool.checkout());
    await advance(80);
    expect([log, events.close]).toEqual([[], [{ id: 1, reason, error: caller.error }]]);
  });

  test.each([{}, { onConnect: undefined }])(
    'does not follow a reset that came too late (%#)',
    async (config) => {
      const { pool, server, log } = logging({ ...config, connectTimeoutMs: 50 });
      server.on.reset = () => sleep(80);
      await soil(pool);
      log.length = 0;
      await advance(80);
      expect([log, server.open]).toEqual([[], []]);
    },
  );

  test('is skipped for a socket that is no longer wanted', async () => {
    const { pool, server, log, events } = logging();
    server.on.connect = () => sleep(80);
    watch(pool.checkout({ timeoutMs: 10 }));
    await advance(10);
    const recycled = watch(pool.recycle());
    await advance(70);
    expect([log, recycled.state, server.open]).toEqual([[], 'resolved', []]);
    expect(events.close).toMatchObject([{ reason: 'recycled' }]);
  });
});

describe('a reset', () => {
  test('is asked to wipe only a connection that was taken from its borrower', async () => {
    const reset = vi.fn((connection) => void (connection.dirty = false));
    const { pool } = setUp({ size: 1 }, { fenced: true, reset });
    await soil(pool);
    await runAsOwner(() => pool.checkout());
    await soil(pool);
    await advance();
    expect(reset.mock.calls.map(([, { wipe }]) => wipe)).toEqual([false, true, false]);
  });

  test('that keeps the session will do for a connection that cannot be replaced', async () => {
    const { pool, server } = setUp({}, { fenced: true, isIrreplaceable: () => true });
    server.on.reset = () => 'session-kept';
    await runAsOwner(() => pool.checkout());
    await advance();
    expect([server.calls.reset, states(pool)]).toEqual([1, ['idle']]);
  });

  test('starts the idle time and the silence anew when it ends', async () => {
    const { pool, server } = setUp({ size: 1 });
    server.on.reset = () => sleep(2000);
    await soil(pool);
    const next = watch(pool.withConnection((connection) => void (connection.dirty = true)));
    await advance(4000);
    await pool.flush(1);
    expect([next.state, server.calls.ping, server.open]).toEqual(['resolved', 0, [1]]);
  });
});

describe('isIrreplaceable', () => {
  test('has the connections that were opened beside the first closed as surplus', async () => {
    const { pool, server, events } = setUp({}, { isIrreplaceable: () => true });
    const ids = await Promise.all([1, 2].map(() => pool.withConnection(({ id }) => id)));
    await advance();
    expect([ids, server.open, events.close]).toMatchObject([[1, 1], [1], [{ id: 2, reason: 'surplus' }]]);
  });

  test.each([
    ['says no', () => false],
    ['throws', () => JSON.parse('')],
  ])('leaves the pool its size if it %s', async (_, isIrreplaceable) => {
    const { pool } = setUp({ size: 3 }, { isIrreplaceable });
    await fill(pool, 3);
    expect(pool.stat()).toMatchObject({ size: 3, idle: 3 });
  });
});

describe('onCheckout', () => {
  test('that fails after its caller has left is an error event', async () => {
    const { pool, events } = setUp({ onCheckout: () => sleep(80).then(fail) });
    watch(pool.checkout({ timeoutMs: 50 }));
    await advance(80);
    expect(events.error).toEqual([FAILURE]);
  });

  test('that leaves the connection dirty after its caller has left has it reset', async () => {
    const onCheckout = (connection) => sleep(80).then(() => (connection.dirty = true));
    const { pool, server } = setUp({ onCheckout });
    watch(pool.checkout({ timeoutMs: 50 }));
    await advance(80);
    expect([server.calls.reset, states(pool)]).toEqual([1, ['idle']]);
  });

  test('is not followed by a checkin while its caller is there', async () => {
    const isDirty = vi.fn();
    const { pool } = setUp({ onCheckout() {} }, { isDirty });
    await pool.checkout();
    expect(isDirty).not.toHaveBeenCalled();
  });

  test('does not run for a caller who has left just before', async () => {
    const onCheckout = vi.fn();
    const { pool, events } = setUp({ size: 1, onCheckout });
    const lease = await pool.checkout();
    const controller = new AbortController();
    watch(pool.checkout({ signal: controller.signal }));
    pool.on('checkin', () => controller.abort());
    lease.release();
    await advance();
    expect([onCheckout.mock.calls.length, states(pool), events.error]).toEqual([1, ['idle'], []]);
  });

  test('that is cut short gives each caller its old place in the queue', async () => {
    const gate = deferred();
    const { pool, server } = setUp({ size: 3, onCheckout: () => gate.promise });
    const order = [];
    for (const name of 'abcde') watch(pool.withConnection(() => order.push(name)));
    await advance();
    expect(states(pool)).toEqual(['preparing', 'preparing', 'preparing']);
    await pool.recycle();
    gate.resolve();
    await advance();
    expect([order.join(''), server.open]).toEqual(['abcde', [4, 5, 6]]);
  });

  test('that is cut short after its caller has left puts nobody in the queue', async () => {
    const { pool, server } = setUp({ onCheckout: never });
    watch(pool.checkout({ timeoutMs: 50 }));
    await advance(50);
    await pool.recycle();
    expect([pool.stat().waiting, server.calls.connect, server.open]).toEqual([0, 1, []]);
  });

  test('does not keep the caller of a dead owner waiting', async () => {
    const { pool } = setUp({ onCheckout: never });
    let isAlive = true;
    const caller = watch(pool.checkout({ owner: createOwner({ isAlive: () => isAlive }) }));
    await advance();
    isAlive = false;
    await pool.reap();
    await advance();
    expect(caller.error.name).toBe('OwnerEndedError');
  });
});

describe('a ping', () => {
  test('that gives false is no error event', async () => {
    const { pool, events } = setUp({ verifyAfterMs: 0 }, { ping: () => false });
    await fill(pool, 1);
    await pool.checkout();
    expect([events.close, events.error]).toEqual([[{ id: 1, reason: 'ping-failed', error: undefined }], []]);
  });

  test('is not sent on a connection that was retired just before', async () => {
    const { pool, server } = setUp({ size: 1, verifyAfterMs: 0 });
    const lease = await pool.checkout();
    const next = pool.checkout();
    pool.on('checkin', () => pool.recycle());
    lease.release();
    expect([(await next).connection.id, server.calls.ping]).toEqual([2, 0]);
  });

  test('that is cut short leaves no timer behind', async () => {
    const { pool } = setUp({ keepaliveMs: 10, reapingFrequencyMs: 0 }, { ping: never });
    await fill(pool, 1);
    await advance(2000);
    watch(pool.keepAlive());
    expect(vi.getTimerCount()).toBe(1);
    await pool.recycle();
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe('a close that hangs', () => {
  test.each([1, 2, 3, 5, 10, 101])('is given up after just %i ms, if that is its bound', async (limitMs) => {
    const { pool, events } = setUp({ connectTimeoutMs: limitMs }, { disconnect: never });
    watch((await pool.checkout()).discard());
    await advance(limitMs - 1);
    expect(events.error).toEqual([]);
    await advance(1);
    expect(events.error.map(({ message }) => message)).toEqual([
      `Pool "primary": the close of connection 1 reached its timeout of ${limitMs} ms. ` +
        'Check the server and the network, or raise connectTimeoutMs.',
    ]);
  });

  test('has no timer if it has no bound', async () => {
    const { pool, server } = setUp({ connectTimeoutMs: Infinity, reapingFrequencyMs: 0 });
    const lease = await pool.checkout();
    await advance(2000);
    const gate = deferred();
    server.on.disconnect = () => gate.promise;
    watch(lease.discard());
    expect(vi.getTimerCount()).toBe(0);
    gate.resolve();
  });
});

test('activity is asked of open connections only', async () => {
  const { pool, server } = setUp({ onConnect: () => sleep(10) }, { activity: () => ({ serverId: 7 }) });
  server.on.disconnect = () => sleep(10);
  const seen = () => pool.connections().map(({ state, serverId }) => [state, serverId]);
  const caller = watch(pool.checkout());
  await advance(5);
  expect(seen()).toEqual([['connecting', undefined]]);
  await advance(5);
  expect(seen()).toEqual([['leased', 7]]);
  watch(caller.value.discard());
  expect(seen()).toEqual([['expired', undefined]]);
});
