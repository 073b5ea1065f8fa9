import { describe, expect, it } from 'vitest';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const refused = new Error('refused');
const activity = ({ doing }) => ({ running: false, ...doing });
const run = ({ connection }) => (connection.doing = { running: true, since: performance.now() });

async function probe(pool, withinMs = 0) {
  const ready = watch(pool.ready());
  await advance(withinMs);
  return ready;
}

describe('ready(), as a probe,', () => {
  it('takes a fresh answer as it is, and has one ping for an old one', async () => {
    const { pool, server } = makePool();
    await fill(pool, 3);
    await advance(1000);
    expect([(await probe(pool)).state, server.calls.ping]).toEqual(['resolved', 0]);
    await advance(1);
    await Promise.all([pool.ready(), pool.ready()]);
    expect([server.calls.ping, server.calls.connect]).toEqual([1, 3]);
  });

  it('says no within three seconds of a server that has gone silent, and yes once it is back', async () => {
    const { pool, server } = makePool();
    await fill(pool, 3);
    server.on.ping = server.on.connect = never;
    await advance(1500);
    expect((await probe(pool, 3000)).error.message).toContain('The server last answered 4500 ms ago.');
    server.on.ping = server.on.connect = undefined;
    await advance(10_000);
    expect((await probe(pool)).state).toBe('resolved');
  });

  it('says yes if only its connections have gone stale', async () => {
    const { pool, server } = makePool();
    await fill(pool, 3);
    server.on.ping = never;
    await advance(1500);
    expect((await probe(pool, 2000)).state).toBe('resolved');
  });

  it('does not take a checkin for an answer, if the adapter knows that nothing was sent', async () => {
    const { pool, server } = makePool({ verifyAfterMs: Infinity }, { activity });
    await fill(pool, 1);
    await advance(5000);
    await fill(pool, 1);
    await pool.ready();
    expect(server.calls.ping).toBe(1);
  });

  it('does not take it for one either if the borrower gave up on its statement', async () => {
    const { pool, server } = makePool({ size: 1 }, { activity });
    const lease = await pool.checkout();
    run(lease);
    await advance(5000);
    server.on.reset = never;
    lease.connection.dirty = true;
    lease.release();
    expect((await probe(pool)).state).toBe('rejected');
  });

  it('says no if the one connection that is left is held, and the others were lost', async () => {
    const { pool, server } = makePool({}, { activity });
    await fill(pool, 2);
    await pool.checkout();
    await advance(1500);
    server.on.ping = () => false;
    server.on.connect = () => Promise.reject(refused);
    expect((await probe(pool)).error).toBe(refused);
  });

  it('does not queue on a busy pool', async () => {
    const { pool, server } = makePool({ size: 2 });
    for (let caller = 0; caller < 10; caller++) watch(pool.withConnection(() => sleep(3000)));
    await advance(2000);
    expect([(await probe(pool)).state, server.calls.connect, server.calls.ping]).toEqual(['resolved', 2, 0]);
  });

  it('says no of a full pool once every statement has gone five seconds without an answer', async () => {
    const { pool } = makePool({ size: 2 }, { activity });
    const leases = await Promise.all([pool.checkout(), pool.checkout()]);
    await advance(60_000);
    leases.forEach(run);
    await advance(4999);
    expect((await probe(pool)).state).toBe('resolved');
    await advance(1);
    expect((await probe(pool)).error.details).toMatchObject({ likelyCause: 'slow-statements' });
    leases[0].connection.doing = { running: false, since: performance.now() };
    expect((await probe(pool)).state).toBe('resolved');
  });

  it('gives up on a server that was once there, though callers would wait for ever', async () => {
    const { pool, server } = makePool({ checkoutTimeoutMs: Infinity });
    await (await pool.checkout()).discard();
    server.on.connect = () => Promise.reject(refused);
    expect((await probe(pool, 10_000)).error).toBe(refused);
  });
});

