import { afterEach, describe, expect, it, vi } from 'vitest';
import { createOwner } from '../../../src/index.js';
import { Recorder } from '../../../src/inspect/dashboard/recorder.js';
import { safeFailure, safeText } from '../../../src/inspect/dashboard/redact.js';
import { watchOf } from '../../../src/pool/for-integrations.js';
import { Pool } from '../../../src/pool/pool.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../../support/fake-server.js';
import { leaveOpen, WITH_ACTIVITY } from './holders.js';

const makePool = onVirtualTime();
afterEach(() => void vi.restoreAllMocks());

const refusal = () => Object.assign(new Error('down'), { code: 'ECONNREFUSED' });

function recorded(config?, members?) {
  const made = makePool(config, members);
  const recorder = new Recorder(watchOf(made.pool));
  return { ...made, recorder, report: () => recorder.report() };
}

describe('the timeline', () => {
  it('divides each quarter second by the time spent in each state', async () => {
    const { pool, report } = recorded();
    const lease = await pool.checkout();
    await advance(300);
    lease.release();
    await advance(325);
    const [{ connection, state, shares }] = report().timeline.lanes;
    expect([connection, state]).toEqual([1, 'idle']);
    expect(shares.leased.slice(-4)).toEqual([0, 100, 20, 0]);
    expect(shares.idle.slice(-4)).toEqual([0, 0, 80, 100]);
  });

  it('forgets what is older than a minute, and then the lanes of closed connections', async () => {
    const { pool, report } = recorded();
    const [kept, discarded] = [await pool.checkout(), await pool.checkout()];
    await advance(1000);
    kept.release();
    discarded.discard();
    await advance(30_000);
    expect(report().timeline.lanes.map((lane) => lane.state)).toEqual(['idle', 'gone']);
    await advance(100_100);
    expect(report().timeline.lanes).toEqual([
      { connection: 1, state: 'idle', shares: { idle: Array(240).fill(100) } },
    ]);
  });

  it("keeps an earlier connection's past apart from that of the one that has its lane now", async () => {
    const { pool, report } = recorded({ size: 1 });
    const first = await pool.checkout();
    await advance(500);
    first.discard();
    await advance(250);
    await fill(pool, 1);
    await advance(500);
    const [{ connection, shares, earlier }] = report().timeline.lanes;
    expect([connection, Object.keys(shares)]).toEqual([2, ['idle']]);
    expect(earlier.shares.leased.slice(-7)).toEqual([0, 100, 100, 0, 0, 0, 0]);
    expect(earlier.starts).toEqual([
      [1, 54],
      [2, 57],
    ]);
    await advance(60_000);
    expect(report().timeline.lanes[0].earlier).toBeUndefined();
  });

  it('has at most 100 lanes, and counts the other connections all the same', async () => {
    const { pool, report } = recorded({ size: Infinity });
    await fill(pool, 130);
    expect(report().timeline.lanes).toHaveLength(100);
    expect(report().counts.idle).toBe(130);
  });
});

describe('wait times', () => {
  it('gives percentiles to within 10%, and the checkouts a second', async () => {
    const { pool, report } = recorded({ size: 1 });
    let lease = await pool.checkout();
    const waiters = Array.from({ length: 99 }, () => pool.checkout());
    for (const waiter of waiters) {
      await advance(10);
      lease.release();
      lease = await waiter;
    }
    const { count, perSecond, p50, p95, p99, max } = report().waits;
    expect({ count, perSecond, max }).toEqual({ count: 100, perSecond: 100, max: 990 });
    for (const ratio of [p50 / 490, p95 / 940, p99 / 980])
      expect(ratio).toSatisfy((it) => it >= 1 && it < 1.1);
  });

  it('counts the waits that timed out, for a minute', async () => {
    const { pool, report } = recorded({ size: 1, checkoutTimeoutMs: 400 });
    await pool.checkout();
    watch(pool.checkout());
    await advance(400);
    expect(report().waits).toMatchObject({ count: 2, p50: 0, p99: 400 });
    await advance(60_000);
    expect(report().waits).toMatchObject({ count: 0, max: 0, perSecond: 0 });
  });

  it('counts the waits that failed in any other way, and says how', async () => {
    const { pool, server, report } = recorded({ size: 1, maxWaiting: 0 });
    server.on.connect = () => sleep(200).then(() => Promise.reject(refusal()));
    watch(pool.checkout());
    watch(pool.checkout());
    await advance(200);
    const { waits, failedWaits, refusals } = report();
    expect([failedWaits, waits.count, waits.max]).toEqual([2, 2, 200]);
    expect(refusals).toMatchObject([
      { reason: 'connect-failed', forMs: 200, failure: { kind: 'Error ECONNREFUSED' } },
      { reason: 'queue-full' },
    ]);
    await advance(60_000);
    expect(report().failedWaits).toBe(0);
  });
});

