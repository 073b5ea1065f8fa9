import { describe, expect, it, onTestFinished } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers, one } from '../databases/mysql.js';
import { borrow, eventually, failureOf, poolOf, proxyTo, useDatabase } from '../support.js';

const { add, idOf, userOf, setSetting, getSetting } = mysql;
const MANY_ROWS = numbers(100_000_000);

describe.runIf(hasServer(mysql.program))(`mysql2Adapter on ${mysql.name}`, () => {
  const server = useDatabase(mysql);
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
      ['a routine that fails', (db) => failureOf(() => db.query('call begin_and_fail()'))],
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

    it("leaves autocommit off where the server's init_connect turned it off", async () => {
      await server.admin(`set global init_connect = 'set autocommit = 0'`);
      onTestFinished(() => server.admin(`set global init_connect = ''`));
      const pool = poolWith({});
      await borrow(pool, idOf);
      expect(await borrow(pool, (db) => one(db, 'select @@autocommit'))).toBe(0);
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
      await borrow(pool, (db) => (db.reset ? db.reset() : db.changeUser({})));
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
        set default role usual ${mysql.name === 'MariaDB' ? 'for' : 'to'} clerk`);
      const options = { ...server.options, user: 'clerk', password: 'clerk-secret' };
      const pool = poolOf(mysql2Adapter(options, { resetSession: true }));
      await borrow(pool, (db) => db.query('set role special'));
      expect(await borrow(pool, (db) => one(db, 'select current_role()'))).toMatch(/^`?usual\b[^,]*$/);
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
        const calls = [failureOf(() => mysql.runSlowly(db)), failureOf(() => add(db, 'behind'))];
        await eventually(async () => expect(await server.slowQueries()).toHaveLength(1));
        return calls;
      });
      for (const error of await Promise.all(failures)) expect(error.message).toMatch(/pool closed/);
      await eventually(async () => expect(await server.slowQueries()).toEqual([]));
      expect(await server.stored()).toEqual([]);
    });

    it('needs no cleaning after a plain statement fails', async () => {
      const pool = poolWith({});
      await failureOf(() => borrow(pool, mysql.fail));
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
});
