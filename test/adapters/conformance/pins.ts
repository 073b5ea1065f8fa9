import { describe, expect, test } from 'vitest';
import { borrow, ENDED, failureOf, poolOf, ROLLED_BACK } from '../support.js';

const fail = () => Promise.reject(new Error('changed its mind'));

/** What holds of pins and of borrowers' transactions on every SQL database. `run` sends a text. */
export function pinsAndBorrowers(database, server, run) {
  const { add, read } = database;
  const rows = (pool) => borrow(pool, read);

  async function byHand(db, name, end) {
    await run(db, 'begin');
    await add(db, name);
    await run(db, end);
  }

  async function pinned(config?) {
    const pool = poolOf(server.adapter(), config);
    return { pool, pin: await pool.pin() };
  }

  describe("a borrower's transaction under a pin", () => {
    test('commits and rolls back its own part, and the pin takes all of it back', async () => {
      const { pool, pin } = await pinned();
      await borrow(pool, (db) => add(db, 'plain'));
      await borrow(pool, (db) => byHand(db, 'kept', '/* done */ COMMIT;'));
      await pool.withConnection((db) => byHand(db, 'undone', 'rollback'));
      expect(await rows(pool)).toEqual(['kept', 'plain']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    });

    test('may be one text, whose strings are left alone', async () => {
      const { pool, pin } = await pinned();
      await borrow(pool, async (db) => {
        await run(db, "begin; insert into items values ('; commit;'); commit; -- end");
        await run(db, "begin; insert into items values ('undone'); rollback");
        await failureOf(() => run(db, "begin; insert into items values ('half'); select nonsense; commit"));
        await run(db, 'rollback');
      });
      expect(await rows(pool)).toEqual(['; commit;']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    });

    test('keeps savepoints of its own, and a COMMIT or ROLLBACK with no BEGIN does nothing', async () => {
      const { pool, pin } = await pinned();
      await borrow(pool, async (db) => {
        await add(db, 'a');
        for (const sql of ['commit', 'rollback', 'begin', 'savepoint own']) await run(db, sql);
        await add(db, 'undone');
        await run(db, 'rollback to savepoint own');
        await add(db, 'b');
        for (const sql of ['commit', 'rollback']) await run(db, sql);
      });
      expect(await rows(pool)).toEqual(['a', 'b']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    });

    test('is rolled back if its borrower leaves it open', async () => {
      const { pool } = await pinned();
      await borrow(pool, async (db) => (await run(db, 'begin'), add(db, 'left')));
      await borrow(pool, (db) => add(db, 'plain'));
      await borrow(pool, (db) => byHand(db, 'next', 'commit'));
      expect(await rows(pool)).toEqual(['next', 'plain']);
    });

    test('is refused if a lone call of the proxy leaves it open, as it is with no pin', async () => {
      const { pool } = await pinned();
      const db = pool.proxy();
      await expect(run(db, "begin; insert into items values ('left')")).rejects.toThrow(
        'left a transaction open',
      );
      await run(db, "begin; insert into items values ('whole'); commit");
      await pool.withConnection(async () => {
        for (const sql of ['begin', "insert into items values ('undone')", 'rollback']) await run(db, sql);
      });
      expect(await rows(pool)).toEqual(['whole']);
    });

    test("holds up the pool's transactions, and not reads", async () => {
      const { pool } = await pinned();
      await borrow(pool, async (db) => {
        await run(db, 'begin');
        await add(db, 'undone');
        const beside = pool.transaction((own) => add(own, 'beside'));
        expect(await rows(pool)).toEqual(['undone']);
        await run(db, 'rollback');
        await beside;
      });
      expect(await rows(pool)).toEqual(['beside']);
    });

    test('that cannot get its turn fails, and says why', async () => {
      const { pool } = await pinned();
      pool.checkoutTimeoutMs = 20;
      await borrow(pool, async (db) => {
        await run(db, 'begin');
        const error = await failureOf(() => borrow(pool, (other) => run(other, 'begin')));
        expect(error.message).toMatch(/under a pin/i);
      });
    });
  });

  describe('a statement that fails under a pin, outside any transaction', () => {
    test('costs nothing else, and the pin still takes all back', async () => {
      const { pool, pin } = await pinned();
      await borrow(pool, (db) => add(db, 'a'));
      await failureOf(() => borrow(pool, (db) => add(db, 'a')));
      await pool.withConnection(async (db) => {
        await failureOf(() => run(db, 'nonsense'));
        await add(db, 'b');
      });
      await pool.transaction((db) => add(db, 'c'));
      expect(await rows(pool)).toEqual(['a', 'b', 'c']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    });

    test("does not fail another borrower's transaction", async () => {
      const { pool } = await pinned();
      const failBeside = () => failureOf(() => borrow(pool, (other) => run(other, 'select nonsense')));
      await pool.transaction(async (db) => (await add(db, 'a'), await failBeside(), add(db, 'b')));
      await borrow(pool, async (db) => {
        await run(db, 'begin');
        await add(db, 'c');
        await failBeside();
        await run(db, 'commit');
      });
      expect(await rows(pool)).toEqual(['a', 'b', 'c']);
    });

    test('leaves a savepoint that was set by hand', async () => {
      const { pool } = await pinned();
      await borrow(pool, async (db) => {
        await run(db, '/* mine */ savepoint own');
        await add(db, 'undone');
        await failureOf(() => add(db, 'undone'));
        await run(db, 'rollback to savepoint own');
        await add(db, 'a');
        await run(db, 'release savepoint own');
        await add(db, 'b');
      });
      expect(await rows(pool)).toEqual(['a', 'b']);
    });
  });

  describe("a borrower's transaction within transaction()", () => {
    test('commits nothing by itself', async () => {
      const pool = poolOf(server.adapter());
      const work = async (db) => (await byHand(db, 'a', 'commit'), await run(db, 'commit'), fail());
      await expect(pool.transaction(work)).rejects.toThrow('changed its mind');
      expect(await server.stored()).toEqual([]);
    });

    test('rolls back only its own part', async () => {
      await poolOf(server.adapter()).transaction(async (db) => {
        await add(db, 'a');
        await byHand(db, 'undone', 'rollback');
        await byHand(db, 'b', 'commit');
      });
      expect(await server.stored()).toEqual(['a', 'b']);
    });

    test.each([
      ['is left open', 'begin', false],
      ['is left open, under a pin', 'begin', true],
      ['is a ROLLBACK alone', 'rollback', false],
      ['is a ROLLBACK alone, under a pin', 'rollback', true],
    ])('fails the whole if it %s', async (_, sql, isPinned) => {
      const pool = poolOf(server.adapter());
      if (isPinned) await pool.pin();
      await borrow(pool, (db) => add(db, 'earlier'));
      const work = async (db) => (await add(db, 'a'), await run(db, sql), add(db, 'b'));
      await expect(pool.transaction(work)).rejects.toMatchObject(ROLLED_BACK);
      expect(await rows(pool)).toEqual(['earlier']);
    });
  });

  describe('a pin within a pin', () => {
    test('rolls back only its part, and ends only the leases taken since', async () => {
      const { pool, pin } = await pinned();
      const older = (await pool.checkout()).connection;
      await add(older, 'outer');
      const inner = await pool.pin();
      const newer = (await pool.checkout()).connection;
      await add(newer, 'inner');
      await pool.transaction((db) => add(db, 'inner too'));
      await inner.release();
      expect(await failureOf(() => add(newer, 'late'))).toMatchObject(ENDED);
      expect(await read(older)).toEqual(['outer']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    });

    test('may be released out of order, and twice', async () => {
      const { pool, pin } = await pinned();
      const [middle, inner] = await Promise.all([pool.pin(), pool.pin()]);
      await borrow(pool, (db) => add(db, 'undone'));
      await middle.release();
      await borrow(pool, (db) => add(db, 'outer'));
      await Promise.all([inner.release(), middle.release()]);
      expect(await rows(pool)).toEqual(['outer']);
      const last = await pool.pin();
      await Promise.all([pin.release(), last.release()]);
      expect([await rows(pool), await server.stored()]).toEqual([[], []]);
    });

    test('clears away what a test left running', async () => {
      const { pool } = await pinned();
      const older = (await pool.checkout()).connection;
      await add(older, 'outer');
      const first = await pool.pin();
      await run(older, 'begin');
      await failureOf(() => database.fail(older));
      await first.release();
      expect(await failureOf(() => add(older, 'late'))).toMatchObject(ENDED);

      const second = await pool.pin();
      let resume, stuck;
      await new Promise((started) => {
        stuck = pool.transaction(
          async (db) => (started(await add(db, 'stuck')), new Promise((go) => (resume = go))),
        );
      });
      await second.release();
      await pool.transaction(async (db) => {
        await add(db, 'next');
        resume();
        await expect(stuck).rejects.toMatchObject(ENDED);
      });
      expect(await rows(pool)).toEqual(['next', 'outer']);
    });

    test('is refused inside a transaction', async () => {
      const { pool } = await pinned();
      await expect(pool.transaction(() => pool.pin())).rejects.toThrow(/outside transaction\(\)/);
    });
  });

  test('under a pin readOnly refuses writes until its transaction ends, and isolation is accepted', async () => {
    const { pool } = await pinned();
    await borrow(pool, (db) => add(db, 'a'));
    const nested = () => pool.transaction((db) => add(db, 'no'));
    await expect(pool.transaction(nested, { readOnly: true })).rejects.toThrow(/read-only/);
    expect(await pool.transaction(read, { readOnly: true })).toEqual(['a']);
    await pool.transaction((db) => add(db, 'b'), { isolation: 'serializable' });
    expect(await rows(pool)).toEqual(['a', 'b']);
  });
}
