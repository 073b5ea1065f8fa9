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
