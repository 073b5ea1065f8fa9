import { describe, expect, test } from 'vitest';
import { runAsOwner } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { deferred } from '../../support/fake-server.js';
import { fail, INSERT, notes, outcomeOf, poolOn, server, useNotes, write } from './setup.js';

useNotes();
const ROLLED_BACK = 'TransactionRolledBackError';
const poolOf = (size, config?) => poolOn(pgAdapter(server.url), { size, ...config });

/** Places in which a connection outlives a transaction that runs on it. */
const AROUND = {
  'an enclosing block': (pool, work) => pool.withConnection(work),
  'a sticky connection': (pool, work) => runAsOwner(() => pool.connection().then(work)),
  'an enclosing transaction': (pool, work) => pool.transaction(work),
};
const ANYWHERE = { nothing: (_, work) => work(), ...AROUND };

describe('a transaction that rejects leaves none of its writes', () => {
  test.each(Object.keys(ANYWHERE))(
    'of a branch that writes during the rollback, within %s',
    async (place) => {
      const pool = poolOf(2);
      await ANYWHERE[place](pool, async () => {
        let branch;
        const slowly = (db) => db.query('select 1').then(() => write(db, 'half'));
        const work = (db) => Promise.all([fail(), (branch = slowly(db))]);
        await expect(pool.transaction(work)).rejects.toThrow('oops');
        expect(await outcomeOf(branch)).toBe(ROLLED_BACK);
      });
      expect(await notes()).toEqual([]);
    },
  );

  const LATE = {
    'its own connection': (_, db) => write(db, 'late'),
    'proxy()': (pool) => write(pool.proxy(), 'late'),
    'a block': (pool) => pool.withConnection((db) => write(db, 'late')),
    'a transaction': (pool) => pool.transaction((db) => write(db, 'late')),
    'connection()': (pool) => pool.connection().then((db) => write(db, 'late')),
  };
  describe.each(Object.keys(ANYWHERE))('within %s', (place) => {
    test.each(Object.keys(LATE))('of a branch that writes through %s after the rollback', async (way) => {
      const pool = poolOf(2);
      const away = deferred();
      await ANYWHERE[place](pool, async () => {
        let branch;
        const work = (db) => Promise.all([fail(), (branch = away.promise.then(() => LATE[way](pool, db)))]);
        await expect(pool.transaction(work)).rejects.toThrow('oops');
        away.resolve();
        await expect(branch).rejects.toThrow(/runAsOwner\(\).*checkout\(\)/);
      });
      expect(await notes()).toEqual([]);
    });
  });

  test('of a slower chain, once its owner is aborted', async () => {
    const pool = poolOf(2).on('leak', () => {});
    const db = pool.proxy();
    const [controller, away] = [new AbortController(), deferred()];
    let slow;
    const quick = () => write(db, 'quick 1').then(() => (controller.abort(), write(db, 'quick 2')));
    const work = () => {
      slow = write(db, 'slow 1')
        .then(() => away.promise)
        .then(() => write(db, 'slow 2'));
      return Promise.all([slow, quick()]);
    };
    const transaction = runAsOwner(() => pool.transaction(work), { signal: controller.signal });
    expect(await outcomeOf(transaction)).toBe('LeaseEndedError');
    away.resolve();
    expect([await outcomeOf(slow), await notes()]).toEqual([ROLLED_BACK, []]);
  });

  test('and connection() gives nothing during the rollback', async () => {
    const pool = poolOf(2);
    await runAsOwner(async () => {
      let branch;
      const work = (db) =>
        Promise.all([fail(), (branch = db.query('select 1').then(() => pool.connection()))]);
      await outcomeOf(pool.transaction(work));
      expect(await outcomeOf(branch)).toBe(ROLLED_BACK);
    });
  });

  test('of a write that was queued behind a COMMIT that fails', async () => {
    const pool = poolOf(1);
    await pool.withConnection(async () => {
      let branch;
      const work = async (db) => {
        await write(db, 'twice');
        branch = write(db, 'twice').then(() => write(db, 'behind'));
      };
      await expect(pool.transaction(work)).rejects.toMatchObject({ code: '23505' });
      expect(await outcomeOf(branch)).toBe(ROLLED_BACK);
    });
    expect(await notes()).toEqual([]);
  });

  test('while work that is meant to outlive it does', async () => {
    const pool = poolOf(3);
    const away = deferred();
    let branches;
    const onCheckout = async () => {
      await using lease = await pool.checkout();
      await write(lease.connection, 'checkout');
    };
    const work = () => {
      const asOwner = () => runAsOwner(() => write(pool.proxy(), 'owner'));
      branches = Promise.all([away.promise.then(asOwner), away.promise.then(onCheckout)]);
      return fail();
    };
    await outcomeOf(pool.transaction(work));
    away.resolve();
    await branches;
    expect(await notes()).toEqual(['checkout', 'owner']);
  });
});

describe.each(Object.keys(AROUND))('a write from outside an open transaction, through %s,', (place) => {
  const WRITES = {
    promise: (db) => write(db, 'outside'),
    callback: (db) =>
      new Promise((resolve, reject) =>
        db.query(INSERT, ['outside'], (error) => (error ? reject(error) : resolve())),
      ),
  };

  test.each(Object.keys(WRITES))('with a %s, waits for it and outlives its rollback', async (manner) => {
    const pool = poolOf(1);
    await AROUND[place](pool, async (outer) => {
      const [isOpen, mayEnd] = [deferred(), deferred()];
      const work = async (db) => {
        await write(db, 'inside');
        isOpen.resolve();
        await mayEnd.promise;
        await db.query('select 1').then(fail);
      };
      const transaction = outcomeOf(pool.transaction(work));
      await isOpen.promise;
      const outside = WRITES[manner](outer);
      mayEnd.resolve();
      await Promise.all([transaction, outside]);
    });
    expect(await notes()).toEqual(['outside']);
  });

  test('is not one that its function makes through that same connection', async () => {
    const pool = poolOf(1);
    await AROUND[place](pool, async (outer) => {
      await pool.transaction(() => write(outer, 'kept'));
      await outcomeOf(pool.transaction(() => write(outer, 'undone').then(fail)));
    });
    expect(await notes()).toEqual(['kept']);
  });
});

test('after a commit, late work goes on: in the transaction around it, or by itself', async () => {
  const pool = poolOf(1);
  const away = [deferred(), deferred(), deferred()];
  const leave = (index, text) =>
    pool.transaction(() => [away[index].promise.then(() => write(pool.proxy(), text))]);
  const finish = async (index, text) => {
    const [late] = await leave(index, text);
    away[index].resolve();
    await late;
  };
  await finish(0, 'by itself');
  await pool.transaction(() => finish(1, 'with its parent'));
  await outcomeOf(pool.transaction(() => finish(2, 'undone').then(fail)));
  expect(await notes()).toEqual(['by itself', 'with its parent']);
});

test('a transaction whose connection dies at COMMIT says that it cannot know', async () => {
  await server.query(`create table fatal (id int);
    create function die() returns trigger language plpgsql as
      $$ begin perform pg_terminate_backend(pg_backend_pid()); return null; end $$;
    create constraint trigger die after insert on fatal initially deferred for each row execute function die()`);
  const transaction = poolOf(1).transaction((db) => db.query('insert into fatal values (1)'));
  await expect(transaction).rejects.toMatchObject({
    name: 'TransactionOutcomeUnknownError',
    cause: expect.any(Error),
  });
});
