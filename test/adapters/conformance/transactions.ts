import { describe, expect, it } from 'vitest';
import { runAsOwner } from '../../../src/index.js';
import { borrow, failureOf, poolOf, ROLLED_BACK } from '../support.js';

const failure = new Error('The borrower gives up.');

export function transactions(kind, server) {
  const { add, read, idOf, loseTransaction } = kind;

  describe('transaction', () => {
    it('commits, gives the result, and leaves the connection clean', async () => {
      const pool = poolOf(server.adapter());
      const result = await pool.transaction(async (db) => {
        await add(db, 'a');
        expect(await server.stored()).toEqual([]);
        return 'done';
      });
      expect(result).toBe('done');
      expect(pool.connections().map(({ state }) => state)).toEqual(['idle']);
      expect(await server.stored()).toEqual(['a']);
    });

    it('rolls back when its function throws', async () => {
      const pool = poolOf(server.adapter());
      const work = async (db) => (await add(db, 'a'), Promise.reject(failure));
      await expect(pool.transaction(work)).rejects.toBe(failure);
      expect(await borrow(pool, read)).toEqual([]);
    });

    it('undoes only a nested transaction that throws', async () => {
      const pool = poolOf(server.adapter());
      await pool.transaction(async (db) => {
        await add(db, 'a');
        await failureOf(() => pool.transaction(async (inner) => (await add(inner, 'b'), add(inner, 'a'))));
        await pool.transaction((inner) => add(inner, 'c'));
      });
      await borrow(pool, (db) => add(db, 'd'));
      expect(await server.stored()).toEqual(['a', 'c', 'd']);
    });

    it('undoes a finished nested transaction when the outer one throws', async () => {
      const pool = poolOf(server.adapter());
      const work = async () => (await pool.transaction((db) => add(db, 'a')), Promise.reject(failure));
      await expect(pool.transaction(work)).rejects.toBe(failure);
      expect(await borrow(pool, read)).toEqual([]);
    });

    it('rejects when the server rolled back, and keeps nothing written before or after', async () => {
      const pool = poolOf(server.adapter());
      const work = async (db) => {
        await add(db, 'before');
        await loseTransaction(db);
        await add(db, 'after').catch(() => {});
      };
      await expect(pool.transaction(work)).rejects.toMatchObject(ROLLED_BACK);
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('rejects a nested transaction whose work the server lost', async () => {
      const pool = poolOf(server.adapter());
      let nested;
      const work = async () => {
        nested = await failureOf(() =>
          pool.transaction(async (db) => (await add(db, 'a'), loseTransaction(db))),
        );
        throw failure;
      };
      await expect(pool.transaction(work)).rejects.toBe(failure);
      expect(nested).toMatchObject(ROLLED_BACK);
      expect(await server.stored()).toEqual([]);
    });

    it('rejects when its function rolled back by a command of its own', async () => {
      const pool = poolOf(server.adapter());
      const work = async (db) => (await add(db, 'a'), kind.rollBack(db));
      await expect(pool.transaction(work)).rejects.toMatchObject(ROLLED_BACK);
      await pool.transaction((db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('refuses to run in a transaction begun by hand, and commits none of that one', async () => {
      const pool = poolOf(server.adapter());
      await pool.withConnection(async (db) => {
        await kind.begin(db);
        await add(db, 'undone');
        await expect(pool.transaction(read)).rejects.toThrow('begun by hand');
        await Promise.all([kind.rollBack(db), pool.transaction((inner) => add(inner, 'kept'))]);
        await expect(Promise.all([kind.begin(db), pool.transaction(read)])).rejects.toThrow('begun by hand');
      });
      expect(await server.stored()).toEqual(['kept']);
    });

    it('refuses writes when read-only, and keeps the connection writable for the next', async () => {
      const pool = poolOf(server.adapter());
      const id = await borrow(pool, idOf);
      await expect(pool.transaction((db) => add(db, 'a'), { readOnly: true })).rejects.toThrow(/read.?only/i);
      expect(await pool.transaction(read, { readOnly: true })).toEqual([]);
      await borrow(pool, (db) => add(db, 'next'));
      expect(await borrow(pool, idOf)).toBe(id);
    });

    it.each(['read uncommitted', 'read committed', 'repeatable read', 'serializable'])(
      'commits at the isolation level %s',
      async (isolation) => {
        const pool = poolOf(server.adapter());
        await pool.transaction((db) => add(db, 'a'), { isolation });
        expect(pool.connections().map(({ state }) => state)).toEqual(['idle']);
        expect(await server.stored()).toEqual(['a']);
      },
    );

    it('keeps many transactions at once apart', async () => {
      const pool = poolOf(server.adapter(), { size: 4 });
      const names = Array.from({ length: 20 }, (_, index) => `item ${index + 10}`);
      const work = (name, index) =>
        pool.transaction(async (db) => {
          await add(db, name);
          await new Promise(setImmediate);
          if (index % 2) throw failure;
        });
      const outcomes = await Promise.allSettled(names.map(work));
      expect(outcomes.map(({ reason }) => reason)).toEqual(
        names.map((_, i) => (i % 2 ? failure : undefined)),
      );
      expect(await server.stored()).toEqual(names.filter((_, index) => index % 2 === 0));
    });

    const sqlThrough = (proxy) => (text) => proxy[kind.sqlMethod ?? 'query'](text);

    it('is refused if a lone call through the proxy begins it', async () => {
      const pool = poolOf(server.adapter());
      await expect(sqlThrough(pool.proxy())('BEGIN')).rejects.toThrow(
        /left a transaction open.*transaction\(\)/,
      );
      await kind.addThroughProxy(pool.proxy(), 'a');
      expect(await server.stored()).toEqual(['a']);
    });

    it.each([
      ['in a block', (pool, work) => pool.withConnection(work)],
      ['on a sticky connection', (pool, work) => runAsOwner(() => pool.connection().then(work))],
    ])('may be begun through the proxy %s', async (_, within) => {
      const pool = poolOf(server.adapter(), { size: 2 });
      const sql = sqlThrough(pool.proxy());
      await within(pool, async () => {
        for (const ending of ['ROLLBACK', 'COMMIT']) {
          await sql('BEGIN');
          await kind.addThroughProxy(pool.proxy(), ending);
          await sql(ending);
        }
      });
      expect(await server.stored()).toEqual(['COMMIT']);
    });

    it('that a pin holds open is no reason to refuse a call through the proxy', async () => {
      const pool = poolOf(server.adapter());
      const pin = await pool.pin();
      await kind.addThroughProxy(pool.proxy(), 'a');
      expect(await borrow(pool, read)).toEqual(['a']);
      await pin.release();
    });

    it('is joined by a call through the proxy', async () => {
      const pool = poolOf(server.adapter(), { size: 2 });
      const work = async (db) => {
        await kind.addThroughProxy(pool.proxy(), 'a');
        expect(await read(db)).toEqual(['a']);
        throw failure;
      };
      await expect(pool.transaction(work)).rejects.toBe(failure);
      expect(await server.stored()).toEqual([]);
    });

    it('is a savepoint under a pin, whose release undoes everything', async () => {
      const pool = poolOf(server.adapter(), { size: 3 });
      const pin = await pool.pin();
      await borrow(pool, (db) => add(db, 'a'));
      await pool.transaction((db) => add(db, 'b'));
      await failureOf(() => pool.transaction(async (db) => (await add(db, 'c'), add(db, 'a'))));
      expect(await pool.withConnection(read)).toEqual(['a', 'b']);
      await pin.release();
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });
  });
}