describe('ready() gives up', () => {
  async function expectRefusalAfter(ready, limitMs) {
    const seen = watch(ready);
    await advance(limitMs - 1);
    expect(seen.state).toBe('pending');
    await advance(1);
    expect(seen.error.details.waitedMs).toBe(limitMs);
  }

  it.each([
    [{ pingTimeoutMs: 100 }, 1000],
    [{ pingTimeoutMs: 500 }, 1500],
    [{ pingTimeoutMs: 2000 }, 5000],
    [{ pingTimeoutMs: 6000, checkoutTimeoutMs: 30_000 }, 10_000],
  ])('on open connections, with %o, after %i ms', async (config, limitMs) => {
    const { pool, server } = makePool(config);
    await fill(pool, 1);
    await advance(1500);
    server.on.ping = server.on.connect = never;
    await expectRefusalAfter(pool.ready(), limitMs);
  });

  it.each([
    [7000, undefined, 7000],
    [0, undefined, 10_000],
    [7000, 0, 7000],
    [7000, 300, 300],
  ])(
    'on a connect, with checkoutTimeoutMs %i and timeoutMs %s, after %i ms',
    async (checkoutTimeoutMs, timeoutMs, limitMs) => {
      const { pool, server } = makePool({ checkoutTimeoutMs, connectTimeoutMs: 20_000 });
      (await pool.checkout()).discard();
      server.on.connect = never;
      await expectRefusalAfter(pool.ready({ timeoutMs }), limitMs);
    },
  );

  it('never, on a server that has yet to start, if callers would not', async () => {
    const { pool, server } = makePool({ checkoutTimeoutMs: Infinity, retryFirstConnect: true });
    server.on.connect = () => Promise.reject(refused);
    const ready = await probe(pool, 30_000);
    server.on.connect = undefined;
    await advance(1000);
    expect(ready.state).toBe('resolved');
  });

  it('with the error of a first connect, which is then no error event, and tries no more', async () => {
    const { pool, server, events } = makePool();
    server.on.connect = () => Promise.reject(refused);
    expect([(await probe(pool, 2000)).error, events.error, server.calls.connect]).toEqual([refused, [], 1]);
  });

  it('and leaves a connect that fails later to the error event', async () => {
    const { pool, server, events } = makePool({ checkoutTimeoutMs: 10 });
    server.on.connect = () => sleep(100).then(() => Promise.reject(refused));
    expect([(await probe(pool, 100)).error.name, events.error]).toEqual([
      'ConnectionTimeoutError',
      [refused],
    ]);
  });

  it('on the oldest statement, though a newer one runs, and says for how long there was no answer', async () => {
    const { pool } = makePool({ size: 2 }, { activity });
    const [older, newer] = await Promise.all([pool.checkout(), pool.checkout()]);
    await advance(1000);
    run(older);
    await advance(6000);
    run(newer);
    expect((await probe(pool)).error.message).toContain(
      'was not ready, as no statement was answered before the timeout, after 6000 ms',
    );
  });
});

describe('ready() is content', () => {
  it('with an open connection that cannot be pinged', async () => {
    const { pool, server } = makePool({}, { ping: undefined });
    await pool.checkout();
    await advance(3000);
    expect([(await probe(pool)).state, server.calls.connect]).toEqual(['resolved', 1]);
  });

  it('with the one connection of a pin, whatever minSize is', async () => {
    const { pool, server } = makePool({ minSize: 3 });
    const pin = await pool.pin();
    expect([(await probe(pool)).state, server.calls.connect]).toEqual(['resolved', 1]);
    await pin.release();
  });

  it('with an answer only within verifyAfterMs', async () => {
    const { pool, server } = makePool({ verifyAfterMs: 100 });
    await fill(pool, 1);
    await advance(101);
    expect([(await probe(pool)).state, server.calls.ping]).toEqual(['resolved', 1]);
  });

  it('with a fresh answer only if no connection was lost since', async () => {
    const { pool, server } = makePool({ size: 2 });
    await Promise.all([pool.checkout(), pool.checkout()]);
    await advance(10);
    server.on.disconnect = () => sleep(100);
    server.opened[0].link.broken(refused);
    const ready = await probe(pool, 99);
    expect(ready.state).toBe('pending');
    await advance(1);
    expect([ready.state, server.calls.connect]).toEqual(['resolved', 3]);
  });

  it('though a connection is slow to close, if none was lost', async () => {
    const { pool, server } = makePool();
    await fill(pool, 2);
    server.on.disconnect = never;
    (await pool.checkout()).discard();
    await advance(1500);
    expect((await probe(pool)).state).toBe('resolved');
  });

  it('with a busy pool that cannot grow, if no connection was lost', async () => {
    const { pool, server } = makePool({ size: 2 });
    await pool.checkout();
    server.on.connect = () => Promise.reject(refused);
    watch(pool.checkout({ timeoutMs: 1 }));
    await advance(1);
    await pool.resize(1);
    await advance(1500);
    expect((await probe(pool)).state).toBe('resolved');
  });
});

it('ready() has minSize kept from then on', async () => {
  const { pool, server } = makePool({ minSize: 2, reapingFrequencyMs: 100 });
  await pool.ready();
  server.opened[0].link.broken(refused);
  await advance(300);
  expect(server.open).toEqual([2, 3]);
});

it('ready() alone is refused if it needs more connections than may be opened', async () => {
  const { pool, server } = makePool({ minSize: 2 });
  server.on.connect = () => sleep(10);
  const caller = watch(pool.checkout());
  pool.automaticReconnect = false;
  const ready = await probe(pool, 10);
  expect([caller.state, ready.error.name]).toEqual(['resolved', 'ConnectionNotEstablishedError']);
});
