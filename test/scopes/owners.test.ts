import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { runInNewContext } from 'node:vm';
import { describe, expect, test, vi } from 'vitest';
import { createOwner, NoOwnerError, OwnerEndedError, runAsOwner } from '../../src/index.js';
import { advance, fill, onVirtualTime, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();

function mortal(name) {
  let alive = true;
  return Object.assign(createOwner({ name, isAlive: () => alive }), { die: () => (alive = false) });
}

describe('the sticky connection', () => {
  test('needs a live owner, and the error says what to do', async () => {
    const { pool, server } = setUp();
    await expect(pool.connection()).rejects.toThrow(/runAsOwner/);
    const owner = createOwner();
    owner.end();
    await expect(owner.run(() => pool.connection())).rejects.toBeInstanceOf(NoOwnerError);
    expect(server.calls.connect).toBe(0);
  });

  test('says so when there is no owner at all', async () => {
    await expect(setUp().pool.connection()).rejects.toThrow(
      'connection() needs an owner to give the connection back when it ends, and there is none here. Wrap',
    );
  });

  test('is neither active nor released while it is being checked out', async () => {
    const { pool } = setUp();
    await runAsOwner(async () => {
      const asked = pool.connection();
      expect([pool.hasActiveConnection(), pool.releaseConnection()]).toEqual([false, false]);
      expect([(await asked).id, pool.hasActiveConnection()]).toEqual([1, true]);
    });
  });

  test('stays the same after another pool has given one', async () => {
    const [{ pool }, other] = [setUp(), setUp()];
    await runAsOwner(async () => {
      const first = await pool.connection();
      await other.pool.connection();
      expect(await pool.connection()).toBe(first);
    });
  });

  test('is one checkout for concurrent calls, is not inherited, and goes back at the end', async () => {
    const { pool, server, events } = setUp();
    const ids = await runAsOwner(async () => {
      const own = await Promise.all([pool.connection(), pool.connection()]);
      return [...own, await runAsOwner(() => pool.connection())].map(({ id }) => id);
    });
    expect([ids, pool.stat().idle, server.calls.reset, events.leak]).toEqual([[1, 1, 2], 2, 0, []]);
  });

  test('is kept for each pool apart', async () => {
    const pools = [setUp().pool, setUp().pool];
    const failing = runAsOwner(async () => {
      for (const pool of pools) await pool.connection();
      throw new Error('oops');
    });
    await expect(failing).rejects.toThrow('oops');
    expect(pools.map((pool) => pool.stat().idle)).toEqual([1, 1]);
  });

  test('can be released early, by its owner or for it; checkout is not counted as active', async () => {
    const { pool } = setUp();
    const owner = createOwner();
    await owner.run(async () => {
      (await pool.checkout()).release();
      const lease = await pool.checkout();
      expect([pool.hasActiveConnection(), pool.releaseConnection()]).toEqual([false, false]);
      expect(await pool.connection()).not.toBe(lease.connection);
      expect([pool.hasActiveConnection(), pool.releaseConnection(), pool.hasActiveConnection()]).toEqual([
        true,
        true,
        false,
      ]);
      await pool.connection();
    });
    expect([pool.releaseConnection(), pool.releaseConnection(owner), pool.stat().idle]).toEqual([
      false,
      true,
      1,
    ]);
  });

  test('is checked out anew after it broke, or its checkout failed', async () => {
    const { pool, server } = setUp();
    await runAsOwner(async () => {
      server.on.connect = () => Promise.reject(new Error('down'));
      await expect(pool.connection()).rejects.toThrow('down');
      server.on.connect = undefined;
      (await pool.connection()).link.broken(new Error('gone'));
      expect((await pool.connection()).id).toBe(2);
    });
  });
});

describe('when an owner ends', () => {
  test('its unreturned leases are stolen and reported, other than detached ones', async () => {
    const { pool, events } = setUp();
    const [lost, detached] = await runAsOwner(
      () => Promise.all([pool.checkout(), pool.checkout({ owner: null })]),
      { name: 'job' },
    );
    expect(events.leak).toMatchObject([{ id: 1, owner: 'job', reason: 'owner-ended' }]);
    expect(() => lost.connection).toThrow(/owner ended/);
    expect(detached.connection.id).toBe(2);
  });

  test('its waiting checkouts are rejected, and are not handed its own connection', async () => {
    const { pool } = setUp({ size: 1 });
    const owner = createOwner();
    await owner.run(() => pool.connection());
    const waiter = watch(pool.checkout({ owner }));
    owner.end();
    await advance(0);
    expect([waiter.error, pool.stat().idle, owner.alive]).toEqual([expect.any(OwnerEndedError), 1, false]);
    await expect(pool.checkout({ owner })).rejects.toBeInstanceOf(OwnerEndedError);
  });

  test('its waiting blocks are rejected too, and the error says what to do', async () => {
    const { pool } = setUp({ size: 1 });
    await pool.checkout();
    const owner = createOwner({ name: 'job' });
    const block = watch(owner.run(() => pool.withConnection(() => {})));
    owner.end();
    await advance(0);
    expect(block.error.message).toBe(
      'Owner "job" ended before it got a connection. Await its checkouts before it ends, or detach them with ' +
        'checkout({ owner: null }).',
    );
  });

  test('its isAlive is asked no more', async () => {
    const isAlive = vi.fn(() => true);
    const owner = createOwner({ isAlive });
    owner.end();
    isAlive.mockClear();
    owner.end();
    expect([owner.alive, isAlive.mock.calls]).toEqual([false, []]);
  });

  test('after it has died, its sticky connection is stolen and not checked in', async () => {
    const { pool, events } = setUp();
    const owner = mortal();
    await owner.run(() => pool.connection());
    owner.die();
    owner.end();
    expect(events.leak).toMatchObject([{ reason: 'owner-died' }]);
  });

  test('it leaves no listener on its signal', async () => {
    const { signal } = new AbortController();
    await runAsOwner(() => expect(getEventListeners(signal, 'abort')).toHaveLength(1), { signal });
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });

  test('with no leak listener, a leak is a process warning', async () => {
    const { createPool } = await import('../../src/index.js');
    const pool = createPool({ adapter: setUp().server.adapter });
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    await runAsOwner(() => pool.checkout(), { name: 'job' });
    expect(warn).toHaveBeenCalledExactlyOnceWith(
      expect.stringMatching(/leak.*"job"/),
      expect.objectContaining({ code: 'LEASEHOLD_LEAK' }),
    );
    warn.mockRestore();
    await pool.close();
  });
});

describe('a dead owner', () => {
  test.each([
    [true, { ids: [1, 2], resets: 2 }],
    [false, { ids: [3, 4], resets: 0 }],
  ])('that is aborted loses both kinds at once; fenced: %s', async (fenced, { ids, resets }) => {
    const { pool, server } = setUp({ size: 2 }, { fenced });
    const controller = new AbortController();
    const owner = createOwner({ signal: controller.signal });
    await owner.run(() => Promise.all([pool.connection(), pool.checkout()]));
    const own = watch(pool.checkout({ owner }));
    const others = Promise.all([pool.checkout(), pool.checkout()]);
    controller.abort('stop');
    expect((await others).map(({ connection }) => connection.id)).toEqual(ids);
    expect([server.calls.reset, own.error]).toEqual([resets, 'stop']);
  });

  test('shows as dead in stat, which takes nothing, until reap', async () => {
    const { pool, events } = setUp({}, { fenced: true });
    const owner = mortal('worker');
    const view = await owner.run(() => pool.connection());
    await pool.checkout();
    owner.die();
    expect(pool.stat()).toMatchObject({ connections: 2, busy: 1, dead: 1, idle: 0 });
    expect(pool.connections()[0]).toMatchObject({ id: 1, state: 'leased', owner: 'worker', uses: 1 });
    await pool.reap();
    expect(pool.stat()).toMatchObject({ connections: 2, busy: 1, dead: 0, idle: 1 });
    expect(events.leak[0].reason).toBe('owner-died');
    await expect(view.query('still here')).rejects.toThrow(/owner died/);
  });

  test('is found by a checkout on a full pool, even one that will not wait', async () => {
    const { pool } = setUp({ size: 1 });
    const owner = mortal();
    await pool.checkout({ owner });
    owner.die();
    expect((await pool.checkout({ timeoutMs: 0 })).connection.id).toBe(2);
  });

  test('is found within a second while callers wait, with the reaper off', async () => {
    const { pool } = setUp({ size: 1, reapingFrequencyMs: 0 });
    const owner = mortal();
    await pool.checkout({ owner });
    const waiter = watch(pool.checkout());
    await advance(1500);
    owner.die();
    await advance(500);
    expect(waiter.state).toBe('resolved');
  });

  test('is found by the reaper', async () => {
    const { pool } = setUp();
    const owner = mortal();
    await pool.checkout({ owner });
    owner.die();
    await advance(20_000);
    expect(pool.connections()).toEqual([]);
  });

  test('is not one whose isAlive throws', async () => {
    const { pool } = setUp();
    const lease = await pool.checkout({ owner: createOwner({ isAlive: () => JSON.parse('{') }) });
    await pool.reap();
    expect(lease.connection.id).toBe(1);
  });
});

test("connects carry no borrower's async context, and onCheckout carries its own borrower's", async () => {
  const storage = new AsyncLocalStorage();
  const seen = [];
  const note = (what) => () => void seen.push(`${what}:${storage.getStore()}`);
  const { pool, server } = setUp({ size: 1, onCheckout: note('checkout') });
  server.on.connect = note('connect');
  await Promise.all(['a', 'b'].map((name) => storage.run(name, () => fill(pool, 1))));
  expect(seen).toEqual(['connect:undefined', 'checkout:a', 'checkout:b']);
});

test('what is no function or no owner is refused by name', async () => {
  expect(() => createOwner().run(1)).toThrow('The argument of run must be a function');
  await expect(runAsOwner(1)).rejects.toThrow('The first argument of runAsOwner must be a function');
  await expect(setUp().pool.checkout({ owner: {} })).rejects.toThrow('must be an owner from createOwner()');
});

describe('a thenable that an owner returns', () => {
  test("is left as it is if it is another realm's promise", () => {
    const promise = runInNewContext('Promise.resolve()');
    expect(createOwner().run(() => promise)).toBe(promise);
  });

  test.each([
    ['a subclass of Promise', () => class Query extends Promise {}.resolve()],
    ["a library's own Promise", () => new (class Promise {})()],
  ])('starts as that owner if it is %s', async (_, make) => {
    const { pool } = setUp();
    const then = (resolve) => resolve(pool.hasActiveConnection());
    const owner = createOwner();
    await owner.run(() => pool.connection());
    expect(await owner.run(() => Object.assign(make(), { then }))).toBe(true);
  });

  test('can be written to, and given only a handler for failure', async () => {
    const query = { limit: 1, then: (...handlers) => Promise.reject(new Error('oops')).then(...handlers) };
    const returned = createOwner().run(() => query);
    returned.limit = 2;
    expect([query.limit, await returned.then(undefined, ({ message }) => message)]).toEqual([2, 'oops']);
  });
});