describe('incidents', () => {
  it('does not merge timeouts of unlike causes, and a row goes on telling of its first', async () => {
    const { pool, report } = recorded({ size: 1, checkoutTimeoutMs: 400 }, WITH_ACTIVITY);
    const timeOut = () => (watch(pool.checkout()), advance(400));
    const { connection } = await leaveOpen(pool);
    await timeOut();
    await timeOut();
    connection.activity = { running: true, since: performance.now(), statement: 'select slow()' };
    await timeOut();
    expect(report().timeouts).toMatchObject([
      { likelyCause: 'slow-statements', times: 1 },
      { likelyCause: 'open-transaction', times: 2, agoMs: 400, firstAgoMs: 800, holders: [{ forMs: 400 }] },
    ]);
  });

  it('keeps a leak, with its owner and the stack of its checkout', async () => {
    const { pool, report } = recorded({ leakWarningMs: 60_000 });
    const owner = createOwner({ name: 'careless' });
    const forgetToRelease = () => pool.checkout({ owner });
    await forgetToRelease();
    await advance(70);
    owner.end();
    await advance(30);
    expect(report().leaks).toMatchObject([
      {
        reason: 'owner-ended',
        agoMs: 30,
        forMs: 70,
        holders: [{ owner: 'careless', stack: expect.stringMatching(/^at forgetToRelease/) }],
      },
    ]);
  });

  it('does not silence the warning that a leak is when nobody listens', async () => {
    const warning = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const { pool, report } = recorded();
    Pool.coreOf(pool).events.listeners.leak = [];
    const owner = createOwner();
    await pool.checkout({ owner });
    owner.end();
    expect(warning.mock.calls).toMatchObject([[expect.any(String), { code: 'LEASEHOLD_LEAK' }]]);
    expect(report().leaks).toHaveLength(1);
  });

  it('makes one row of a flood of timeouts, with the holders of the time', async () => {
    const { pool, report } = recorded({ size: 1, checkoutTimeoutMs: 100 });
    const lease = await pool.checkout({ owner: createOwner({ name: 'hog' }) });
    for (let count = 0; count < 500; count++) watch(pool.checkout());
    expect(report().waiters).toHaveLength(50);
    await advance(100);
    lease.release();
    expect(report().timeouts).toMatchObject([
      { reason: 'pool exhausted', times: 500, holders: [{ owner: 'hog', forMs: 100 }] },
    ]);
  });

  it('tells a slow connect and an outage from exhaustion, and counts the backoffs', async () => {
    const { pool, server, report } = recorded({ checkoutTimeoutMs: 300, connectTimeoutMs: 400 });
    await fill(pool, 1);
    await pool.flushAll();
    server.on.connect = never;
    watch(pool.checkout());
    await advance(400);
    server.on.connect = () => Promise.reject(refusal());
    watch(pool.checkout());
    await advance(300);
    const { timeouts, entries, connectFailure } = report();
    expect(timeouts).toMatchObject([
      { reason: 'could not connect', failure: { kind: 'Error ECONNREFUSED' } },
      { reason: 'slow to connect' },
    ]);
    expect(connectFailure.kind).toBe('Error ECONNREFUSED');
    expect(entries.backingOff).toBe(server.calls.connect - 1);
  });

  it('does not blame the pool for a block that waited for its turn, or for a disconnect', async () => {
    const { pool, report } = recorded({ size: 1, checkoutTimeoutMs: 100 });
    watch(pool.withConnection(() => Promise.all([pool.withConnection(never), pool.withConnection(never)])));
    await advance(100);
    watch(pool.disconnect());
    watch(pool.checkout());
    await advance(100);
    expect(report().timeouts.map((timeout) => timeout.reason)).toEqual(['held back', 'behind another block']);
  });

  it('calls a full pool exhausted, even while it replaces a connection', async () => {
    const { pool, server, report } = recorded({ size: 3, checkoutTimeoutMs: 100 });
    const [lease] = await Promise.all([pool.checkout(), pool.checkout(), pool.checkout()]);
    watch(pool.checkout());
    await advance(99);
    server.on.connect = never;
    lease.discard();
    await advance(1);
    expect(report().timeouts).toMatchObject([{ reason: 'pool exhausted' }]);
    expect(report()).toMatchObject({ isExhausted: true, stat: { connecting: 1 } });
  });

  it('begins the stack of a checkout with options at its caller', async () => {
    const { pool, report } = recorded({ leakWarningMs: 60_000 });
    const caller = () => pool.checkout({ timeoutMs: 100 });
    await caller();
    expect(report().holders[0].stack).toMatch(/^at caller/);
  });

  it('keeps the latest 20 rows', async () => {
    const { pool, report } = recorded();
    for (let count = 0; count < 25; count++) {
      (await pool.checkout()).discard();
      await advance(6000);
    }
    expect(report().closes.map((close) => close.connection)).toEqual(
      Array.from({ length: 20 }, (_, index) => 25 - index),
    );
  });
});

