// The transaction behind the drop-ins' pool.transaction, on the simulated database.
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { LeaseEndedError, runAsOwner, TransactionRolledBackError, UsageError } from '../../src/index.js';
import {
  borrow,
  connectionOf,
  isGuest,
  isInPlainTransaction,
  isJoined,
  isLeftOpenByGuest,
  joinedTransaction,
} from '../../src/pool/for-integrations.js';
import { advance, never, sleep, watch } from '../support/fake-server.js';
import { fail, GIVES_UP, onSimulatedDatabase } from './simulated.js';

const setUp = onSimulatedDatabase();
let warnings: string[];
beforeEach(() => {
  warnings = [];
  vi.spyOn(process, 'emitWarning').mockImplementation((_, { code }) => void warnings.push(code));
});
afterEach(() => void vi.restoreAllMocks());

describe.each([false, true])('pinned: %s', (pinned) => {
  async function start(options?: object) {
    const made = setUp(options);
    if (pinned) await made.finish(made.pool.pin());
    const rows = async () => (pinned ? (await made.finish(made.read())).value : made.database.committed);
    return { ...made, rows, run: (work, how?) => made.finish(joinedTransaction(made.pool, work, how)) };
  }

  it('borrowers share one connection, and their writes stand or fall together', async () => {
    const { run, write, rows } = await start();
    expect(await run(() => Promise.all([write(1), write(2)]).then(() => 'done'))).toMatchObject({
      value: 'done',
    });
    expect((await run(() => Promise.all([write(3), write(4)]).then(fail))).error).toBe(GIVES_UP);
    expect(await rows()).toEqual([1, 2]);
  });

  it('a failed statement fails the transaction, though it was caught', async () => {
    const { run, write, query, rows } = await start();
    const { error } = await run(async () => (await write(1), query('NONSENSE').catch(() => {})));
    expect(error).toBeInstanceOf(TransactionRolledBackError);
    expect(await rows()).toEqual([]);
  });

  it('late work is refused after a rollback, and stands alone after a commit', async () => {
    const { run, write, rows } = await start();
    const late = [];
    await run(() => (late.push(watch(sleep(50).then(() => write(1)))), fail()));
    await run(() => void late.push(watch(sleep(50).then(() => write(2)))));
    await advance(100);
    expect(late[0].error).toBeInstanceOf(TransactionRolledBackError);
    expect(await rows()).toEqual([2]);
  });

  it("libraries' transactions take turns, however long their line, and each keeps its own outcome", async () => {
    const { run, library, rows } = await start({ checkoutTimeoutMs: 100 });
    const numbers = Array.from({ length: 30 }, (_, index) => index);
    const each = (row) =>
      library(async (db) => {
        await db.query(`INSERT ${row}`);
        await sleep(200);
        if (row % 3 === 0) fail();
      });
    expect((await run(() => Promise.allSettled(numbers.map(each)))).state).toBe('resolved');
    expect(await rows()).toEqual(numbers.filter((row) => row % 3 > 0));
    expect(warnings).toEqual([]);
  });

  it("a write beside a library's transaction outlives its rollback", async () => {
    const { run, library, write, rows } = await start();
    const undone = () => library(async (db) => (await db.query('INSERT 1'), await sleep(2900), fail()));
    await run(() => Promise.allSettled([undone(), sleep(10).then(() => write(2))]));
    expect(await rows()).toEqual([2]);
  });

  it("a read beside a library's transaction is not failed by it", async () => {
    const { run, library, read } = await start();
    let beside;
    await run(() => library((db) => ((beside = read()), db.query('NONSENSE'))).catch(() => beside));
    expect(await beside).toEqual([]);
  });

  it("a read that a library's transaction awaits is let in soon, and does not bind it", async () => {
    const { pool, library, read, write, rows } = await start();
    const work = () => library(() => read().then(fail)).catch(() => write(1));
    const outcome = watch(joinedTransaction(pool, work));
    await advance(100);
    expect([outcome.state, await rows(), warnings]).toEqual(['resolved', [1], []]);
  });

  const awaited = {
    'a write': ({ write }) => write(2),
    "another library's transaction": ({ library }) => library((db) => db.query('INSERT 2')),
    'a nested transaction': ({ pool, write }) => joinedTransaction(pool, () => write(2)),
    'a proxy call': ({ pool }) => pool.proxy().query('INSERT 2'),
  };
  describe.each(Object.entries(awaited))("%s that a library's transaction awaits", (_, act) => {
    it('is let in, with a warning', async () => {
      const made = await start({ checkoutTimeoutMs: Infinity });
      await made.run(() => made.library(async (db) => (await act(made), db.query('INSERT 3'))));
      expect([await made.rows(), warnings]).toEqual([[2, 3], ['LEASEHOLD_HELD_UP']]);
    });

    const endings = {
      'rolls back': (_, lease, then) => then().then(() => lease.connection.query('ROLLBACK')),
      'is left open': (_, lease, then) => then().then(() => lease.release()),
      'fails and commits': async (db, _, then) => {
        await then();
        await db.query('NONSENSE').catch(() => db.query('COMMIT'));
      },
      'goes back to a savepoint': async (db, _, then) => {
        await db.query('SAVEPOINT own');
        await then();
        await db.query('ROLLBACK TO own');
        await db.query('COMMIT');
      },
    };
    it.each(Object.entries(endings))('is not lost in silence if that %s', async (_, end) => {
      const made = await start();
      const { error } = await made.run(async () => {
        await made.write(1);
        using lease = await borrow(made.pool);
        await lease.connection.query('BEGIN');
        await end(lease.connection, lease, () => act(made));
      });
      expect(error).toBeInstanceOf(TransactionRolledBackError);
      expect(await made.rows()).toEqual([]);
    });
  });

  it('a nested call is a savepoint, and a write beside it outlives its rollback', async () => {
    const { pool, run, write, rows } = await start();
    const inner = () => joinedTransaction(pool, async () => (await write(1), await sleep(20), fail()));
    await run(() => Promise.allSettled([inner(), sleep(10).then(() => write(2))]));
    expect(await rows()).toEqual([2]);
  });

  it('work from around a nested call that this awaits is let in, and is not lost in silence', async () => {
    const { pool, run, write, read, library, rows } = await start({ checkoutTimeoutMs: Infinity });
    const awaiting = (send, end = () => {}) =>
      run(() => {
        const outer = sleep(10).then(send);
        return joinedTransaction(pool, () => outer.then(end)).catch((error) => error);
      });
    const before = Date.now();
    expect((await awaiting(read, fail)).value).toBe(GIVES_UP);
    expect(Date.now() - before).toBeLessThan(100);
    expect((await awaiting(() => write(1))).state).toBe('resolved');
    expect((await awaiting(() => write(2), fail)).error).toBeInstanceOf(TransactionRolledBackError);
    expect((await awaiting(() => library(() => {}))).value).toBeInstanceOf(UsageError);
    expect([await rows(), warnings]).toEqual([[1], ['LEASEHOLD_HELD_UP']]);
  });

  it("a client's own savepoint undoes its own writes, and another's only with the whole", async () => {
    const { pool, run, write, read, rows } = await start();
    const undoing = (row, meanwhile) => async () => {
      using lease = await borrow(pool);
      await write(row);
      await lease.connection.query('SAVEPOINT own');
      await lease.connection.query('INSERT 9');
      await meanwhile();
      await lease.connection.query('ROLLBACK TO own');
    };
    expect((await run(undoing(1, read))).state).toBe('resolved');
    expect((await run(undoing(2, () => write(3)))).error.message).toMatch(/undid another borrower's write/);
    expect(await rows()).toEqual([1]);
  });

  it('work that is not awaited is finished first, and a client that is kept is taken back', async () => {
    const { pool, run, library, rows } = await start();
    const { value: kept } = await run(async () => {
      void library(async (db) => (await db.query('INSERT 1'), await sleep(60), db.query('INSERT 2')));
      const lease = await borrow(pool);
      return { lease, db: lease.connection };
    });
    await expect(kept.db.query('INSERT 3')).rejects.toBeInstanceOf(LeaseEndedError);
    kept.lease.release();
    expect(await rows()).toEqual([1, 2]);
  });

  it("a library's transaction that is never ended, or a ROLLBACK with no BEGIN, fails the whole", async () => {
    const { run, library, write, query, rows } = await start();
    const unfinished = await run(async () => void (await write(1), library(never)));
    expect(unfinished.error.message).toMatch(/had no COMMIT/);
    const stray = await run(async () => (await write(2), await query('ROLLBACK'), write(3)));
    expect(stray.error.message).toMatch(/ROLLBACK with no BEGIN/);
    await run(() => library(async (db) => (await db.query('ROLLBACK'), fail())).catch(() => write(4)));
    expect(await rows()).toEqual([4]);
  });

  it('a BEGIN that a borrower leaves open is rolled back alone, and PREPARE TRANSACTION is refused', async () => {
    const { pool, run, write, query, rows } = await start();
    await run(async () => {
      const lease = await borrow(pool);
      const db = lease.connection;
      await db.query('BEGIN');
      await db.query('INSERT 1');
      lease.release();
      expect(isLeftOpenByGuest(db)).toBe(true);
      await expect(query('PREPARE TRANSACTION')).rejects.toBeInstanceOf(UsageError);
      await write(2);
    });
    expect(await rows()).toEqual([2]);
  });

  it('hooks run outside it, and one that fails unheard is a warning', async () => {
    const { pool, run, write, rows } = await start();
    await run(() => (pool.afterCommit(fail), pool.afterCommit(() => write(2)), write(1)));
    await run(() => (pool.afterRollback(() => write(3)), fail()));
    expect([await rows(), warnings]).toEqual([[1, 2, 3], ['LEASEHOLD_HOOK']]);
  });

  it('tells a joined transaction from a plain one', async () => {
    const { pool, run, finish } = await start();
    const ask = () => [isJoined(pool), isInPlainTransaction(pool)];
    expect(ask()).toEqual([false, false]);
    expect((await run(ask)).value).toEqual([true, false]);
    expect((await run(() => pool.transaction(ask))).value).toEqual([true, false]);
    expect((await run(() => runAsOwner(ask))).value).toEqual([false, false]);
    expect((await finish(pool.transaction(ask))).value).toEqual([false, true]);
  });
});

it('runs again after a conflict, and refuses the late work of the attempt before', async () => {
  const { pool, database, finish, write } = setUp();
  database.faults.push({ kind: 'conflict', at: 'COMMIT' });
  let attempts = 0;
  const work = () => {
    if (++attempts === 1) watch(sleep(12).then(() => write(9)));
    return sleep(attempts === 1 ? 0 : 50).then(() => write(attempts));
  };
  await finish(joinedTransaction(pool, work, { retries: 1 }));
  expect(database.committed).toEqual([2]);
});

it('a new owner and a checkout() stay outside', async () => {
  const { pool, database, finish, write } = setUp({ size: 2 });
  const work = async () => {
    await runAsOwner(() => write(1));
    using lease = await pool.checkout();
    await lease.connection.query('INSERT 2');
    using joined = await borrow(pool);
    expect([isGuest(lease), isGuest(joined), connectionOf(joined).id]).toEqual([false, true, 1]);
    await write(3).then(fail);
  };
  expect((await finish(joinedTransaction(pool, work))).error).toBe(GIVES_UP);
  expect(database.committed).toEqual([1, 2]);
});

it('guests are cut off with the lease of their transaction, before its connection is lent again', async () => {
  const { pool, database, finish, write } = setUp();
  const controller = new AbortController();
  let db;
  const work = async () => ((db = (await borrow(pool)).connection), controller.abort(), never());
  pool.on('leak', () => {});
  watch(runAsOwner(() => joinedTransaction(pool, work), { signal: controller.signal }));
  await advance(10);
  await finish(write(1));
  expect((await finish(db.query('INSERT 2'))).error).toMatchObject({ reason: 'owner-aborted' });
  expect(database.sent).toEqual([1]);
});

it('a guest that discards its lease has the connection closed after the commit', async () => {
  const { pool, database, finish, write } = setUp();
  await finish(joinedTransaction(pool, async () => (await (await borrow(pool)).discard(), write(1))));
  expect([database.committed, database.sessions[0].isOpen]).toEqual([[1], false]);
});

it('a borrowed lease has the name of its owner, and outlives it', async () => {
  const { pool, finish } = setUp();
  const { value: lease } = await finish(runAsOwner(() => borrow(pool), { name: 'GET /orders' }));
  expect(pool.connections()).toMatchObject([{ state: 'leased', owner: 'GET /orders' }]);
  lease.release();
});
