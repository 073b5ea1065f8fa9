// What the dashboard, OpenTelemetry and the drop-ins see of a pool.
import { describe, expect, it, vi } from 'vitest';
import { createOwner } from '../../src/index.js';
import { watchOf } from '../../src/pool/for-integrations.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const refused = new Error('refused');
const refuse = () => Promise.reject(refused);

function heard(pool, name) {
  const payloads = [];
  watchOf(pool).listen({ [name]: (payload) => payloads.push(payload) });
  return payloads;
}

it.each([
  [{}, 'primary'],
  [{ role: 'reading' }, 'primary/reading/default'],
  [{ name: 'shop', shard: 'eu' }, 'shop/writing/eu'],
])('tools call the pool %o "%s"', (config, name) => {
  expect(watchOf(makePool(config).pool).name).toBe(name);
});

it.each([
  ['timeout', { size: 1, checkoutTimeoutMs: 0 }],
  ['queue-full', { size: 1, maxWaiting: 0 }],
  ['overload', { size: 1, queueTargetMs: 50 }],
  ['connect-failed', { automaticReconnect: false }],
  ['hook-failed', { onConnect: refuse }],
])('a refusal is counted as %s with %o', async (reason, config) => {
  const { pool } = makePool(config);
  const refusals = heard(pool, 'refused');
  const [, second] = [watch(pool.checkout()), watch(pool.checkout())];
  await advance(2000);
  expect(refusals.at(-1)).toMatchObject({ reason, error: second.error });
});

it('a failed connect is not counted as a failed hook, nor a hook that fails after it as a connect', async () => {
  const { pool, server } = makePool({ onConnect: () => Promise.reject(new Error('no such schema')) });
  const refusals = heard(pool, 'refused');
  server.on.connect = () => ((server.on.connect = undefined), refuse());
  for (let count = 0; count < 2; count++) await pool.checkout().catch(() => {});
  expect(refusals.map(({ reason }) => reason)).toEqual(['connect-failed', 'hook-failed']);
});

it('what the adapter reports is passed on while the connection is held, until the listener is taken off', async () => {
  const { pool, server } = makePool();
  const reported = vi.fn();
  const stop = watchOf(pool).listen({ reported });
  await pool.withConnection(({ link }) => link.report('failed', refused));
  server.opened[0].link.report('committed');
  stop();
  await pool.withConnection(({ link }) => link.report('committed'));
  expect(reported.mock.calls).toEqual([[{ id: 1, outcome: 'failed', error: refused }]]);
});

it('an observer sees the connections that are open and those to come, until it is detached', async () => {
  const { pool } = makePool({ leakWarningMs: 100 });
  await fill(pool, 1);
  const seen = [];
  watchOf(pool).observe({});
  const detach = watchOf(pool).observe(
    {
      slotAdded: ({ id }) => seen.push(`added ${id}`),
      poolEvent: (event) => event === 'CHECKOUT' && seen.push('checkout'),
      connectionEvent: ({ id }, event) => event === 'REQUEST' && seen.push(`requested ${id}`),
      leaked: ({ id }) => seen.push(`leaked ${id}`),
    },
    () => seen.push('start'),
  );
  (await pool.checkout()).release();
  const [first] = [await pool.checkout(), await pool.checkout()];
  first.release();
  await advance(200);
  detach();
  await fill(pool, 2);
  expect(seen.join(', ')).toBe(
    'start, checkout, requested 1, checkout, requested 1, checkout, added 2, requested 2, leaked 2',
  );
});

it('the waiters are listed from the first, and can be refused up to a time', async () => {
  const { pool } = makePool({ size: 1 });
  await pool.checkout();
  const [waiters, times] = [[], []];
  for (const owner of [createOwner({ name: 'job' }), undefined, undefined]) {
    await advance(10);
    times.push(watchOf(pool).now());
    waiters.push(watch(pool.checkout({ owner })));
  }
  expect(watchOf(pool).waiters(2)).toMatchObject([
    { owner: 'job', waitedMs: 20 },
    { owner: undefined, waitedMs: 10 },
  ]);
  watchOf(pool).refuseWaiters(times[1], () => refused);
  await advance(0);
  expect(waiters.map(({ error }) => error)).toEqual([refused, refused, undefined]);
});

it('each connection is shown in its state, with its lease if it has one', async () => {
  const onCheckout = vi.fn();
  const { pool, server } = makePool({ onCheckout });
  await advance(1000);
  const [held, idle] = [await pool.checkout(), await pool.checkout()];
  idle.release();
  const watching = watchOf(pool);
  expect([...server.opened, {}].map((each) => watching.stateOf(each))).toEqual(['leased', 'idle', undefined]);
  expect(watching.leases()).toHaveLength(1);

  server.on.connect = never;
  onCheckout.mockImplementation(never);
  for (let count = 0; count < 2; count++) watch(pool.checkout());
  await advance(30);
  expect(watching.slotsByState()).toMatchObject({ leased: 1, preparing: 1, connecting: 1, idle: 0 });
  expect(watching.leases()).toHaveLength(3);
  expect(pool.connections()).toMatchObject([
    { ageMs: 30, heldMs: 30 },
    { ageMs: 30, heldMs: undefined },
    { ageMs: 0, heldMs: undefined },
  ]);
  held.release();
});

