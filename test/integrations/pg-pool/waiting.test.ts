import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { PoolClosedError } from '../../../src/index.js';
import { collectGarbage, open, pidOf, proxied, server, times, until, useServer, valueOf } from './setup.js';
import { runUntilSettled, useVirtualTime } from './virtual-time.js';

useServer();

describe('end, with callers waiting', () => {
  it('serves them as clients come back', async () => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    const waiting = times(3, (index) => valueOf(pool, `select ${index}`));
    const ending = pool.end();
    client.release();
    expect(await waiting).toEqual([0, 1, 2]);
    await ending;
  });

  it('does not wait for a client that was garbage-collected', async () => {
    const pool = open();
    pool.leasehold.on('leak', () => {});
    await pool.connect().then(pidOf);
    void pool.end();
    await until(async () => (await collectGarbage(), expect(pool.ended).toBe(true)));
  });

  it('refuses them after five seconds, and still lets the borrower finish', async () => {
    useVirtualTime();
    const pool = open({ max: 1 });
    const client = await pool.connect();
    const waiting = pidOf(pool);
    const ending = pool.end();
    const { error, ms } = await runUntilSettled(waiting);
    expect([error instanceof PoolClosedError, Math.round(ms / 1000)]).toEqual([true, 5]);
    expect(error.message).toBe(
      'Pool "primary" was ended while this caller waited, and no connection came back within 5000 ms. Await all work before calling end(), and release every connection.',
    );
    await vi.advanceTimersByTimeAsync(60_000);
    expect(await valueOf(client, 'select 1')).toBe(1);
    client.release();
    await ending;
  });
});

describe('a bad network', () => {
  it('that drops idle sockets costs the next query one ping', async () => {
    useVirtualTime();
    const { proxy } = await proxied();
    const pool = open({ port: proxy.port });
    for (const client of await times(10, () => pool.connect())) client.release();
    proxy.silence();
    await vi.advanceTimersByTimeAsync(2000);
    const query = valueOf(pool, 'select 1');
    await vi.advanceTimersByTimeAsync(1500);
    expect(await query).toBe(1);
    await runUntilSettled(pool.end());
  });

  it('that resets a client while it is pinged for a silent sibling gives the error of an idle client', async () => {
    useVirtualTime();
    const { proxy } = await proxied();
    const pool = open({ port: proxy.port, leasehold: { pingTimeoutMs: 1000 } });
    for (const client of await times(2, () => pool.connect())) client.release();
    proxy.silence();
    await vi.advanceTimersByTimeAsync(2000);
    const connecting = pool.connect();
    await vi.advanceTimersByTimeAsync(1100);
    const client = await connecting;
    expect(pool.leasehold.connections().map(({ state }) => state)).toContain('suspect');
    const failed = once(pool, 'error');
    proxy.cut();
    expect((await failed)[0].code).toBe('ECONNRESET');
    client.release();
  });

  it('that swallows a retry holds up other connects for a minute, and not for good', async () => {
    useVirtualTime();
    const { proxy } = await proxied();
    const pool = open({ max: 2 });
    (await pool.connect()).release(true);
    const failed = new Promise(
      (resolve) => (pool.options.log = (text) => /could not/.test(text) && resolve(text)),
    );
    pool.options.host = '/nonexistent';
    const caller = pidOf(pool).catch((error) => error);
    await failed;
    proxy.stopAnswering();
    Object.assign(pool.options, { host: server.options.host, port: proxy.port });
    await runUntilSettled(new Promise((resolve) => setTimeout(resolve, 2000)));
    pool.options.port = server.port;
    await vi.advanceTimersByTimeAsync(55_000);
    const { value, ms } = await runUntilSettled(caller);
    expect([value.message, Math.round(ms / 1000)]).toEqual([expect.stringMatching(/no answer within/), 3]);
    expect((await runUntilSettled(valueOf(pool, 'select 1'))).value).toBe(1);
  });

  it('that goes silent during a rollback costs that client, and not its place', async () => {
    useVirtualTime();
    const { proxy } = await proxied();
    const pool = open({ port: proxy.port, max: 1 });
    const client = await pool.connect();
    await client.query('begin');
    proxy.silence();
    client.release();
    await vi.advanceTimersByTimeAsync(10_000);
    expect((await runUntilSettled(valueOf(pool, 'select 1'))).value).toBe(1);
  });
});

