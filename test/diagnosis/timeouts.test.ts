import { runInThisContext } from 'node:vm';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { createOwner } from '../../src/index.js';
import { Pool } from '../../src/pool/pool.js';
import { advance, onVirtualTime, sleep } from '../support/fake-server.js';

const makePool = onVirtualTime();

/** A pool whose adapter tells what a test has said of each connection with `does`. */
function setUp(config) {
  const activity = ({ id, doing }) => ({ running: false, serverId: 4710 + id, ...doing });
  const made = makePool({ checkoutTimeoutMs: 1000, ...config }, { activity });
  const does = ({ connection }, statement, more?) =>
    void (connection.doing = { statement, since: performance.now(), ...more });
  const take = (count) => Promise.all(Array.from({ length: count }, () => made.pool.checkout()));
  async function timeout(count = 1) {
    const errors = Array.from({ length: count }, () => made.pool.checkout().catch((error) => error));
    await advance(1000);
    return errors[0];
  }
  return { ...made, does, take, timeout };
}

describe('the likely cause', () => {
  it('is a transaction left open, even if the others are stuck behind it and have held longer', async () => {
    const { does, take, timeout } = setUp({ size: 7 });
    const leases = await take(7);
    for (const lease of leases) does(lease, 'update orders set paid = 1', { running: true });
    does(leases[6], "update orders set card = '4242'", { inTransaction: true });
    await advance(60_000);
    const { message, details } = await timeout();
    expect(message).toContain(
      '(no owner, running `update orders set paid = ?` for 61000 ms, server id 4711)',
    );
    expect(message).toContain(
      'connection 7 for 61000 ms (no owner, idle in a transaction for 61000 ms, after `update orders set card = ?`, ' +
        'server id 4717). Likely cause: a transaction left open, on connection 7.',
    );
    expect(details.likelyCause).toBe('open-transaction');
    expect(details.holders.at(-1)).toMatchObject({ running: false, inTransaction: true, serverId: 4717 });
    expect(JSON.stringify([message, details])).not.toContain('4242');
  });

  it.each([false, true])(
    'is a second connection if each holder fell silent as a waiter came (in a transaction: %s)',
    async (inTransaction) => {
      const { does, take, timeout } = setUp({ size: 3 });
      const leases = await take(3);
      await advance(5000);
      for (const lease of leases) does(lease, 'select 1', { inTransaction });
      await advance(10);
      expect((await timeout(3)).message).toContain(
        'Likely cause: each holder waits for a second connection.',
      );
    },
  );

  it.each([
    ['its own owner', 'second-connection'],
    ['another owner', 'idle-holders'],
  ])('goes by owners where there are any: a waiter of %s', async (whose, cause) => {
    const { pool, events } = setUp({ size: 1 });
    const owner = createOwner();
    await pool.checkout({ owner });
    pool.checkout({ owner: whose === 'its own owner' ? owner : createOwner() }).catch(() => {});
    await advance(1000);
    expect(events.timeout[0].details.likelyCause).toBe(cause);
  });

  it('is leases that are never released, if they fell silent long before the waiters came', async () => {
    const { does, take, timeout } = setUp({ size: 2 });
    for (const lease of await take(2)) does(lease, 'select 1');
    await advance(5000);
    expect((await timeout(10)).message).toContain('2 of 2 connections are held but unused: never released');
  });

  it('is slow statements', async () => {
    const { does, take, timeout } = setUp({ size: 2 });
    for (const lease of await take(2)) does(lease, 'select report()', { running: true, inTransaction: true });
    expect((await timeout(2)).message).toContain('Likely cause: slow statements, on 2 of 2 connections.');
  });

  it('is overload while most connections come back, whatever one listener does', async () => {
    const { pool, events, does, take } = setUp({ size: 4 });
    does((await take(1))[0], 'listen jobs');
    const serve = async (lease) => (
      does(lease, 'select 1', { running: true }),
      await sleep(90),
      lease.release()
    );
    for (let caller = 0; caller < 100; caller++) pool.checkout().then(serve, () => {});
    await advance(1000);
    expect(events.timeout[0].message).toMatch(
      /Likely cause: overload\..* raise size or checkoutTimeoutMs\.$/,
    );
  });
});

it("never shows a holder with the last holder's statement", async () => {
  const { pool, does, take } = setUp({ size: 1 });
  const [first] = await take(1);
  does(first, 'select earlier');
  await advance(10);
  first.release();
  expect(pool.connections()).toMatchObject([{ statement: undefined, running: false, serverId: 4711 }]);
  await take(1);
  await advance(20);
  expect(pool.connections()).toMatchObject([{ statement: undefined, idleMs: 20 }]);
});

it('tells in a leak, and in its warning, what the lease was doing', async () => {
  const { pool, events, does, take } = setUp({ leakWarningMs: 1000 });
  does((await take(1))[0], 'delete from t where id = 7', { inTransaction: true });
  await advance(2000);
  expect(events.leak).toMatchObject([{ statement: 'delete from t where id = ?', inTransaction: true }]);

  const warning = vi.spyOn(process, 'emitWarning').mockReturnValue();
  onTestFinished(() => warning.mockRestore());
  Pool.coreOf(pool).events.listeners.leak = [];
  void pool.close({ timeoutMs: 0 });
  await advance(0);
  expect(warning.mock.calls[0][0]).toContain(
    '(idle in a transaction for 2000 ms, after `delete from t where id = ?`',
  );
});

it("times out all the same if the adapter's activity throws", async () => {
  const failure = new Error('No idea.');
  const { pool, events } = makePool(
    { size: 1 },
    {
      activity: () => {
        throw failure;
      },
    },
  );
  await pool.checkout();
  await expect(pool.checkout({ timeoutMs: 0 })).rejects.toMatchObject({ name: 'ConnectionTimeoutError' });
  expect(events.error).toContain(failure);
});

describe('after a timeout', () => {
  it('the next one names the line, however deep in a library it is, and a quiet minute ends that', async () => {
    const { pool, take, timeout } = setUp({ size: 1 });
    const [first] = await take(1);
    expect((await timeout()).details.holders[0].stack).toBeUndefined();
    first.release();

    const library = runInThisContext(
      '(function call(n, f) { return n ? call(n - 1, f) : f(); })',
      'node_modules/orm.js',
    );
    const placeOrder = () => library(15, pool.checkout.bind(pool));
    const second = await placeOrder();
    const { message } = await timeout();
    expect(message).toMatch(/, at placeOrder \(.*timeouts\.test\.ts:\d+/);
    expect(message).not.toContain('leakWarningMs');
    second.release();

    await advance(60_000);
    await take(1);
    expect(pool.connections()[0].stack).toBeUndefined();
  });
});

it.each([
  [999, 'second-connection'],
  [1000, 'idle-holders'],
])("with %i waiters ahead of the holder's own, the likely cause is %s", async (ahead, cause) => {
  const { pool } = setUp({ size: 1 });
  const [owner, other] = [createOwner(), createOwner()];
  await pool.checkout({ owner });
  for (let count = 0; count < ahead; count++) pool.checkout({ owner: other }).catch(() => {});
  const failure = pool.checkout({ owner, timeoutMs: 500 }).catch((error) => error);
  await advance(500);
  expect((await failure).details.likelyCause).toBe(cause);
});
