import { describe, expect, it } from 'vitest';
import { sqliteDrivers } from '../databases/sqlite.js';
import {
  borrow,
  failureOf,
  PARTLY_COMMITTED,
  poolOf,
  ROLLED_BACK,
  UNKNOWN,
  useDatabase,
} from '../support.js';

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
      [['commit'], PARTLY_COMMITTED, ['before']],
      [['commit; select 1; begin; fail'], UNKNOWN, ['before']],
      [['begin'], failure, []],
      [['commit; begin'], PARTLY_COMMITTED, ['before']],
      [['commit; begin; fail'], UNKNOWN, ['before']],
      [['commit; fail'], UNKNOWN, ['before']],
      [['fail; commit'], failure, []],
      [['rollback; begin; fail'], failure, []],
    ])('tell the truth after %j', async (texts, outcome, stored) => {
      await expect(unconverted().transaction(around(...texts))).rejects.toMatchObject(outcome);
      expect(server.stored()).toEqual(stored);
    });

    it.each([
      ['a ROLLBACK in a text that fails later', 'rollback; begin; fail'],
      ['a ROLLBACK', 'rollback'],
    ])('commit nothing after %s', async (_, text) => {
      const work = (db) => around(text)(db).catch(() => {});
      await expect(unconverted().transaction(work)).rejects.toMatchObject(ROLLED_BACK);
      expect(server.stored()).toEqual([]);
    });

    it('let a BEGIN follow a COMMIT by hand, and be committed after one that is refused', async () => {
      await unconverted().transaction(async (db) => {
        db.exec('commit');
        db.exec('begin');
        await add(db, 'a');
        expect(() => db.exec('begin')).toThrow(/within a transaction/);
        expect(() => db.exec('fail; commit')).toThrow(/syntax/);
      });
      expect(server.stored()).toEqual(['a']);
    });

    it('tell of a nested one that committed by hand and then failed, and undo the rest of it', async () => {
      const pool = unconverted();
      const undone = async (tx) => (await add(tx, 'undone'), Promise.reject(failure));
      const seen = [];
      const work = async (db) => {
        for (const nested of [around('commit'), undone])
          seen.push(await failureOf(() => pool.transaction(nested)), await kind.read(db));
      };
      await expect(pool.transaction(work)).rejects.toMatchObject(PARTLY_COMMITTED);
      expect(seen).toMatchObject([PARTLY_COMMITTED, ['before'], { message: 'mine' }, ['before']]);
      expect(server.stored()).toEqual(['before']);
    });

    it('tell of a nested one that committed by hand and then lost the rest', async () => {
      const pool = unconverted();
      let error;
      const nested = async (tx) => (await add(tx, 'a'), tx.exec('commit'), kind.loseTransaction(tx));
      await failureOf(() =>
        pool.transaction(async () => (error = await failureOf(() => pool.transaction(nested)))),
      );
      expect(error).toMatchObject(PARTLY_COMMITTED);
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

  describe('with a kept function that sends its own statements', () => {
    const sending = () =>
      poolOf(server.adapter(), {
        onConnect: (db) => void (db.send = (...texts) => texts.forEach((text) => db.exec(text))),
      });
    const insert = (item) => `insert into items values ('${item}')`;

    it('keep its savepoints, and undo only what it rolls back, at any depth', async () => {
      await sending().transaction((db) => {
        db.send('savepoint mine', insert('no'), 'rollback to mine', 'release mine');
        db.send('begin', insert('outer'), 'begin', insert('inner'), 'commit', 'rollback', insert('kept'));
      });
      expect(server.stored()).toEqual(['kept']);
    });

    it('refuse its whole transaction in one text, and drop no part of that in silence', async () => {
      const error = await failureOf(() =>
        sending().transaction((db) => db.send(`begin; ${insert('a')}; commit`)),
      );
      expect(error).toMatchObject({
        ...UNKNOWN,
        cause: { message: expect.stringMatching(/within a transaction/) },
      });
      expect(server.stored()).toEqual([]);
    });

    it('still undo its part after an earlier error has ended them', async () => {
      const work = async (db) => {
        kind.loseTransaction(db);
        db.send('begin', insert('no'), 'rollback');
        expect(await kind.read(db)).toEqual([]);
      };
      await expect(sending().transaction(work)).rejects.toMatchObject(ROLLED_BACK);
    });

    it('leave its BEGIN a real one outside them', async () => {
      await borrow(sending(), (db) => {
        db.send('begin immediate');
        expect(() => server.outside.exec(insert('outside'))).toThrow(/locked/);
        db.send('rollback');
      });
    });
  });

  it('give what the driver would for a BEGIN by hand, and pass on the error of its text', async () => {
    await poolOf(server.adapter()).transaction(async (db) => {
      expect(db.prepare('begin').run()).toEqual({ changes: 0, lastInsertRowid: 0 });
      await add(db, 'undone');
      expect(db.exec('rollback')).toBe(name === 'better-sqlite3' ? db : undefined);
      expect(() => db.exec(`begin; insert into items values ('undone'); fail`)).toThrow(/syntax/);
      db.exec('rollback');
      await add(db, 'kept');
    });
    expect(server.stored()).toEqual(['kept']);
  });

  it('have one open again at once after an error has ended them', async () => {
    const work = (db) => {
      kind.loseTransaction(db);
      expect(db.inTransaction ?? db.isTransaction ?? true).toBe(true);
    };
    await expect(poolOf(server.adapter()).transaction(work)).rejects.toMatchObject(ROLLED_BACK);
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
