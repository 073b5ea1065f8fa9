// Corners that the random schedules and programs do not reach, or do not judge.
import { describe, expect, it, vi } from 'vitest';
import {
  runAsOwner,
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
  TransactionRolledBackError,
} from '../../src/index.js';
import { sharingOf, watchOf } from '../../src/pool/for-integrations.js';
import { advance, deferred, fakeServer, fill, never, onVirtualTime, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const FENCED = { fenced: true };
const withTransactions = (members) => ({
  ...FENCED,
  transactions: { ...fakeServer().adapter.transactions, ...members },
});

describe('under a pin', () => {
  it.each([true, false])(
    'the connection is reset at the end if a call was left in flight: %s',
    async (isLeft) => {
      const { pool, server } = setUp({}, FENCED);
      const pin = await pool.pin();
      const lease = await pool.checkout();
      watch(lease.connection.query('slow', isLeft && never()));
      await advance();
      lease.release();
      await pin.release();
      await advance();
      expect(server.calls.reset).toBe(isLeft ? 1 : 0);
    },
  );

  it('no later test runs if an inner pin could not be rolled back', async () => {
    const failure = new Error('The savepoint is gone.');
    const { pool } = setUp({}, withTransactions({ rollbackToSavepoint: () => Promise.reject(failure) }));
    await pool.pin();
    await (await pool.pin()).release();
    await expect(pool.checkout()).rejects.toMatchObject({ cause: failure });
  });

  it("an inner pin is rolled back only after a transaction's statement that is under way", async () => {
    const answer = deferred();
    const releaseSavepoint = (db) => db.query('release', answer.promise);
    const { pool, server } = setUp({}, withTransactions({ releaseSavepoint }));
    await pool.pin();
    const inner = await pool.pin();
    watch(pool.transaction(() => {}));
    await advance();
    const released = watch(inner.release());
    await advance();
    const { log } = server.opened[0];
    expect(log.at(-1)).toBe('release');
    answer.resolve();
    await advance();
    expect([released.state, log.at(-1)]).toEqual(['resolved', expect.stringMatching(/^rollback to .*pin/)]);
  });
});

describe('a transaction', () => {
  it("that was partly committed has its function's error as the cause", async () => {
    const rollback = () => Promise.reject(new TransactionPartlyCommittedError('A part stands.'));
    const failure = new Error('The function gives up.');
    const { pool } = setUp({}, withTransactions({ rollback }));
    await expect(pool.transaction(() => Promise.reject(failure))).rejects.toMatchObject({
      name: 'TransactionPartlyCommittedError',
      cause: failure,
    });
  });

  it('whose outcome is unknown is not its own cause', async () => {
    const doubt = new TransactionOutcomeUnknownError('No answer came.');
    const { pool } = setUp({}, withTransactions({ commit: () => Promise.reject(doubt) }));
    await expect(pool.transaction(() => {})).rejects.toBe(doubt);
    expect(doubt.cause).toBeUndefined();
  });

  it("that rolled back has its late work refused on the owner's sticky connection too", async () => {
    const { pool, server } = setUp({}, FENCED);
    const sticky = deferred();
    await runAsOwner(async () => {
      let late;
      const work = () => {
        late = sticky.promise.then((db) => db.query('late write'));
        throw new Error('The function gives up.');
      };
      await expect(pool.transaction(work)).rejects.toThrow('gives up');
      sticky.resolve(await pool.connection());
      await expect(late).rejects.toBeInstanceOf(TransactionRolledBackError);
    });
    expect(server.opened.flatMap(({ log }) => log)).toEqual(['begin', 'rollback']);
  });

  it("runs a late hook outside itself, and still inside another pool's block", async () => {
    const [{ pool }, { pool: other }] = [setUp(), setUp()];
    const [over, hook] = [deferred(), vi.fn(() => other.hasActiveConnection())];
    await other.withConnection(async () => {
      let late;
      const work = () => {
        late = over.promise.then(() => pool.afterRollback(hook));
        throw new Error('The function gives up.');
      };
      await pool.transaction(work).catch(over.resolve);
      await late;
    });
    expect(hook).toHaveReturnedWith(true);
  });

  it('does not pause for a retry once its signal has aborted', async () => {
    using random = vi.spyOn(Math, 'random');
    random.mockReturnValue(0.9);
    const { pool } = setUp({}, withTransactions({ isConflict: () => true }));
    const controller = new AbortController();
    const work = () => (controller.abort(), Promise.reject(new Error('A conflict.')));
    const caller = watch(pool.transaction(work, { retries: 1, signal: controller.signal }));
    await advance();
    expect(caller.error).toBe(controller.signal.reason);
  });
});

describe('a timeout', () => {
  it.each([
    [0, 'second-connection'],
    [3000, 'long-leases'],
  ])('blames holders with no owner by their waiters, who came %i ms after them', async (gapMs, cause) => {
    const { pool } = setUp({ size: 2, checkoutTimeoutMs: 1000 });
    await advance(10_000);
    const held = await Promise.all([pool.checkout(), pool.checkout()]);
    await advance(gapMs);
    const [waiter] = held.map(() => watch(pool.checkout()));
    await advance(1000);
    expect(waiter.error.details.likelyCause).toBe(cause);
  });

  it("has checkouts take deep stacks, and leaves the process's own limit as it was", async () => {
    const { pool } = setUp({ size: 1, checkoutTimeoutMs: 0 });
    const { stackTraceLimit } = Error;
    const first = await pool.checkout();
    await expect(pool.checkout()).rejects.toThrow('timeout');
    first.release();
    const nested = (depth) => (depth === 0 ? pool.checkout() : nested(depth - 1));
    await nested(30);
    expect([pool.connections()[0].stack.match(/at nested/g).length, Error.stackTraceLimit]).toEqual([
      31,
      stackTraceLimit,
    ]);
  });
});

describe('a connection', () => {
  it.each([
    [{ requiresReloading: () => false }, []],
    [{}, [1]],
  ])(
    'that is being opened is cleared with the reloadable ones, if there can be such',
    async (members, open) => {
      const { pool, server } = setUp({ minSize: 1, reapingFrequencyMs: 0 }, members);
      const connect = deferred();
      server.on.connect = () => connect.promise;
      watch(pool.prepopulate());
      watch(pool.ready());
      await advance();
      const cleared = watch(pool.clearReloadableConnections());
      connect.resolve();
      await advance();
      expect([cleared.state, server.open.filter((id) => id === 1)]).toEqual(['resolved', open]);
    },
  );

  it('that is away for a ping is still the first to be flushed, if it has been idle longest', async () => {
    const { pool, server } = setUp({ minSize: 1, keepaliveMs: 1000, jitter: 0, reapingFrequencyMs: 0 });
    const [first, second] = await Promise.all([pool.checkout(), pool.checkout()]);
    first.release();
    await advance(900);
    second.release();
    await advance(200);
    server.on.ping = never;
    watch(pool.keepAlive());
    watch(pool.flush(0));
    await advance();
    expect(server.open).toEqual([2]);
  });

  it('keeps the first reason for which it was closed, and the first failure', async () => {
    const { pool, server, events } = setUp();
    await fill(pool, 2);
    const [first, second] = [new Error('First.'), new Error('Second.')];
    server.on.disconnect = ({ link }) => link.broken(second);
    server.opened[0].link.broken(first);
    await pool.flushAll();
    await advance();
    expect(events.close).toEqual([
      { id: 1, reason: 'broken', error: first },
      { id: 2, reason: 'flushed', error: undefined },
    ]);
  });
});

describe('for integrations', () => {
  it('a pool is named by its whole key, unless that is the usual one', () => {
    const names = [{}, { role: 'reading' }, { shard: 'eu' }].map((key) => watchOf(setUp(key).pool).name);
    expect(names).toEqual(['primary', 'primary/reading/default', 'primary/writing/eu']);
  });

  it("a timer rings on the pool's clock", async () => {
    const ring = vi.fn();
    watchOf(setUp().pool).setTimer(ring, 100);
    await advance(99);
    expect(ring).not.toHaveBeenCalled();
    await advance(1);
    expect(ring).toHaveBeenCalledOnce();
  });

  it('only the willing waiters at the head of the queue are taken along, and no more than was asked', async () => {
    const { pool } = setUp({ size: 1 });
    const sharing = sharingOf(pool);
    await pool.checkout();
    const waiters = [true, true, true, false, true].map((isWilling) => watch(sharing.checkout(isWilling)));
    expect([2, 9].map((most) => sharing.nextInLine(most))).toEqual([2, 3]);
    const answer = {};
    sharing.answer(2, answer);
    await advance();
    expect(waiters.map(({ value }) => value === answer)).toEqual([true, true, false, false, false]);
    expect(pool.stat().waiting).toBe(3);
  });
});
