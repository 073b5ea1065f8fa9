import { expect, it, onTestFinished } from 'vitest';
import { eventually, poolOf, proxyTo, useDatabase } from '../adapters/support.js';
import { startLoad } from './load.js';

const SIZE = 4;

/** A bad night on one of ../adapters/databases. */
export function faults(kind) {
  const server = useDatabase(kind);
  const expectOnServer = (count) =>
    eventually(async () => expect(await server.connectionIds()).toHaveLength(count));

  async function fullPool(url, config = {}) {
    await expectOnServer(0);
    const pool = poolOf(kind.makeAdapter(url), { size: SIZE, minSize: SIZE, ...config });
    await pool.ready();
    return pool;
  }

  /** The pool recovers by itself, only work in flight has failed, no write is lost and no connection leaks. */
  async function expectRecovery(pool, load, { mayFail }) {
    await load.progress();
    await eventually(() => expect(pool.stat().connections).toBe(SIZE));
    await load.stop();
    expect(load.failures.filter(({ wasInFlight }) => !wasInFlight)).toEqual([]);
    expect(load.failures.length).toBeLessThanOrEqual(mayFail);

    const stored = new Set(await server.stored());
    expect(load.acknowledged.filter((name) => !stored.has(`${name} b`))).toEqual([]);
    const halves = [...stored].filter((item) => !stored.has(item.replace(/a$/, 'b')));
    if (kind.hasTransactions) expect(halves).toEqual([]);

    await expectOnServer(SIZE);
    await pool.close();
    await expectOnServer(0);
  }

  it('drops idle connections that are killed, so that no work fails', async () => {
    const pool = await fullPool(server.url, { verifyAfterMs: 60_000 });
    // The pool need never be empty: its warm-up for minSize may replace one before the last is killed.
    const reasons = [];
    pool.on('close', ({ reason }) => reasons.push(reason));
    for (const id of await server.connectionIds()) await server.kill(id);
    await eventually(() => expect(reasons).toEqual(Array(SIZE).fill('broken')));
    await expectRecovery(pool, startLoad(kind, pool), { mayFail: 0 });
  });

  it('replaces leased connections that are killed', async () => {
    const pool = await fullPool(server.url);
    const load = startLoad(kind, pool);
    for (let round = 0; round < 3; round++) {
      await load.progress();
      await expectOnServer(SIZE);
      const ids = await server.connectionIds();
      for (const id of ids) await server.kill(id);
      await eventually(async () =>
        expect((await server.connectionIds()).filter((id) => ids.includes(id))).toEqual([]),
      );
    }
    await expectRecovery(pool, load, { mayFail: 3 * SIZE });
  });

  it('has its callers wait out a crash and restart of the server', async () => {
    const pool = await fullPool(server.url);
    const load = startLoad(kind, pool);
    await load.progress();
    await server.restart();
    await expectRecovery(pool, load, { mayFail: SIZE });
    expect(load.failures).not.toEqual([]);
  });

  it('finds idle sockets that have gone silent before lending them', async () => {
    const proxy = await proxyTo(server.port);
    const pool = await fullPool(proxy.reroute(server.url), { verifyAfterMs: 0, pingTimeoutMs: 500 });
    proxy.silence();
    await expectRecovery(pool, startLoad(kind, pool), { mayFail: 0 });
    await eventually(() => expect(proxy.openSockets()).toBe(0));
  });

  it('replaces leased sockets that have gone silent, once their owners give up', async () => {
    const proxy = await proxyTo(server.port);
    const pool = await fullPool(proxy.reroute(server.url));
    const load = startLoad(kind, pool);
    await load.progress();
    proxy.silence();
    await eventually(() => expect(proxy.stalledSockets()).toBe(SIZE));
    load.abortInFlight();
    await expectRecovery(pool, load, { mayFail: SIZE });
    await eventually(() => expect(proxy.openSockets()).toBe(0));
  });

  it('abandons connects to a server that accepts and never answers', async () => {
    const proxy = await proxyTo(server.port);
    const pool = await fullPool(proxy.reroute(server.url), { connectTimeoutMs: 1000 });
    const load = startLoad(kind, pool);
    await load.progress();
    proxy.stopAnswering();
    const before = proxy.accepted();
    proxy.cut();
    // More than the pool has slots: so it has given up on one, and tried again.
    await eventually(() => expect(proxy.accepted()).toBeGreaterThan(before + SIZE));
    proxy.answer();
    await expectRecovery(pool, load, { mayFail: SIZE });
    await eventually(() => expect(proxy.openSockets()).toBe(0));
  });

  it("waits at the server's connection limit, works with what it can get, and then grows", async () => {
    const pool = await fullPool(server.url, { minSize: 0 });
    await pool.disconnect();
    await expectOnServer(0);

    const adapter = server.adapter();
    const others = [];
    const free = (count) => Promise.all(others.splice(0, count).map((each) => adapter.disconnect(each)));
    onTestFinished(() => free(Infinity));
    let refusal;
    while (!refusal) {
      const connecting = adapter.connect({ signal: new AbortController().signal, broken() {} });
      await connecting.then(
        (each) => others.push(each),
        (error) => (refusal = error),
      );
    }
    expect(adapter.isPermanent(refusal)).toBe(false);

    const load = startLoad(kind, pool);
    const late = await pool.checkout({ timeoutMs: 300 }).catch((error) => error);
    expect(late.name).toBe('ConnectionTimeoutError');
    await free(2);
    await load.progress();
    expect(pool.stat().connections).toBeLessThan(SIZE);
    await free(Infinity);
    await expectRecovery(pool, load, { mayFail: 0 });
  });
}
