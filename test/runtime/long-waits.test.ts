import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { QueueFullError } from '../../src/index.js';
import { watchOf } from '../../src/pool/for-integrations.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

describe('with queueTargetMs', () => {
  const [SIZE, QUERY_MS, PATIENCE_MS] = [4, 40, 1000];
  const CAPACITY = (SIZE * 1000) / QUERY_MS;

  /** Callers who come at `load` times the capacity, whether or not earlier ones are done. */
  async function offer(pool, load, seconds, everyMs = 10) {
    const calls = [];
    for (let at = 0; at < seconds * 1000; at += everyMs) {
      for (let count = 0; count < (load * CAPACITY * everyMs) / 1000; count++) {
        const [call, start] = [{}, performance.now()];
        const work = () => (
          Object.assign(call, { servedAt: performance.now(), waitedMs: performance.now() - start }),
          sleep(QUERY_MS)
        );
        pool
          .withConnection(work)
          .catch((error) => Object.assign(call, { error, waitedMs: performance.now() - start }));
        calls.push(call);
      }
      await advance(everyMs);
    }
    return calls;
  }
  const served = (calls) => calls.filter(({ servedAt }) => servedAt !== undefined);
  const inTime = (calls) => served(calls).filter(({ waitedMs }) => waitedMs + QUERY_MS <= PATIENCE_MS);

  it.each([
    [2, 10, 0.95],
    [10, 10, 0.95],
    [2, 250, 0.8],
  ])(
    '%i times the load, every %i ms, leaves %f of the capacity to calls that are in time',
    async (load, everyMs, share) => {
      const { pool } = makePool({ size: SIZE, queueTargetMs: 50 });
      const calls = await offer(pool, load, 6, everyMs);
      expect(inTime(calls).length).toBeGreaterThanOrEqual(share * 6 * CAPACITY);
      const order = served(calls).map(({ servedAt }) => servedAt);
      expect(order).toEqual(order.toSorted((a, b) => a - b));
      for (const { error, waitedMs } of calls.filter(({ error }) => error)) {
        expect([error instanceof QueueFullError, waitedMs >= 100]).toEqual([true, true]);
      }
    },
  );

  it('keeps waits at twice the target, and after the overload takes a burst whole again', async () => {
    const { pool } = makePool({ size: SIZE, queueTargetMs: '50' });
    await offer(pool, 2, 1.2);
    const waits = served(await offer(pool, 2, 1)).map(({ waitedMs }) => waitedMs);
    expect(Math.max(...waits)).toBeLessThanOrEqual(100);
    await offer(pool, 0.5, 1, 20);
    const burst = await offer(pool, 1, 1, 1000);
    expect(served(burst)).toHaveLength(CAPACITY);
  });

  it('does not let the queue grow for another second after a short lull', async () => {
    const { pool } = makePool({ size: SIZE, queueTargetMs: 50 });
    await offer(pool, 10, 1.2);
    await advance(200);
    const waits = served(await offer(pool, 10, 1)).map(({ waitedMs }) => waitedMs);
    expect(Math.max(...waits)).toBeLessThanOrEqual(550);
  });

  it('spares a caller whose connection is being opened', async () => {
    const { pool, server } = makePool({ size: 1, queueTargetMs: 50 });
    server.on.connect = () => sleep(3000);
    const [first, second] = times(2, () => watch(pool.checkout()));
    await advance(3000);
    expect([first.state, second.error.name]).toEqual(['resolved', 'QueueFullError']);
  });

  it('names the holders if nothing comes back, since no timeout will', async () => {
    const { pool } = makePool({ size: 1, queueTargetMs: 50 });
    await pool.checkout();
    const waiter = watch(pool.checkout());
    await advance(1050);
    expect(waiter.error.message).toMatch(
      /above queueTargetMs \(50\) for a second\. Longest holders: connection 1/,
    );
  });

  it.each([undefined, 0])('of %s, nobody is shed', async (queueTargetMs) => {
    const { pool } = makePool({ size: SIZE, queueTargetMs });
    expect((await offer(pool, 2, 3, 50)).filter(({ error }) => error)).toEqual([]);
  });
});

