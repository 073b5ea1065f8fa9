import mysql from 'mysql2/promise';
import { describe, expect, it, onTestFinished } from 'vitest';
import { mysql2Adapter } from '../../src/adapters/mysql2/index.js';
import { hasServer } from '../support/server-process.js';
import { mariadb, one } from './databases/mariadb.js';
import {
  borrow,
  ENDED,
  eventually,
  failureOf,
  poolOf,
  proxyTo,
  ROLLED_BACK,
  useDatabase,
} from './support.js';

const { add, idOf, userOf, setSetting, getSetting } = mariadb;
const MANY_ROWS = 'select seq from seq_1_to_100000000';

describe.runIf(hasServer('mariadbd'))('mysql2Adapter', () => {
  const server = useDatabase(mariadb);
  const poolWith = (options, config?) => poolOf(mysql2Adapter({ ...server.options, ...options }), config);

  describe('what a borrower leaves', () => {
    it.each([
      ['beginTransaction', (db) => db.beginTransaction()],
      ['autocommit turned off', (db) => db.query('set autocommit = 0')],
      ['a prepared statement', (db) => db.execute('set autocommit = 0')],
      ['the inner connection', (db) => new Promise((done) => db.connection.query('begin', done))],
      ['a stream', (db) => db.connection.query('begin').stream().toArray()],
      ['several statements', (db) => db.query('select 1; begin; select 2')],
      ['several statements that end in an error', (db) => failureOf(() => db.query('begin; select nothing'))],
      [
        'a routine that fails',
        (db) => failureOf(() => db.query('begin not atomic start transaction; select x; end')),
      ],
      ['a chained commit', (db) => db.query(`set completion_type = 'CHAIN'; begin; commit`)],
      ['XA', (db) => db.query(`xa start 'left'`)],
    ])('inherits no transaction begun by %s', async (_, begin) => {
      const pool = poolWith({ multipleStatements: true });
      await borrow(pool, begin);
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('rolls back before it turns autocommit on or unlocks tables, either of which would commit', async () => {
      const pool = poolWith({ multipleStatements: true });
      await borrow(pool, (db) =>
        db.query(`set autocommit = 0; lock tables items write; insert into items values ('a')`),
      );
      await borrow(pool, idOf);
      expect(await server.stored()).toEqual([]);
    });

    it('unlocks tables', async () => {
      const pool = poolWith({});
      await borrow(pool, (db) => db.query('LOCK TABLES items READ'));
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('forgets what was set for the next transaction', async () => {
      const pool = poolWith({});
      await borrow(pool, (db) => db.query('set transaction read only'));
      await pool.transaction((db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('leaves autocommit off where onConnect turned it off', async () => {
      const pool = poolWith({}, { onConnect: (db) => db.query('set autocommit = 0') });
      await borrow(pool, (db) => db.query('set autocommit = 1'));
      expect(await borrow(pool, (db) => one(db, 'select @@autocommit'))).toBe(0);
    });

    it.each([
      ['app', 'use other'],
      ['app', '/* tenant */ USE other'],
      [null, 'use other'],
    ])('goes back to the database %s after %s', async (database, sql) => {
      const pool = poolWith({ database });
      await borrow(pool, (db) => db.query(sql));
      expect(await borrow(pool, (db) => one(db, 'select database()'))).toBe(database);
    });

    it('logs in again after changeUser, and runs onConnect again', async () => {
      await server.addUser('guest', 'guest-secret');
      const pool = poolWith({}, { onConnect: (db) => setSetting(db, 5) });
      await borrow(pool, (db) => db.changeUser({ user: 'guest', password: 'guest-secret' }));
      expect(await borrow(pool, async (db) => [await userOf(db), await getSetting(db)])).toEqual(['app', 5]);
    });

    it('runs onConnect again after the borrower reset the session', async () => {
      const pool = poolWith({}, { onConnect: (db) => setSetting(db, 5) });
      await borrow(pool, (db) => db.reset());
      expect(await borrow(pool, getSetting)).toBe(5);
    });

    it('closes the statements that were prepared and not closed', async () => {
      const pool = poolWith({});
      const count = (db) =>
        db.query(`show global status like 'Prepared_stmt_count'`).then(([[row]]) => row.Value);
      await borrow(pool, async (db) => [await db.prepare('select 1'), await db.prepare('select 2')]);
      await eventually(async () => expect(await borrow(pool, count)).toBe('0'));
    });

    it('wipes the role, database, character set, temporary tables and locks with resetSession', async () => {
      await server.admin('create role tenant; grant tenant to app');
      const pool = poolOf(
        mysql2Adapter({ ...server.options, multipleStatements: true }, { resetSession: true }),
      );
      const look = `select connection_id(), current_role(), database(), @@character_set_client, is_used_lock('job')`;
      const before = await borrow(pool, (db) => db.execute(look));
      await borrow(pool, (db) =>
        db.query(`create temporary table scratch (a int); set role tenant; use other; set names latin1;
          do get_lock('job', 0)`),
      );
      expect((await borrow(pool, (db) => db.execute(look)))[0]).toEqual(before[0]);
      await expect(borrow(pool, (db) => db.query('select * from scratch'))).rejects.toThrow(/doesn't exist/);
    });

    it("goes back to the user's default role with resetSession", async () => {
      await server.addUser('clerk', 'clerk-secret');
      await server.admin(`create role usual; create role special; grant usual to clerk; grant special to clerk;
        set default role usual for clerk`);
      const options = { ...server.options, user: 'clerk', password: 'clerk-secret' };
      const pool = poolOf(mysql2Adapter(options, { resetSession: true }));
      await borrow(pool, (db) => db.query('set role special'));
      expect(await borrow(pool, (db) => one(db, 'select current_role()'))).toBe('usual');
    });

    it.each([
      ['paused', (db) => db.pause()],
      ['ended', (db) => db.end()],
      ['destroyed', (db) => db.destroy()],
      ['written to directly', (db) => db.connection.stream.write(Buffer.from([1]))],
      [
        'left with a stream half read',
        (db) => db.connection.query(MANY_ROWS).stream()[Symbol.asyncIterator]().next(),
      ],
      [
        "left after the driver's timeout",
        (db) => failureOf(() => db.query({ sql: 'do sleep(600)', timeout: 1 })),
      ],
      ['killed by itself', (db) => failureOf(() => db.query('kill connection_id()'))],
    ])('replaces a connection that was %s', async (_, spoil) => {
      const pool = poolWith({});
      const id = await borrow(pool, idOf);
      await borrow(pool, spoil);
      expect(await borrow(pool, idOf)).not.toBe(id);
      await eventually(async () => expect(await server.connectionIds()).not.toContain(id));
    });

    it('kills a long query also through a proxy, and fails the queries behind it', async () => {
      const pool = poolWith({ port: (await proxyTo(server.port)).port });
      const failures = await borrow(pool, async (db) => {
        const calls = [failureOf(() => mariadb.runSlowly(db)), failureOf(() => add(db, 'behind'))];
        await eventually(async () => expect(await server.slowQueries()).toHaveLength(1));
        return calls;
      });
      for (const error of await Promise.all(failures)) expect(error.message).toMatch(/pool closed/);
      await eventually(async () => expect(await server.slowQueries()).toEqual([]));
      expect(await server.stored()).toEqual([]);
    });

    it('needs no cleaning after a plain statement fails', async () => {
      const pool = poolWith({});
      await failureOf(() => borrow(pool, mariadb.fail));
      expect(pool.connections().map(({ state }) => state)).toEqual(['idle']);
    });

    it('keeps the connection after an error that only shares its number with that of a demoted server', async () => {
      const pool = poolOf(mysql2Adapter({ socketPath: server.socketPath, user: 'root' }));
      const id = await borrow(pool, idOf);
      const error = await failureOf(() =>
        borrow(pool, (db) => db.query('select 1 into outfile ?', [`${server.socketPath}.csv`])),
      );
      expect(error.errno).toBe(1290);
      expect(await borrow(pool, idOf)).toBe(id);
    });
  });

  describe('after the lease', () => {
    it('refuses a prepared statement, the inner connection and its promise wrapper', async () => {
      const pool = poolWith({});
      const [statement, inner, wrapper] = await borrow(pool, async (db) => [
        await db.prepare('insert into items values (?)'),
        db.connection,
        db.connection.promise(),
      ]);
      await expect(statement.execute(['late'])).rejects.toMatchObject(ENDED);
      expect(await failureOf(() => statement.statement.execute(['late']))).toMatchObject(ENDED);
      expect(await new Promise((done) => inner.query('select 1', done))).toMatchObject(ENDED);
      await expect(wrapper.query('select 1')).rejects.toMatchObject(ENDED);
      expect(await server.stored()).toEqual([]);
    });

    it('rejects, rather than throws, from a method that was never called before', async () => {
      const stale = await borrow(poolWith({}), (db) => db);
      await expect(stale.commit()).rejects.toMatchObject(ENDED);
    });

    it('fails a stream that is still being read', async () => {
      const lease = await poolWith({}).checkout();
      const read = async () => {
        for await (const { seq } of lease.connection.connection.query(MANY_ROWS).stream()) {
          if (seq === 10) lease.release();
        }
      };
      await expect(read()).rejects.toMatchObject(ENDED);
    });

    it('leaves rows and fields usable', async () => {
      const [rows, [field]] = await borrow(poolWith({}), (db) => db.query(`select 1 as n, x'ff' as bytes`));
      expect(structuredClone(rows)).toEqual([{ n: 1, bytes: new Uint8Array([255]) }]);
      expect(field.inspect().name).toBe('n');
    });
  });

  describe('transaction', () => {
    it('rejects after a deadlock, and commits none of the statements queued behind it', async () => {
      const rival = await mysql.createConnection(server.options);
      onTestFinished(() => rival.end());
      const pool = poolWith({});
      const work = async (db) => {
        await add(db, 'mine');
        // The server sacrifices the transaction that has written less.
        await rival.query('begin');
        await rival.query(`insert into items select concat('theirs ', seq) from seq_1_to_50`);
        const blocked = add(rival, 'mine').then(() => rival.rollback());
        const outcomes = await Promise.allSettled([add(db, 'theirs 1'), add(db, 'behind')]);
        expect(outcomes[0].reason.code).toBe('ER_LOCK_DEADLOCK');
        await blocked;
      };
      await expect(pool.transaction(work)).rejects.toMatchObject(ROLLED_BACK);
      expect(await server.stored()).toEqual([]);
    });

    it('commits after an error that only failed its statement, and gives autocommit back within the block', async () => {
      const pool = poolWith({});
      await pool.withConnection(async (db) => {
        await pool.transaction(async () => (await add(db, 'a'), failureOf(() => add(db, 'a'))));
        await add(db, 'b');
        expect(await server.stored()).toEqual(['a', 'b']);
      });
    });

    it('resolves when a schema change has committed it early', async () => {
      await poolWith({}).transaction(
        async (db) => (await add(db, 'a'), db.query('create table added (a int)')),
      );
      expect(await server.stored()).toEqual(['a']);
    });

    it('applies an isolation level to that transaction alone', async () => {
      const pool = poolWith({});
      const seesLaterCommit = async (db) => {
        const before = await mariadb.read(db);
        await server.admin('insert into app.items values (uuid())');
        return (await mariadb.read(db)).length > before.length;
      };
      expect(await pool.transaction(seesLaterCommit, { isolation: 'read committed' })).toBe(true);
      expect(await pool.transaction(seesLaterCommit)).toBe(false);
    });
  });

  describe('options', () => {
    it.each([{ compress: true }, { pipelining: true }, { rowsAsArray: true, namedPlaceholders: true }])(
      'cleans a connection opened with %o',
      async (options) => {
        const pool = poolWith(options);
        const id = await borrow(pool, idOf);
        await borrow(pool, (db) => Promise.all([idOf(db), db.beginTransaction(), add(db, 'abandoned')]));
        await borrow(pool, (db) => add(db, 'next'));
        expect([await server.stored(), await borrow(pool, idOf)]).toEqual([['next'], id]);
      },
    );

    it('does not write into the options that it is given', async () => {
      expect(await borrow(poolOf(mysql2Adapter(Object.freeze({ uri: server.url }))), userOf)).toBe('app');
    });

    it.each([{ ssl: {} }, { charset: 'klingon' }])(
      'calls %o, which cannot work, permanent',
      async (options) => {
        const error = await failureOf(() => poolWith(options).ready());
        expect(server.adapter().isPermanent(error)).toBe(true);
      },
    );

    it('says what to do when the URL is unset', () => {
      expect(() => mysql2Adapter(undefined)).toThrow(/set that variable/);
    });
  });
});
