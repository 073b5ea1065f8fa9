import { describe, expect, test, vi } from 'vitest';
import { LeaseEndedError, runAsOwner, UsageError } from '../../src/index.js';
import { createSupervisedOwner } from '../../src/pool/for-integrations.js';
import { advance, deferred, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();

describe('a lease ends exactly once', () => {
  test('a second release throws, and does not touch the next borrower', async () => {
    const { pool } = setUp({ size: 1 });
    const first = await pool.checkout();
    pool.checkin(first);
    const second = await pool.checkout();
    expect(() => first.release()).toThrow(LeaseEndedError);
    expect(() => first.discard()).toThrow(LeaseEndedError);
    expect(() => first.connection).toThrow(/it was released/);
    expect(second.connection.id).toBe(1);
    expect(pool.stat()).toMatchObject({ busy: 1, idle: 0 });
  });

  test('after the pool has ended it, release and discard are harmless', async () => {
    const { pool } = setUp();
    const lease = await pool.checkout();
    const error = new Error('gone');
    lease.connection.link.broken(error);
    lease.release();
    await lease.discard();
    expect(() => lease.connection).toThrow(expect.objectContaining({ reason: 'broken', cause: error }));
  });

  test('disposal releases, and never throws', async () => {
    const { pool } = setUp();
    {
      await using kept = await pool.checkout();
      await using released = await pool.checkout();
      released.release();
      expect(kept.connection.id).toBe(1);
    }
    expect(pool.stat()).toMatchObject({ busy: 0, idle: 2 });
  });

  test('a discarded lease can be neither released nor discarded again', async () => {
    const { pool } = setUp();
    const lease = await pool.checkout();
    await lease.discard();
    expect(() => lease.release()).toThrow(/it was discarded/);
    expect(() => lease.discard()).toThrow(/it was discarded/);
    expect(await (async () => lease.connection)().catch((error) => error)).not.toHaveProperty('cause');
  });

  test('the discard of a lease that the pool has ended waits for nothing', async () => {
    const { pool } = setUp({}, { disconnect: never });
    const lease = await pool.checkout();
    lease.connection.link.broken(new Error('gone'));
    const discarded = watch(lease.discard());
    await advance(0);
    expect(discarded.state).toBe('resolved');
  });

  test('a call that cannot take it says what to give in its place', async () => {
    const [{ pool }, other] = [setUp(), setUp({ name: 'other' })];
    const lease = await other.pool.checkout();
    expect(() => pool.checkin(lease)).toThrow('Give it to the pool that lent it, or call lease.release().');
    expect(() => pool.checkin('lease')).toThrow(
      'checkin() takes the lease that checkout() resolved to: await the checkout, and pass the lease, not its ' +
        'connection. A sticky connection goes back with releaseConnection().',
    );
  });

  test("checkin refuses another pool's lease, a connection and a promise", async () => {
    const [{ pool }, other] = [setUp(), setUp({ name: 'other' })];
    const lease = await other.pool.checkout();
    expect(() => pool.checkin(lease)).toThrow(/another pool \(Pool "other"\)/);
    for (const wrong of [lease.connection, Promise.resolve(lease), undefined]) {
      expect(() => other.pool.checkin(wrong)).toThrow(UsageError);
    }
    expect([pool.stat().idle, other.pool.stat().busy]).toEqual([0, 1]);
  });

  test('discard closes the connection', async () => {
    const { pool, server, events } = setUp();
    server.on.disconnect = () => sleep(10);
    const closed = watch((await pool.checkout()).discard());
    await advance(9);
    expect(closed.state).toBe('pending');
    await advance(1);
    expect([closed.state, server.open, events.close[0].reason]).toEqual(['resolved', [], 'discarded']);
  });

  test('each lease of a fenced adapter has a view that ends with it', async () => {
    const { pool, server } = setUp({ size: 1 }, { fenced: true });
    const lease = await pool.checkout();
    const view = lease.connection;
    lease.release();
    expect((await pool.checkout()).connection).not.toBe(view);
    await expect(view.query('late')).rejects.toBeInstanceOf(LeaseEndedError);
    expect(server.opened[0].log).toEqual([]);
  });
});

describe('returns', () => {
  test('a clean one costs no call to the server', async () => {
    const { pool, server } = setUp();
    await fill(pool, 1);
    await fill(pool, 1);
    expect(server.calls).toEqual({ connect: 1, disconnect: 0, ping: 0, reset: 0 });
  });

  test('a dirty one is reset, and set up again, before the next borrower gets it', async () => {
    const { pool, server } = setUp({ size: 1, onConnect: (connection) => connection.query('setup') });
    server.on.reset = () => sleep(10);
    const lease = await pool.checkout();
    const next = watch(pool.checkout());
    lease.connection.dirty = true;
    lease.release();
    await advance(9);
    expect([next.state, pool.connections()[0].state]).toEqual(['pending', 'resetting']);
    await advance(1);
    expect(next.value.connection).toMatchObject({ id: 1, dirty: false, log: ['setup', 'setup'] });
  });

  test('a reset that kept the session does not run onConnect again', async () => {
    const { pool, server } = setUp({ size: 1, onConnect: (connection) => connection.query('setup') });
    server.on.reset = () => 'session-kept';
    await pool.withConnection((connection) => (connection.dirty = true));
    expect((await pool.checkout()).connection.log).toEqual(['setup']);
  });

  test('one that was taken from its borrower is closed unless the reset wipes its session', async () => {
    const { pool, server } = setUp({}, { fenced: true });
    server.on.reset = () => 'session-kept';
    await runAsOwner(() => pool.checkout());
    await advance(0);
    expect([server.calls.reset, server.open]).toEqual([1, []]);
  });

  test.each([
    ['is missing', { reset: undefined }],
    ['fails', { reset: () => Promise.reject(new Error('no')) }],
    ['gives false', { reset: () => false }],
    ['hangs', { reset: never }],
  ])('a dirty one is closed if reset %s', async (_, members) => {
    const { pool, events } = setUp({ size: 1, connectTimeoutMs: 100 }, members);
    await pool.withConnection((connection) => (connection.dirty = true));
    const next = watch(pool.checkout());
    await advance(100);
    expect([next.value.connection.id, events.close[0].reason]).toEqual([2, 'dirty']);
  });

  test.each([
    [false, [{ reason: 'stolen' }]],
    [true, []],
  ])(
    'a sticky one whose owner is abandoned during a block, with fenced %s, closes %j',
    async (fenced, closes) => {
      const { pool, events } = setUp({}, { fenced });
      const owner = createSupervisedOwner('request');
      const block = watch(
        owner.run(async () => {
          await pool.connection();
          return pool.withConnection((connection) => sleep(10).then(() => connection.query('last')));
        }),
      );
      await advance(5);
      owner.abandon(new Error('The client left.'), { asLeak: false });
      await advance(5);
      expect([block.value, events.close]).toMatchObject(['1:last', closes]);
    },
  );

  test('one whose isDirty throws is taken for dirty', async () => {
    const isDirty = () => {
      throw new Error('cannot tell');
    };
    const { pool, server, events } = setUp({}, { isDirty });
    await fill(pool, 1);
    expect([server.calls.reset, events.error.length]).toEqual([1, 1]);
  });

  test('one with a call in flight through its view is dirty, whatever the adapter says', async () => {
    const { pool, server } = setUp({ size: 1 }, { fenced: true, reset: undefined });
    await pool.withConnection((connection) => void connection.query('slow', never()));
    expect((await pool.checkout()).connection.id).toBe(2);
    expect(server.open).toEqual([2]);
  });
});

describe('remove', () => {
  test.each(['lease', 'view', 'connection'])(
    "given a %s, it frees the slot and gives the driver's own",
    async (kind) => {
      const { pool, server } = setUp({ size: 1 }, { fenced: true });
      const lease = await pool.checkout();
      const waiter = pool.checkout();
      const removed = pool.remove({ lease, view: lease.connection, connection: server.opened[0] }[kind]);
      expect(removed).toBe(server.opened[0]);
      expect((await waiter).connection.id).toBe(2);
      removed.link.broken(new Error('no longer ours'));
      await advance(0);
      expect(server.open).toEqual([1, 2]);
      expect(() => lease.connection).toThrow(/removed/);
    },
  );

  test.each(['lease', 'view of a block'])('given a %s, it takes that connection of several', async (kind) => {
    const detach = vi.fn();
    const { pool, server } = setUp({}, { fenced: true, detach });
    await fill(pool, 3);
    const removed =
      kind === 'lease'
        ? pool.remove(await pool.checkout())
        : await pool.withConnection((db) => pool.remove(db));
    expect(removed).toBe(server.opened[2]);
    expect([pool.connections().map(({ id }) => id), detach.mock.calls]).toEqual([[1, 2], [[removed]]]);
  });

  test('does not take undefined for a connection that is being opened', async () => {
    const { pool } = setUp({}, { connect: never });
    watch(pool.checkout());
    expect(() => pool.remove(undefined)).toThrow(
      'remove() takes a lease or a connection of this pool (Pool "primary"), and got neither.',
    );
  });

  test('takes an idle connection too', async () => {
    const { pool, server } = setUp();
    await fill(pool, 1);
    pool.remove(server.opened[0]);
    expect([pool.connections(), server.open]).toEqual([[], [1]]);
  });

  test("an ended lease or view cannot remove the next borrower's connection", async () => {
    const { pool } = setUp({ size: 1 }, { fenced: true });
    const old = await pool.checkout();
    const view = old.connection;
    old.release();
    const lease = await pool.checkout();
    for (const stale of [old, view]) expect(() => pool.remove(stale)).toThrow(LeaseEndedError);
    expect(() => pool.remove({})).toThrow(UsageError);
    expect(lease.connection.id).toBe(1);
  });
});

describe('hooks', () => {
  test('each is awaited in its place', async () => {
    const hook = (name) => (connection) =>
      connection.query(name, sleep(10)).then(() => connection.query('done'));
    const { pool, server } = setUp({
      size: 1,
      onConnect: hook('connect'),
      onCheckout: hook('out'),
      onCheckin: hook('in'),
    });
    for (const name of ['a', 'b']) watch(pool.withConnection((connection) => connection.query(name)));
    await advance(50);
    expect(server.opened[0].log.join()).toBe('connect,done,out,done,a,in,done,out,done,b,in,done');
  });

  test.each(['onConnect', 'onCheckout'])(
    'if %s fails, the caller gets the error and the connection is closed',
    async (name) => {
      const error = new Error('no');
      const { pool, server, events } = setUp({ [name]: () => Promise.reject(error) });
      await expect(pool.checkout()).rejects.toBe(error);
      await advance(0);
      expect([server.open, server.calls.connect, events.close[0].reason]).toEqual([[], 1, 'hook-failed']);
    },
  );

  test('if onCheckin fails, the connection is closed and the error reported', async () => {
    const error = new Error('no');
    const { pool, server, events } = setUp({ onCheckin: () => Promise.reject(error) });
    await fill(pool, 1);
    await advance(0);
    expect([server.open, events.error]).toEqual([[], [error]]);
  });

  test('the checkout timeout covers onCheckout, and the connection is then checked in', async () => {
    const gate = deferred();
    const { pool } = setUp({
      onCheckout: () => gate.promise,
      onCheckin: (connection) => connection.query('in'),
    });
    const waiter = watch(pool.checkout({ timeoutMs: 50 }));
    await advance(50);
    expect(waiter.error.code).toBe('LEASEHOLD_CONNECTION_TIMEOUT');
    gate.resolve();
    await advance(0);
    expect((await pool.checkout()).connection.log).toEqual(['in']);
  });
});

describe('events', () => {
  test('tell of each connect, checkout, checkin and close', async () => {
    const { pool, server, events } = setUp();
    server.on.connect = () => sleep(30);
    watch(pool.withConnection(() => sleep(20)));
    await advance(50);
    await pool.flushAll();
    expect(events).toMatchObject({
      connect: [{ id: 1, durationMs: 30 }],
      checkout: [{ id: 1, waitedMs: 30 }],
      checkin: [{ id: 1, heldMs: 20 }],
      close: [{ id: 1, reason: 'flushed' }],
    });
  });

  test('a listener that throws or rejects disturbs neither the pool nor the others, and off removes it', async () => {
    const { pool, events } = setUp();
    const throws = () => {
      throw new Error('sync');
    };
    let heard = 0;
    pool.on('checkout', throws).on('checkout', async () => Promise.reject(new Error('async')));
    pool.on('checkout', () => heard++);
    await fill(pool, 1);
    pool.off('checkout', throws);
    await fill(pool, 1);
    await advance(0);
    expect([heard, events.error.map(({ message }) => message)]).toEqual([2, ['sync', 'async', 'async']]);
  });

  test('a listener that checks out cannot pass a waiter', async () => {
    const { pool } = setUp({ size: 1 });
    const lease = await pool.checkout();
    const waiter = watch(pool.checkout());
    let intruder;
    pool.on('checkin', () => (intruder ??= watch(pool.checkout())));
    lease.release();
    await advance(0);
    expect([waiter.state, intruder.state]).toEqual(['resolved', 'pending']);
  });
});