describe('secrets', () => {
  it("shows no driver's message, in a close, a timeout, a failed statement or a failed connect", async () => {
    const { pool, server, report } = recorded({ checkoutTimeoutMs: 100, name: 'db' });
    const failure = () =>
      Object.assign(new Error("near 'select hunter2\n    at hunter2 (query:1:1)\n'"), {
        code: '42601',
        sql: 'hunter2',
      });
    const { link } = (await pool.checkout()).connection;
    link.report('failed', failure());
    link.broken(failure());
    server.on.connect = () => Promise.reject(failure());
    watch(pool.checkout());
    await advance(100);
    const { closes, timeouts, failures, verdict, connectFailure } = report();
    for (const shown of [
      closes[0].failure,
      failures[0].failure,
      verdict.failure,
      timeouts[0].failure,
      connectFailure,
    ]) {
      expect(shown).toEqual({ kind: 'Error 42601', stack: expect.stringContaining('recording.test.ts') });
    }
    expect(JSON.stringify(report())).not.toContain('hunter2');
  });

  it.each(
    [
      null,
      'hunter2',
      { code: 'select hunter2', stack: 'hunter2' },
      new Proxy({}, { get: () => JSON.parse('{') }),
    ].map((it) => [() => it]),
  )('says nothing of a thrown value that is no error (%#)', (thrown) =>
    expect(safeFailure(thrown())).toEqual({ kind: 'an error', stack: undefined }),
  );

  it('hides the credentials of a URL in a name, and cuts a long name short', () => {
    expect(safeText('sync postgres://app:hun/t@er2@db/shop')).toBe('sync postgres://***@db/shop');
    expect(safeText('at file:///app/node_modules/@scope/x.js:1:1')).toBe(
      'at file:///app/node_modules/@scope/x.js:1:1',
    );
    expect(safeText('x'.repeat(100_000))).toHaveLength(301);
  });
});

it('holds no more after 5,000 connections have come and gone than after 500', async () => {
  const { pool, server, events, report } = recorded({ size: 2, maxUses: 1 });
  async function churn(count) {
    for (let done = 0; done < count; done++) {
      (await pool.checkout()).release();
      if (done % 10 === 0) vi.advanceTimersByTime(1500);
    }
    for (const list of [server.opened, ...Object.values(events)]) list.length = 0;
    globalThis.gc();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return heapUsed + arrayBuffers;
  }
  const before = await churn(500);
  expect((await churn(4500)) - before).toBeLessThan(1_000_000);
  expect(report().timeline.lanes.length).toBeLessThanOrEqual(2);
});
