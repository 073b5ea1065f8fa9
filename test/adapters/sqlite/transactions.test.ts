import { describe, expect, it } from 'vitest';
import { sqliteDrivers } from '../databases/sqlite.js';
import { failureOf, PARTLY_COMMITTED, poolOf, ROLLED_BACK, UNKNOWN, useDatabase } from '../support.js';

const MANY = 'with recursive n (i) as (values (1) union all select i + 1 from n where i < 500)';

describe.each(sqliteDrivers.filter(({ Database }) => Database))('transactions on $name', (kind) => {
  const { name, add } = kind;
  const server = useDatabase(kind);
  const halfRead = (db, sql) => {
    const iterator = db.prepare(sql).iterate();
    iterator.next();
    return iterator;
  };

  describe.each([
    ['a read', `${MANY} select * from n`, 0],
    ['a write', `${MANY} insert into items select i from n returning name`, 500],
  ])('with an iterator left open on %s', (_, sql, written) => {
    it('commit', async () => {
      await poolOf(server.adapter()).transaction(async (db) => (await add(db, 'a'), void halfRead(db, sql)));
      expect(server.stored()).toHaveLength(1 + written);
    });

    it("reject with their function's error", async () => {
      const work = async (db) => (await add(db, 'a'), halfRead(db, sql), Promise.reject(new Error('mine')));
      await expect(poolOf(server.adapter()).transaction(work)).rejects.toThrow('mine');
      expect(server.stored()).toEqual([]);
    });

    it('keep the outer one, whether the nested one throws or returns', async () => {
      const pool = poolOf(server.adapter());
      await pool.transaction(async (db) => {
        await add(db, 'outer');
        const throws = async (db) => (
          await add(db, 'no'),
          halfRead(db, sql),
          Promise.reject(new Error('mine'))
        );
        await expect(pool.transaction(throws)).rejects.toThrow('mine');
        await pool.transaction((db) => void halfRead(db, sql));
        await add(db, 'after');
      });
      expect(server.stored()).toHaveLength(2 + written);
      expect(server.stored().slice(-2)).toEqual(['after', 'outer']);
    });
  });

  it('give all the rows of an iterator that outlasts them, or else an error', async () => {
    const pool = poolOf(server.adapter());
    await pool.withConnection(async () => {
      const iterator = await pool.transaction((db) => halfRead(db, `${MANY} select * from n`));
      if (name === 'better-sqlite3') expect(() => iterator.next()).toThrow(/ended with its transaction/);
      else expect([...iterator]).toHaveLength(499);
    });
  });

  it('are not lost to a nested one that cannot begin while a row is being read', async () => {
    const pool = poolOf(server.adapter());
    await pool.transaction(async (db) => {
      await add(db, 'outer');
      const iterator = halfRead(db, `${MANY} select * from n`);
      await pool.transaction(() => {}).catch(() => {});
      expect([...iterator]).toHaveLength(499);
    });
    expect(server.stored()).toEqual(['outer']);
  });

  describe('with no view to make savepoints of what their function sends', () => {
    const failure = new Error('mine');
    const unconverted = () => {
      const adapter = server.adapter();
      return poolOf({ ...adapter, fenceRules: { ...adapter.fenceRules, transactionCall: undefined } });
    };
    const around =
      (...texts) =>
      async (db) => {
        await add(db, 'before');
        for (const text of texts) await failureOf(() => (db.exec(text), Promise.reject(failure)));
        await add(db, 'later');
        throw failure;
      };

    it.each([
      [['commit', 'begin'], PARTLY_COMMITTED, ['before']],
      [['commit; begin'], PARTLY_COMMITTED, ['before']],
      [['commit; begin; fail'], UNKNOWN, ['before']],
      [['commit; fail'], UNKNOWN, ['before']],
      [['fail; commit'], failure, []],
      [['rollback; begin; fail'], failure, []],
    ])('tell the truth after %j', async (texts, outcome, stored) => {
      await expect(unconverted().transaction(around(...texts))).rejects.toMatchObject(outcome);
      expect(server.stored()).toEqual(stored);
    });

    it('keep the work of a nested one that has committed by hand, and what follows', async () => {
      const pool = unconverted();
      await pool.transaction(async (db) => {
        await pool.transaction(async (tx) => (await add(tx, 'nested'), void tx.exec('commit')));
        await add(db, 'outer');
      });
      expect(server.stored()).toEqual(['nested', 'outer']);
    });
  });

  it('leave a session read-only that was so before, and take no write lock in it', async () => {
    const pool = poolOf(server.adapter(undefined, 'pragma query_only = 1'));
    await pool.transaction(() => server.outside.exec("insert into items values ('outside')"));
    await expect(pool.withConnection((db) => add(db, 'a'))).rejects.toThrow(/readonly/);
  });

  if (name !== 'node:sqlite') {
    it("give a trigger's own message from the driver's transaction function, and keep nothing", async () => {
      const onConnect = (db) =>
        db.exec(`create temp trigger strict before insert on items when new.name = 'bad'
          begin select raise(rollback, 'no bad items'); end`);
      const work = async (db) => {
        const insert = db.transaction((name) => db.prepare('insert into items values (?)').run(name));
        insert('before');
        expect(() => insert('bad')).toThrow('no bad items');
        insert('after');
      };
      await expect(poolOf(server.adapter(), { onConnect }).transaction(work)).rejects.toMatchObject(
        ROLLED_BACK,
      );
      expect(server.stored()).toEqual([]);
    });

    it("undo only the driver's transaction function that throws", async () => {
      await poolOf(server.adapter()).transaction((db) => {
        const insert = db.transaction((...names) =>
          names.forEach((each) => db.prepare('insert into items values (?)').run(each)),
        );
        expect(() => insert('twin', 'twin')).toThrow(/UNIQUE/);
        insert('kept');
      });
      expect(server.stored()).toEqual(['kept']);
    });

    it("keep nothing of the driver's transaction function after a ROLLBACK by hand", async () => {
      const work = (db) => (db.exec('rollback'), db.transaction(() => void add(db, 'after'))());
      expect(await failureOf(() => poolOf(server.adapter()).transaction(work))).toMatchObject(ROLLED_BACK);
      expect(server.stored()).toEqual([]);
    });
  }
});
