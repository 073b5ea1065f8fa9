import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { PoolClosedError } from '../../src/index.js';
import { collectGarbage, open, pidOf, proxied, server, times, until, useServer, valueOf } from './setup.js';

useServer();

/** Lets a test move the pool's clock, while sockets work as ever. */
function useVirtualTime() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
}

/** Moves the clock in small steps until `work` settles, and gives its outcome and the time that took. */
async function runUntilSettled(work) {
  const start = performance.now();
  let outcome;
  work.then(
    (value) => (outcome = { value }),
    (error) => (outcome = { error }),
  );
  while (!outcome && performance.now() - start < 60_000) {
    for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate);
    if (!outcome) await vi.advanceTimersByTimeAsync(20);
  }
  return { ...outcome, ms: performance.now() - start };
}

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

  it("that swallows connects gives each caller the driver's error after about five seconds", async () => {
    useVirtualTime();
    const { proxy } = await proxied();
    const pool = open({ port: proxy.port, max: 2 });
    (await pool.connect()).release(true);
    proxy.stopAnswering();
    const { value, ms } = await runUntilSettled(times(9, () => pidOf(pool).catch(({ message }) => message)));
    expect([new Set(value), Math.round(ms / 1000)]).toEqual([new Set(['timeout expired']), 5]);
    await runUntilSettled(pool.end());
  });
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
