import { once } from 'node:events';
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/mysql2';
import driver from 'mysql2';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { mariadb } from '../databases/mariadb.js';
import { borrow, failureOf, poolOf, useDatabase } from '../support.js';
import { hasServer } from '../../support/programs.js';
import { pinsAndBorrowers } from '../conformance/pins.js';
import { preventingWrites, READ_ONLY } from '../conformance/preventing-writes.js';

describe.runIf(hasServer('mariadbd'))('on MariaDB', () => {
  const server = useDatabase(mariadb);

  describe('preventing writes', () => {
    preventingWrites(mariadb, server);

    test('reads a quote as the session does', async () => {
      const text = String.raw`select "a\"; delete from items; -- "`;
      const verdictUnder = (mode) => {
        const onConnect = (db) => db.query('set sql_mode = ?', [mode]);
        const pool = poolOf(server.adapter(), { replica: true, onConnect });
        return borrow(pool, (db) =>
          db.query(text).then(
            () => 'sent',
            ({ name }) => name,
          ),
        );
      };
      const verdicts = await Promise.all(['', 'ANSI_QUOTES', 'NO_BACKSLASH_ESCAPES'].map(verdictUnder));
      expect(verdicts).toEqual(['sent', READ_ONLY.name, READ_ONLY.name]);
    });

    test('still takes a backslash for an escape in a string under ANSI_QUOTES', async () => {
      const onConnect = (db) => db.query(`set sql_mode = 'ANSI_QUOTES'`);
      const pool = poolOf(server.adapter(), { replica: true, onConnect });
      const [rows] = await borrow(pool, (db) =>
        db.query(String.raw`select 'a\'; delete from items' as text`),
      );
      expect(rows).toEqual([{ text: "a'; delete from items" }]);
    });

    test('covers prepared statements and the callback connection', async () => {
      const sql = "insert into items values ('a')";
      await poolOf(server.adapter(), { replica: true }).withConnection(async (db) => {
        await expect((await db.prepare(sql)).execute([])).rejects.toMatchObject(READ_ONLY);
        expect(await new Promise((resolve) => db.connection.query({ sql }, resolve))).toMatchObject(
          READ_ONLY,
        );
      });
      expect(await server.stored()).toEqual([]);
    });
  });

  const batching = {
    adapter: () => mysql2Adapter({ uri: server.url, multipleStatements: true }),
    stored: () => server.stored(),
  };
  pinsAndBorrowers(mariadb, batching, (db, text) => db.query(text));

  describe('under a pin', () => {
    const calledBack = (call) =>
      new Promise((resolve, reject) => call((error) => (error ? reject(error) : resolve())));
    const METHODS = { begin: 'beginTransaction', commit: 'commit', rollback: 'rollback' };
    const ways = {
      'its methods': (db, step) => db[METHODS[step]](),
      'its methods with callbacks': (db, step) => calledBack((done) => db.connection[METHODS[step]](done)),
      execute: (db, step) => db.execute({ sql: step }, []),
      'prepared statements': async (db, step) => (await db.prepare(step)).execute(),
      'prepared statements with callbacks': async (db, step) => {
        const { statement } = await db.prepare(step);
        return calledBack((done) => statement.execute(done));
      },
      'a callback behind values': (db, step) => calledBack((done) => db.connection.query(step, [], done)),
      'a query that was made beforehand': (db, step) =>
        calledBack((done) => db.connection.query(driver.createQuery(step, [], done, db.config))),
      'the same, with events': (db, step) =>
        once(db.connection.query(driver.createQuery(step, [], undefined, db.config)), 'end'),
      events: (db, step) => new Promise((resolve) => db.connection.query(step).on('end', resolve)),
    };

    test.each(Object.keys(ways))('a transaction by %s is a savepoint', async (way) => {
      const pool = poolOf(server.adapter());
      const pin = await pool.pin();
      for (const end of ['commit', 'rollback']) {
        await borrow(pool, async (db) => {
          await ways[way](db, 'begin');
          await mariadb.add(db, end);
          await ways[way](db, end);
        });
      }
      expect(await borrow(pool, mariadb.read)).toEqual(['commit']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    });

    test('a text with a BEGIN in it keeps its values and options, in each API', async () => {
      const pool = poolOf(batching.adapter());
      await pool.pin();
      const query = { sql: 'begin; select ? + 0; commit', rowsAsArray: true };
      const results = await borrow(pool, async (db) => [
        (await db.query(query, [1]))[0],
        await new Promise((resolve) => db.connection.query(query, [2], (_, rows) => resolve(rows))),
      ]);
      expect(results.map((each) => each[1])).toEqual([[[1]], [[2]]]);
    });

    test.each([
      ['a promise', (db, text) => db.query(text)],
      ['a callback', (db, text) => calledBack((done) => db.connection.query(text, done))],
      ['events', (db, text) => once(db.connection.query(text), 'end')],
      [
        'a query that was made beforehand',
        (db, text) =>
          calledBack((done) => db.connection.query(driver.createQuery(text, [], done, db.config))),
      ],
    ])('a text that fails before its COMMIT, by %s, keeps nothing', async (_, send) => {
      const pool = poolOf(batching.adapter());
      await pool.pin();
      const text = `begin; insert into items values ('a'); select nothing; commit`;
      await borrow(pool, (db) => expect(send(db, text)).rejects.toMatchObject({ errno: 1054 }));
      expect(await borrow(pool, mariadb.read)).toEqual([]);
    });

    test('several statements are refused by execute, as they are without one', async () => {
      const pool = poolOf(batching.adapter());
      await pool.pin();
      await expect(borrow(pool, (db) => db.execute('begin; commit'))).rejects.toMatchObject({ errno: 1064 });
    });

    test('Drizzle runs transactions side by side, with their options', async () => {
      const pool = poolOf(server.adapter());
      const pin = await pool.pin();
      const transact = (name, options?) =>
        borrow(pool, (db) =>
          drizzle(db).transaction(async (tx) => {
            await tx.execute(sql`insert into items values (${name})`);
            if (name === 'undone') tx.rollback();
          }, options),
        );
      const [, refused] = await Promise.all([
        failureOf(() => transact('undone')),
        failureOf(() => transact('refused', { accessMode: 'read only' })),
        transact('kept', { isolationLevel: 'serializable' }),
      ]);
      expect(refused.cause).toMatchObject(READ_ONLY);
      expect(await borrow(pool, mariadb.read)).toEqual(['kept']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    });

    test.each([1, 2])(
      'a schema change, which commits, is warned of at the release of pin %i',
      async (depth) => {
        const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
        onTestFinished(() => warn.mockRestore());
        const pool = poolOf(server.adapter());
        const pins = [];
        while (pins.length < depth) pins.push(await pool.pin());
        await mariadb.add(pool.proxy(), 'stays');
        await pool.proxy().query('create table if not exists other_items (id int)');
        await pins.at(-1).release();
        expect(await server.stored()).toEqual(['stays']);
        expect(warn.mock.calls.map(([, { code }]) => code)).toEqual(['LEASEHOLD_PIN_COMMITTED']);
      },
    );

    test('a transaction left open after a schema change takes only its own work with it', async () => {
      const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
      onTestFinished(() => warn.mockRestore());
      const pool = poolOf(server.adapter());
      const pin = await pool.pin();
      await pool.proxy().query('drop table if exists missing');
      await mariadb.add(pool.proxy(), 'pinned');
      await borrow(pool, async (db) => (await db.query('begin'), mariadb.add(db, 'left open')));
      expect(await borrow(pool, mariadb.read)).toEqual(['pinned']);
      await pin.release();
    });

    test('autocommit and chains commit nothing, and SET TRANSACTION is for the next one', async () => {
      const pool = poolOf(server.adapter());
      await pool.pin();
      await borrow(pool, async (db) => {
        const add = (name) => `insert into items values ('${name}')`;
        const texts = [
          'set autocommit = 0',
          'begin',
          add('a'),
          'commit and chain',
          add('b'),
          'rollback and chain',
          add('c'),
          'commit',
          'set autocommit = 1',
          'set transaction read only',
          'begin',
        ];
        for (const text of texts) await db.query(text);
        await expect(db.query(add('d'))).rejects.toMatchObject(READ_ONLY);
        expect(await mariadb.read(db)).toEqual(['a', 'c']);
      });
      expect(await server.stored()).toEqual([]);
    });
  });
});