describe('with no connectionTimeoutMillis', () => {
  /** A server that accepts at once, and answers only after `wake`. */
  async function asleep() {
    let wake;
    const awake = new Promise((resolve) => (wake = resolve));
    const door = createServer(async (socket) => {
      await awake;
      pipeline(socket, connect(server.port, server.options.host), socket, () => {});
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void door.close());
    await once(door, 'listening');
    return { port: door.address().port, wake, knocked: once(door, 'connection') };
  }

  it.each([
    ['at first', 600_000, async () => {}],
    ['after an earlier failure', 30_000, (pool) => expect(pidOf(pool)).rejects.toThrow('ENOENT')],
  ])('callers wait for a server that is slow to wake %s', async (_, sleepMs, before) => {
    useVirtualTime();
    const { port, wake, knocked } = await asleep();
    const pool = open({ host: '/nonexistent', port, max: 2 });
    await before(pool);
    await vi.advanceTimersByTimeAsync(1000);
    pool.options.host = '127.0.0.1';
    const callers = times(3, (index) => valueOf(pool, `select ${index}`));
    await knocked;
    await vi.advanceTimersByTimeAsync(sleepMs);
    wake();
    expect(await callers).toEqual([0, 1, 2]);
  });

  it('a connect outlasts a stall of the event loop', async () => {
    useVirtualTime();
    const stall = () => (vi.advanceTimersByTime(6000), server.options.password);
    expect(await valueOf(open({ password: stall }), 'select 1')).toBe(1);
  });

  it('onConnect may take as long as it likes', async () => {
    useVirtualTime();
    const pool = open({ onConnect: () => vi.advanceTimersByTimeAsync(60_000) });
    expect(await valueOf(pool, 'select 1')).toBe(1);
  });
});

describe('an idle client', () => {
  it.each([
    [{ idleTimeoutMillis: 5000 }, [5130, 5470]],
    [{ idleTimeoutMillis: 0, maxLifetimeSeconds: 2.3 }, [2300, 2300]],
    [{ idleTimeoutMillis: 5000, maxLifetimeSeconds: 5.2 }, [5130, 5200]],
  ])('is closed on time, given %o', async (options, closedAt) => {
    useVirtualTime();
    const pool = open(options);
    const start = performance.now();
    const clients = await times(2, () => pool.connect());
    const advanceTo = (ms) => vi.advanceTimersByTimeAsync(start + ms - performance.now());
    for (const ms of [130, 470]) await advanceTo(ms).then(() => clients.pop().release());
    for (const ms of new Set(closedAt.flatMap((each) => [each - 1, each + 1]))) {
      await advanceTo(ms);
      expect(pool.totalCount).toBe(closedAt.filter((each) => each > ms).length);
    }
  });

  it('is closed on time among several, and under other timers than it first went idle under', async () => {
    const pool = open({ idleTimeoutMillis: 50_000, leasehold: { verifyAfterMs: 60_000 } });
    for (const client of await times(3, () => pool.connect())) client.release();
    useVirtualTime();
    for (const client of await times(3, () => pool.connect())) {
      await vi.advanceTimersByTimeAsync(110);
      client.release();
    }
    await vi.advanceTimersByTimeAsync(50_000 - 330);
    for (const left of [2, 1, 0]) {
      await vi.advanceTimersByTimeAsync(110);
      expect(pool.totalCount).toBe(left);
    }
  });

  it('costs one timer, however often it is borrowed', async () => {
    const timers = vi.spyOn(globalThis, 'setTimeout');
    onTestFinished(() => timers.mockRestore());
    const pool = open({ idleTimeoutMillis: 3_600_000 });
    for (let round = 0; round < 5; round++) await pool.query('select 1');
    expect(timers.mock.calls.filter(([, ms]) => ms > 3_000_000)).toHaveLength(1);
  });
});

it('a borrowed client counts as expired from the moment that it reaches maxLifetimeSeconds', async () => {
  useVirtualTime();
  const pool = open({ maxLifetimeSeconds: 2 });
  const client = await pool.connect();
  const countAfter = (ms) => (vi.advanceTimersByTime(ms), pool.expiredCount);
  expect([countAfter(1999), countAfter(1)]).toEqual([0, 1]);
  client.release();
});

describe('an outage', () => {
  it('of one second under 50 callers fails only the queries in flight, and makes few connects', async () => {
    let [connects, served] = [0, 0];
    class Client extends pg.Client {
      connect(callback) {
        connects++;
        super.connect(callback);
      }
    }
    const pool = open({ Client });
    const failures = [];
    let isRunning = true;
    const callers = times(50, async () => {
      while (isRunning)
        await pool.query('select pg_sleep(0.01)').then(
          () => served++,
          (error) => failures.push(error),
        );
    });
    await until(() => expect(served).toBeGreaterThan(100));
    connects = 0;
    await server.restart({ downMs: 1000, crash: true });
    served = 0;
    await until(() => expect(served).toBeGreaterThan(100));
    isRunning = false;
    await callers;
    // A connection that the server has not yet stopped can take a second query.
    expect(failures.length).toBeLessThanOrEqual(20);
    expect(failures.filter(({ code }) => code === 'ECONNREFUSED')).toEqual([]);
    expect(connects).toBeLessThan(48);
  });

  it("that lasts gives each caller the driver's error about five seconds after it called", async () => {
    useVirtualTime();
    const pool = open();
    (await pool.connect()).release(true);
    pool.options.host = '/nonexistent';
    const first = pidOf(pool).catch((error) => error);
    await runUntilSettled(new Promise((resolve) => setTimeout(resolve, 3000)));
    const second = pidOf(pool).catch((error) => error);
    for (const [caller, seconds] of [
      [first, 2],
      [second, 3],
    ]) {
      const { value, ms } = await runUntilSettled(caller);
      expect([value.code, Math.round(ms / 1000)]).toEqual(['ENOENT', seconds]);
    }
    pool.options.host = server.options.host;
    const recovered = valueOf(pool, 'select 1');
    await vi.advanceTimersByTimeAsync(1000);
    expect(await recovered).toBe(1);
  });

  it('is waited out for all of a longer connectionTimeoutMillis', async () => {
    useVirtualTime();
    const pool = open({ connectionTimeoutMillis: 8000 });
    (await pool.connect()).release(true);
    pool.options.host = '/nonexistent';
    const { error, ms } = await runUntilSettled(pidOf(pool));
    expect([error, Math.round(ms / 1000)]).toEqual([expect.any(Error), 8]);
  });

  it('that is over sets no limit on a wait behind other borrowers', async () => {
    useVirtualTime();
    const pool = open({ max: 1, host: '/nonexistent' });
    await expect(pool.connect()).rejects.toMatchObject({ code: 'ENOENT' });
    pool.options.host = server.options.host;
    const client = await pool.connect();
    const waiting = valueOf(pool, 'select 1');
    await vi.advanceTimersByTimeAsync(60_000);
    client.release();
    expect(await waiting).toBe(1);
  });

  it.each([
    ['password', '28P01'],
    ['database', '3D000'],
  ])('is not assumed of a wrong %s, which fails every caller at once', async (key, code) => {
    useVirtualTime();
    const pool = open({ max: 2 });
    (await pool.connect()).release(true);
    pool.options[key] = 'wrong';
    const errors = await times(5, () => pidOf(pool).catch((error) => error));
    for (const error of errors) expect([error instanceof pg.DatabaseError, error.code]).toEqual([true, code]);
  });
});
