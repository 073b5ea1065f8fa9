import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { PoolClosedError, QueueFullError } from '../../../src/index.js';
import { open, pidOf, proxied, times, useServer, valueOf } from './setup.js';
import { runUntilSettled, useVirtualTime } from './virtual-time.js';

useServer("create role limited login password 'limited' connection limit 2");

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** `count` callers come at once, and each holds a client for `ms` of virtual time. Gives the errors. */
async function errorsOfBacklog(pool, count, ms) {
  const errors = [];
  const hold = (client) => pause(ms).then(() => client.release());
  const { value } = await runUntilSettled(
    times(count, () => pool.connect().then(hold, (error) => errors.push(error))),
  );
  expect(value).toHaveLength(count);
  return errors;
}

describe('a backlog that is being served loses nobody', () => {
  it('while a tenth connection takes 500 ms to fail', async () => {
    const pool = open({ idleTimeoutMillis: 0 });
    for (const client of await times(9, () => pool.connect())) client.release();
    useVirtualTime();
    const password = vi.fn(() =>
      pause(500).then(() => Promise.reject(Object.assign(new Error('down'), { code: 'ECONNRESET' }))),
    );
    pool.options.password = password;
    expect(await errorsOfBacklog(pool, 180, 400)).toEqual([]);
    expect(password.mock.calls.length).toBeGreaterThan(1);
  });

  it('with a role that may have two connections, and max 4', async () => {
    const pool = open({ user: 'limited', password: 'limited', max: 4 });
    for (const client of await times(2, () => pool.connect())) client.release();
    useVirtualTime();
    expect(await errorsOfBacklog(pool, 80, 200)).toEqual([]);
  });

  it('when the pool is ended', async () => {
    const pool = open({ max: 1 });
    await pool.query('select 1');
    useVirtualTime();
    const errors = errorsOfBacklog(pool, 4, 3000);
    await Promise.all([expect(errors).resolves.toEqual([]), pool.end()]);
    await expect(pool.connect()).rejects.toThrow(PoolClosedError);
  });
});

describe('queueTargetMs', () => {
  it('spares a burst, and refuses those who wait too long in a lasting queue', async () => {
    const pool = open({ max: 1, leasehold: { queueTargetMs: 100 } });
    await pool.query('select 1');
    useVirtualTime();
    expect(await errorsOfBacklog(pool, 8, 100)).toEqual([]);
    const errors = await errorsOfBacklog(pool, 100, 100);
    expect(errors.length).toBeGreaterThan(50);
    expect(errors.filter((error) => !(error instanceof QueueFullError))).toEqual([]);
  });
});

describe('a deadlock, with default options', () => {
  it('is a warning, or a stall event while there is a listener, once a minute', async () => {
    const warned = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warned.mockRestore());
    const pool = open({ max: 1 });
    const first = await pool.connect();
    await first.query('select 1 as held');
    useVirtualTime();
    const second = valueOf(pool, 'select 2');
    const stalled = vi.fn();
    const countsAfter = async (ms) => (
      await vi.advanceTimersByTimeAsync(ms),
      [warned, stalled].map(({ mock }) => mock.calls.length)
    );
    expect([await countsAfter(9000), await countsAfter(2000)]).toEqual([
      [0, 0],
      [1, 0],
    ]);
    pool.on('stall', stalled);
    expect([await countsAfter(50_000), await countsAfter(11_000)]).toEqual([
      [1, 0],
      [1, 1],
    ]);
    pool.off('stall', stalled);
    expect(await countsAfter(61_000)).toEqual([2, 1]);
    for (const message of [warned.mock.calls[0][0], stalled.mock.calls[0][0].message])
      expect(message).toMatch(/select \? as held.*raise max/s);
    first.release();
    expect((await runUntilSettled(second)).value).toBe(2);
  });

  it('is heard once by a listener, though another has come and gone', async () => {
    useVirtualTime();
    const [gone, stalled] = [vi.fn(), vi.fn()];
    const pool = open({ max: 1 }).on('stall', gone).on('stall', stalled).off('stall', gone);
    const first = await pool.connect();
    const second = pool.connect();
    await vi.advanceTimersByTimeAsync(11_000);
    expect([gone.mock.calls.length, stalled.mock.calls.length]).toEqual([0, 1]);
    first.release();
    (await second).release();
  });
});

describe('ready()', () => {
  it('is quick on a busy pool', async () => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    await pool.leasehold.ready();
    client.release();
  });

  it.each([
    ['down', (proxy) => proxy.stop()],
    ['silent', (proxy) => (proxy.silence(), proxy.stopAnswering())],
  ])('gives up within seconds on a server that is %s', async (_, lose) => {
    const { proxy } = await proxied();
    const pool = open({ port: proxy.port });
    useVirtualTime();
    await pool.leasehold.ready();
    await lose(proxy);
    await vi.advanceTimersByTimeAsync(2000);
    const { error, ms } = await runUntilSettled(pool.leasehold.ready());
    expect([error, ms < 6000]).toEqual([expect.any(Error), true]);
    await runUntilSettled(pool.leasehold.close({ timeoutMs: 0 }));
  });
});

describe('a pause of the server', () => {
  it.each([
    [undefined, false],
    [60_000, true],
  ])('with a pingTimeoutMs of %s leaves an idle session open: %s', async (pingTimeoutMs, isKept) => {
    useVirtualTime();
    const pool = open({ max: 1, leasehold: { pingTimeoutMs } });
    const pid = await pidOf(pool);
    await vi.advanceTimersByTimeAsync(2000);
    process.kill(pid, 'SIGSTOP');
    const next = pidOf(pool);
    await runUntilSettled(pause(3000)).finally(() => process.kill(pid, 'SIGCONT'));
    expect((await runUntilSettled(next)).value).toEqual(
      isKept ? pid : expect.toSatisfy((other) => other > 0 && other !== pid),
    );
  });
});