it('calls must go through their views under a pin, and wherever writes are prevented', async () => {
  const { pool } = makePool();
  const watching = watchOf(pool);
  const pin = await pool.pin();
  expect([watching.isPinned, watching.needsViews]).toEqual([true, true]);
  await pin.release();
  const reason = vi.fn();
  watching.writes.add(reason);
  expect([watching.isPinned, watching.needsViews]).toEqual([false, false]);
  reason.mockReturnValue('it is a report');
  watching.writes.add(() => undefined);
  expect([watching.needsViews, watching.writes.reason()]).toEqual([true, 'it is a report']);
});

describe('a check', () => {
  async function callsAfter({ pool, server }, ms) {
    await advance(ms);
    watchOf(pool).check();
    await advance(0);
    return { ...server.calls };
  }

  it('pings two seconds after the last answer, one connection at a time', async () => {
    const made = makePool();
    await fill(made.pool, 2);
    made.server.on.ping = () => sleep(500);
    expect((await callsAfter(made, 1999)).ping).toBe(0);
    expect((await callsAfter(made, 1)).ping).toBe(1);
    expect((await callsAfter(made, 100)).ping).toBe(1);
  });

  it.each([
    [false, 2000],
    [true, 30_000],
  ])('tries again after a failure (permanent: %s) in %i ms', async (isPermanent, afterMs) => {
    const made = makePool({}, { isPermanent: () => isPermanent });
    (await made.pool.checkout()).discard();
    made.server.on.connect = refuse;
    watch(made.pool.checkout({ timeoutMs: 1 }));
    expect((await callsAfter(made, afterMs - 1)).connect).toBe(2);
    expect((await callsAfter(made, 1)).connect).toBe(3);
  });

  it('goes on as usual once the server has answered after a permanent failure', async () => {
    const made = makePool({}, { isPermanent: () => true });
    const lease = await made.pool.checkout();
    made.server.on.connect = refuse;
    watch(made.pool.checkout({ timeoutMs: 1 }));
    await advance(100);
    lease.release();
    expect((await callsAfter(made, 2000)).ping).toBe(1);
    await made.pool.flushAll();
    expect((await callsAfter(made, 40_000)).connect).toBe(2);
  });

  it('of an idle connection that cannot be pinged proves nothing', async () => {
    const made = makePool({}, { ping: undefined });
    await fill(made.pool, 1);
    expect((await callsAfter(made, 3000)).connect).toBe(1);
    expect(watchOf(made.pool).diagnose().heardAgoMs).toBe(3000);
  });
});

describe('with a limit on outages', () => {
  function dropIn(config = {}) {
    const made = makePool({ checkoutTimeoutMs: Infinity, connectTimeoutMs: Infinity, ...config });
    watchOf(made.pool.on('stall', () => {})).limitOutages();
    const links = [];
    const hang = (link) => (
      links.push(link),
      new Promise((_, reject) => link.signal.addEventListener('abort', reject))
    );
    return { ...made, hang, aborted: () => links.map(({ signal }) => signal.aborted) };
  }

  it('a connect that nobody asked for has ten seconds, and those that callers asked for have no limit', async () => {
    const { pool, server, hang, aborted, events } = dropIn({ minSize: 2 });
    server.on.connect = hang;
    watch(pool.checkout({ timeoutMs: 10 }));
    await advance(20);
    watch(pool.ready({ timeoutMs: 10 }));
    await advance(20);
    const [caller] = [0, 1, 2].map(() => watch(pool.checkout()));
    await advance(9979);
    expect(aborted()).toEqual([false, false, false]);
    await advance(1);
    expect([aborted().slice(0, 3), events.error]).toEqual([[false, true, false], []]);
    expect(caller.error.message).toBe(
      'Pool "primary": a connect had no answer within 10000 ms. Check the server and the network.',
    );
  });

  it('a retry that hangs says that it is one, and its callers count as failed connects', async () => {
    const { pool, server, hang } = dropIn({ size: 1, retryFirstConnect: true });
    const refusals = heard(pool, 'refused');
    server.on.connect = () => ((server.on.connect = hang), refuse());
    const caller = watch(pool.checkout());
    await advance(60_050);
    expect(caller.error.message).toBe(
      'Pool "primary": a connect failed, and another had no answer within 60000 ms. Check the server and the network.',
    );
    expect(refusals).toMatchObject([{ reason: 'connect-failed' }]);
  });
});

it('without a limit on outages, a connect that nobody asked for has all of connectTimeoutMs', async () => {
  const { pool, server } = makePool({ connectTimeoutMs: 30_000 });
  server.on.connect = () => sleep(20_000);
  const ready = watch(pool.ready({ timeoutMs: Infinity }));
  await advance(20_000);
  expect(ready.state).toBe('resolved');
});

it('only the connections of dead owners count as dead', async () => {
  const { pool } = makePool();
  await fill(pool, 4);
  await pool.checkout();
  let isAlive = true;
  await pool.checkout({ owner: createOwner({ isAlive: () => true }) });
  await pool.checkout({ owner: createOwner({ isAlive: () => isAlive }) });
  isAlive = false;
  expect(pool.stat()).toMatchObject({ connections: 4, busy: 2, dead: 1, idle: 1 });
});
