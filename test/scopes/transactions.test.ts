import { inspect } from 'node:util';
import { describe, expect, test } from 'vitest';
import { LeaseEndedError, runAsOwner, TransactionRolledBackError, UsageError } from '../../src/index.js';
import { advance, fakeServer, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const fail = () => Promise.reject(new Error('oops'));
const logOf = (server) => server.opened.map(({ log }) => log.join(', ').replaceAll('leasehold_', ''));
const driverWith = (members) => ({ transactions: { ...fakeServer().adapter.transactions, ...members } });

describe('transaction', () => {
  test('commits, rolls back on a throw, and nests as savepoints', async () => {
    const { pool, server } = setUp();
    const db = pool.proxy();
    const result = await pool.transaction(async () => {
      await pool.transaction(() => pool.transaction(() => db.query('kept')));
      await expect(pool.transaction(fail)).rejects.toThrow('oops');
      return 'result';
    });
    await expect(pool.transaction(fail)).rejects.toThrow('oops');
    expect([result, ...logOf(server)]).toEqual([
      'result',
      'begin, savepoint 1, savepoint 2, kept, release 2, release 1, savepoint 1, rollback to 1, commit, begin, rollback',
    ]);
  });

  test.each([
    ['commit', () => {}],
    ['rollback', fail],
  ])('waits for the blocks started in it before its %s', async (end, finish) => {
    const { pool, server } = setUp();
    const slow = () => pool.withConnection((connection) => sleep(10).then(() => connection.query('slow')));
    watch(pool.transaction(() => (watch(slow()), watch(slow()), finish())));
    await advance(20);
    expect(logOf(server)).toEqual([`begin, slow, slow, ${end}`]);
  });

  test('refuses the next step of a branch that outlives a throw, which would otherwise commit by itself', async () => {
    const { pool, server } = setUp();
    const db = pool.proxy();
    let branch, later;
    const work = () => {
      branch = watch(db.query('first', sleep(10)).then(() => db.query('second')));
      later = watch(sleep(50).then(() => db.query('afterwards')));
      return fail();
    };
    watch(pool.transaction(work));
    await advance(50);
    expect(branch.error).toMatchObject({ name: 'TransactionRolledBackError', cause: { message: 'oops' } });
    expect([later.state, ...logOf(server)]).toEqual(['rejected', 'begin, first, rollback']);
  });

  test('never resolves when the server rolled back, or the connection broke', async () => {
    const { pool } = setUp({}, driverWith({ commit: () => false }));
    await expect(pool.transaction(() => {})).rejects.toBeInstanceOf(TransactionRolledBackError);
    await expect(pool.transaction(({ link }) => link.broken(new Error('gone')))).rejects.toBeInstanceOf(
      LeaseEndedError,
    );
  });

  test('cannot be committed once a savepoint could not be undone', async () => {
    const { pool, server } = setUp({}, driverWith({ rollbackToSavepoint: fail }));
    await expect(pool.transaction(() => pool.transaction(fail).catch(() => {}))).rejects.toBeInstanceOf(
      LeaseEndedError,
    );
    expect([server.open, ...logOf(server)]).toEqual([[], 'begin, savepoint 1']);
  });

  test('passes its mode to the adapter, and a nested one cannot change it', async () => {
    const modes = [];
    const { pool } = setUp({}, driverWith({ begin: (_, mode) => modes.push(mode) }));
    await pool.transaction(
      async () => {
        await pool.transaction(() => {}, { isolation: 'repeatable read' });
        await expect(pool.transaction(() => {}, { readOnly: false })).rejects.toBeInstanceOf(UsageError);
      },
      { isolation: 'REPEATABLE_READ', readOnly: true },
    );
    expect(modes).toEqual([{ isolation: 'repeatable read', readOnly: true }]);
  });

  test('says so if the adapter has none', async () => {
    const { pool } = setUp({}, { transactions: undefined });
    await expect(pool.transaction(() => {})).rejects.toThrow(/adapter has no "transactions"/);
  });
});

describe('proxy', () => {
  test('makes each call a block of its own', async () => {
    const { pool } = setUp();
    const { query } = pool.proxy();
    expect(await Promise.all([query('a'), query('b')])).toEqual(['1:a', '2:b']);
    await expect(pool.proxy().id()).rejects.toThrow(/no method "id"/);
    expect(pool.stat().busy).toBe(0);
  });

  test('checks nothing out when it is awaited, logged or serialised', async () => {
    const { pool, server } = setUp();
    const db = await pool.proxy();
    expect([inspect(db), JSON.stringify(db), server.calls.connect]).toEqual(['{}', '{}', 0]);
  });
});

describe('pin', () => {
  test('has every borrower share one connection, uncleaned, in a transaction that its release rolls back', async () => {
    const { pool, server } = setUp({}, { fenced: true });
    {
      await using pin = await pool.pin();
      const [first, second] = [await pool.checkout(), await pool.checkout()];
      first.connection.dirty = true;
      first.release();
      await second.connection.query('lease');
      second.release();
      await runAsOwner(async () => (await pool.connection()).query('sticky'));
      await Promise.all(['a', 'b'].map((text) => pool.transaction((connection) => connection.query(text))));
      expect([server.calls.reset, typeof pin.release]).toEqual([0, 'function']);
    }
    expect(logOf(server)).toEqual([
      'begin, lease, sticky, savepoint 1, a, release 1, savepoint 1, b, release 1, rollback',
    ]);
    expect(pool.stat()).toMatchObject({ idle: 1, busy: 0 });
  });

  test('ends the leases that share it, and the promise holds again', async () => {
    const { pool } = setUp({}, { fenced: true });
    const pin = await pool.pin();
    const view = (await pool.checkout()).connection;
    await Promise.all([pin.release(), pin.release()]);
    await expect(view.query('late')).rejects.toThrow(/pin/);
    expect([(await pool.checkout()).connection.id, (await pool.checkout()).connection.id]).toEqual([1, 2]);
  });

  test('lets a new owner work inside a block', async () => {
    const { pool } = setUp({}, { transactions: undefined });
    await pool.pin();
    expect(await pool.withConnection(() => runAsOwner(() => pool.proxy().query('in')))).toBe('1:in');
  });

  test('refuses borrowers once its connection has broken, as their work would not be rolled back', async () => {
    const { pool, server } = setUp();
    const pin = await pool.pin();
    server.opened[0].link.broken(new Error('gone'));
    await expect(pool.checkout()).rejects.toThrow(/broke/);
    await pin.release();
    expect((await pool.checkout()).connection.id).toBe(2);
  });

  test('refuses a second pin, a removal and an unforced disconnect; close releases it', async () => {
    const { pool, server } = setUp();
    const [first, second] = await Promise.allSettled([pool.pin(), pool.pin()]);
    expect([first.status, second.reason.message]).toEqual([
      'fulfilled',
      expect.stringMatching(/pinned already/),
    ]);
    await expect(pool.disconnect()).rejects.toThrow(/is pinned/);
    expect(() => pool.remove(server.opened[0])).toThrow(/pinned/);
    await pool.close();
    expect([server.open, logOf(server)[0]]).toEqual([[], 'begin, rollback']);
  });
});