describe('a stall', () => {
  function stuck() {
    const activity = () => ({
      statement: 'update orders set paid = 1',
      running: false,
      inTransaction: true,
      since: 0,
      serverId: 4711,
    });
    return makePool({ size: 1, checkoutTimeoutMs: Infinity }, { activity });
  }

  it('is told after ten seconds, with all that a timeout says, and then once a minute', async () => {
    const { pool } = stuck();
    const stalls = [];
    pool.on('stall', (stall) => stalls.push(stall));
    await pool.checkout();
    await advance(300);
    const waiters = times(3, () => watch(pool.checkout()));
    await advance(9999);
    expect(stalls).toEqual([]);
    await advance(1);
    expect(stalls[0].message).toMatch(
      /waited 10000 ms.*`update orders set paid = \?`, server id 4711.*left open/,
    );
    expect(stalls[0].details).toMatchObject({
      condition: 'stuck',
      likelyCause: 'open-transaction',
      culprit: 1,
    });
    await advance(59_999);
    expect(stalls).toHaveLength(1);
    await advance(1000);
    expect([stalls.length, waiters[0].state]).toEqual([2, 'pending']);
  });

  it("is a process warning if nobody listens, in a drop-in's words", async () => {
    const warning = vi.spyOn(process, 'emitWarning').mockReturnValue();
    onTestFinished(() => warning.mockRestore());
    const { pool } = makePool({ size: 1, checkoutTimeoutMs: Infinity });
    watchOf(pool).nameOptions({ size: 'max', checkoutTimeoutMs: 'connectionTimeoutMillis' });
    watchOf(pool).relabel({ name: 'shop', role: 'writing', shard: 'default' });
    await pool.checkout();
    watch(pool.checkout());
    await advance(10_000);
    const words = /^Pool "shop": callers have waited.*\(size 1,.*raise max or connectionTimeoutMillis\./;
    expect(warning.mock.calls).toMatchObject([[expect.stringMatching(words), { code: 'LEASEHOLD_STALL' }]]);
  });

  it('is not told of a long queue that moves', async () => {
    const { pool } = stuck();
    const onStall = vi.fn();
    pool.on('stall', onStall);
    times(5, () => watch(pool.withConnection(() => sleep(9000))));
    await advance(45_000);
    expect(onStall).not.toHaveBeenCalled();
  });
});

describe('with a limit on outages, as on a drop-in', () => {
  const refused = new Error('refused');
  async function dropIn(size, open) {
    const made = makePool({ size, checkoutTimeoutMs: Infinity, connectTimeoutMs: Infinity });
    watchOf(made.pool.on('stall', () => {})).limitOutages();
    await fill(made.pool, open);
    return made;
  }

  it.each([
    [10, 9, 500, 1000],
    [4, 2, 1, 200],
  ])('a pool of %i that can open only %i serves its whole backlog', async (size, open, failMs, count) => {
    const { pool, server } = await dropIn(size, open);
    server.on.connect = () => sleep(failMs).then(() => Promise.reject(refused));
    const calls = times(count, () => watch(pool.withConnection(() => sleep(100))));
    await advance(12_000);
    expect(calls.filter(({ state }) => state !== 'resolved')).toEqual([]);
  });

  it("callers get the connect's error five seconds after the queue last moved", async () => {
    const { pool, server } = await dropIn(2, 1);
    server.on.connect = () => Promise.reject(refused);
    const [first, , third] = times(3, () => watch(pool.checkout()));
    await advance(3000);
    first.value.release();
    await advance(4999);
    expect(third.state).toBe('pending');
    await advance(1);
    expect(third.error).toBe(refused);
  });

  it('a retry that hangs is given up after a minute', async () => {
    const { pool, server } = await dropIn(1, 1);
    await pool.flushAll();
    server.on.connect = () => ((server.on.connect = never), Promise.reject(refused));
    const caller = watch(pool.checkout());
    await advance(60_000);
    expect(caller.state).toBe('pending');
    await advance(50);
    expect(caller.error).toMatchObject({ name: 'OperationTimeoutError', cause: refused });
  });

  it('ready() gives up on a silent server, and its connect holds up no later caller for good', async () => {
    const { pool, server } = await dropIn(1, 0);
    server.on.connect = never;
    const ready = watch(pool.ready());
    await advance(5000);
    expect(ready.error.details.condition).toBe('slow-server');
    server.on.connect = undefined;
    await advance(5000);
    expect((await pool.checkout()).connection.id).toBe(1);
  });
});

it('close waits for work that holds no lease, and lends to that alone', async () => {
  const { pool, server } = makePool();
  const core = watchOf(pool).identity;
  await fill(pool, 1);
  core.beginWork();
  const closing = watch(pool.close());
  await expect(pool.checkout()).rejects.toMatchObject({ name: 'PoolClosedError' });
  (await core.checkout(undefined, { isUnderWay: true })).release();
  await advance(100);
  expect([closing.state, server.calls.connect]).toEqual(['pending', 1]);
  core.endWork();
  await advance(0);
  expect(closing.state).toBe('resolved');
});
