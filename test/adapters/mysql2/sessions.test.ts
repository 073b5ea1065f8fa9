import { AsyncLocalStorage } from 'node:async_hooks';
import { connect } from 'node:net';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, mysqlKind, one } from '../databases/mysql.js';
import {
  borrow,
  eventually,
  failureOf,
  poolOf,
  proxyTo,
  statesOf,
  takeFrom,
  useDatabase,
} from '../support.js';

const { idOf, getSetting, readThroughCache, runSlowly } = mysql;

describe.runIf(hasServer(mysql.program))(`mysql2Adapter on ${mysql.name}`, () => {
  const server = useDatabase(mysql);
  const poolWith = (options, resetSession?, config?) =>
    poolOf(mysql2Adapter({ ...server.options, ...options }, { resetSession }), config);

  describe('the statement cache', () => {
    it('keeps nothing from a database that the borrower left again by itself', async () => {
      const pool = poolWith({});
      await borrow(pool, (db) =>
        Promise.all([db.query('use other'), readThroughCache(db), db.query('use app')]),
      );
      expect(await borrow(pool, readThroughCache)).toEqual([]);
    });

    it('keeps nothing that was parsed under another sql_mode', async () => {
      const pool = poolWith({});
      const ask = async (db) => (await db.execute(`select 1 || 0 as answer`))[0][0].answer;
      await borrow(pool, async (db) => {
        await db.query(`set sql_mode = 'PIPES_AS_CONCAT'`);
        expect(await ask(db)).toBe('10');
        await db.query('set sql_mode = default');
      });
      expect(await borrow(pool, ask)).toBe(1);
    });

    it('has nothing to close after a statement that could not be prepared', async () => {
      const pool = poolWith({});
      await borrow(pool, (db) => failureOf(() => db.prepare('no such statement')));
      expect(statesOf(pool)).toEqual(['idle']);
    });

    it('keeps no statement that a borrower prepared and closed', async () => {
      const pool = poolWith({});
      await borrow(pool, async (db) => (await db.prepare('select name from items')).close());
      expect(await borrow(pool, readThroughCache)).toEqual([]);
    });
  });

  describe('locks that no rollback ends', () => {
    const backup =
      mysql.name === 'MariaDB'
        ? [
            'backup stage start; backup stage block_ddl',
            'backup lock items',
            "if 0 then do 1; else execute immediate 'handler items open'; end if",
            "begin not atomic begin execute immediate 'backup lock items'; end; end",
          ]
        : ['lock instance for backup'];
    it.each([...backup, 'handler items open', 'lock /* for a while */ tables items read'])(
      'lets go of %s',
      async (sql) => {
        const pool = poolWith({
          socketPath: server.socketPath,
          user: 'root',
          password: '',
          multipleStatements: true,
        });
        await borrow(pool, (db) => db.query(sql));
        await borrow(pool, idOf);
        await server.admin(`set lock_wait_timeout = 10; alter table app.items comment 'free', force`);
        await expect(borrow(pool, (db) => db.query('handler items read first'))).rejects.toThrow(
          /unknown table/i,
        );
      },
    );
  });

  describe.each([true, 'auto'])('resetSession: %s', (resetSession) => {
    it.each([
      ['a SET', 'set @setting = 5', true],
      ['several SETs', 'set names latin1; SET @setting = 5;', true],
      ['anything else', `do @setting := 5`, false],
      ['a SET that only some versions run', '/*!50000 set @setting = 5 */', false],
    ])('keeps what init_connect set up by %s', async (_, sql, isKept) => {
      await server.admin('set global init_connect = ?', [sql]);
      onTestFinished(() => server.admin(`set global init_connect = ''`));
      const pool = poolWith({}, resetSession);
      const id = await borrow(pool, async (db) => (await db.query('set @setting = 7'), idOf(db)));
      expect(await borrow(pool, async (db) => [await getSetting(db), (await idOf(db)) === id])).toEqual([
        5,
        isKept,
      ]);
    });

    it("puts back the driver's settings, also after a lease that sent nothing", async () => {
      const onConnect = (db) => void (db.config.namedPlaceholders = true);
      const pool = poolWith({}, resetSession, { onConnect });
      await borrow(
        pool,
        (db) => void Object.assign(db.config, { queryFormat: () => 'select 0', rowsAsArray: true }),
      );
      expect((await borrow(pool, (db) => db.query('select :n as n', { n: 1 })))[0]).toEqual([{ n: 1 }]);
    });
  });

  it('goes back to its database from one that was dropped', async () => {
    await server.admin('create database brief; grant all on brief.* to app');
    const pool = poolWith({});
    await borrow(pool, async (db) => (await db.query('use brief'), db.query('drop database brief')));
    expect(await borrow(pool, (db) => one(db, 'select database()'))).toBe('app');
  });

  it('hears of a transaction that the loading of a file begins', async () => {
    await server.admin('set global local_infile = 1');
    const pool = poolWith({});
    const infileStreamFactory = () => Readable.from([Buffer.from('loaded\n')]);
    const sql = `load data local infile 'items' into table items`;
    await pool.transaction((db) => db.query({ sql, infileStreamFactory }));
    await borrow(pool, async (db) => {
      await db.query('set autocommit = 0');
      await db.query('delete from items');
      await db.commit();
      await db.query({ sql, infileStreamFactory });
      expect(pool.connections()[0].inTransaction).toBe(true);
    });
    expect(await borrow(pool, mysql.read)).toEqual([]);
  });

  it('runs no init_connect for a user whom the server exempts from it', async () => {
    await server.admin(`set global init_connect = 'set @setting = 5'`);
    onTestFinished(() => server.admin(`set global init_connect = ''`));
    const pool = poolWith({ socketPath: server.socketPath, user: 'root', password: '' });
    await takeFrom(pool, idOf);
    expect(await borrow(pool, getSetting)).toBe(0);
  });

  describe("resetSession: 'auto'", () => {
    it.each([
      'select @setting := 7',
      'select 7 into/**/@setting',
      '/*! set @setting = 7 */',
      '/* select */ set @setting = 7',
      'select 1; set @setting = 7',
      'set autocommit = 1, @setting = 7',
      'get diagnostics @setting = row_count',
      `insert into items values (@setting := 7)`,
    ])('wipes after %s', async (sql) => {
      const pool = poolWith({ multipleStatements: true }, 'auto');
      await borrow(pool, (db) => db.query(sql));
      expect(await borrow(pool, getSetting)).toBe(0);
    });

    it('wipes after a function whose change the server reports', async () => {
      await server.admin(
        `create function app.travel() returns int no sql begin set time_zone = '+05:00'; return 1; end`,
      );
      const pool = poolWith({}, 'auto');
      await borrow(pool, (db) => db.query('insert into items values (travel())'));
      expect(await borrow(pool, (db) => one(db, 'select @@time_zone'))).toBe('SYSTEM');
    });

    it.each([
      `/* tagged */ (select 'a; set b')`,
      `update items set name = 'a@b.c'`,
      'show tables',
      'select @setting',
    ])('costs nothing after %s', async (sql) => {
      const pool = poolWith({}, 'auto');
      await borrow(pool, (db) => db.query(sql));
      expect(statesOf(pool)).toEqual(['idle']);
    });
  });

  describe('an abandoned query', () => {
    async function abandon(pool, run = runSlowly, meanwhile = async () => {}) {
      const lease = await pool.checkout();
      const id = await idOf(lease.connection);
      void failureOf(() => run(lease.connection));
      await eventually(async () => expect(await server.slowQueries()).toEqual([id]));
      await meanwhile(id);
      const closed = new Promise((resolve) => pool.on('close', resolve));
      lease.release();
      await closed;
    }
    const noneRuns = () => eventually(async () => expect(await server.slowQueries()).toEqual([]));

    it('is ended inside a procedure, through a proxy', async () => {
      await server.admin(`create definer = app procedure app.toil() do benchmark(1e12, sha2(rand(), 256))`);
      await abandon(poolWith({ port: (await proxyTo(server.port)).port }), (db) => db.query('call toil()'));
      await noneRuns();
    });

    it("is ended after a call of another user's procedure", async () => {
      const run = async (db) => (await failureOf(() => db.query('call give_up()')), runSlowly(db));
      await abandon(poolWith({ port: (await proxyTo(server.port)).port }), run);
      await noneRuns();
    });

    it('is ended after its password was rotated', async () => {
      await server.addUser('rotor', 'old-secret');
      let password = 'old-secret';
      const pool = poolOf(mysql2Adapter(() => ({ ...server.options, user: 'rotor', password })));
      await abandon(pool, runSlowly, async () => {
        await server.admin(`alter user rotor identified by ?`, [(password = 'new-secret')]);
        await server.logInOnce('rotor', password);
      });
      await noneRuns();
    });

    it("is ended behind a balancer, which spares another server's session of the same id", async () => {
      const other = await mysqlKind(mysql.program).start();
      onTestFinished(() => other.stop());
      const innocents = poolOf(other.adapter());
      const ports = [server.port, other.port, server.port];
      const stream = vi.fn(() => connect(ports.shift(), '127.0.0.1'));
      let innocent;
      await abandon(poolWith({ stream }), runSlowly, async (id) => {
        while ((await borrow(innocents, idOf)) < id) await innocents.recycle();
        innocent = id;
        void borrow(innocents, runSlowly).catch(() => {});
        await eventually(async () => expect(await other.slowQueries()).toEqual([id]));
      });
      expect(await other.slowQueries()).toEqual([innocent]);
      await noneRuns();
    });
  });

  it('runs typeCast and feeds a stream in the async context of the call', async () => {
    const [storage, seen] = [new AsyncLocalStorage(), new Set()];
    const pool = poolWith({});
    await storage.run('opener', () => pool.ready());
    const note = () => void seen.add(storage.getStore());
    await storage.run('caller', () =>
      borrow(pool, async (db) => {
        await db.query({ sql: 'select 1', typeCast: (_, next) => (note(), next()) });
        await db.execute({ sql: 'select 1', typeCast: (_, next) => (note(), next()) });
        const sink = new Writable({ objectMode: true, write: (_, __, done) => (note(), done()) });
        await pipeline(db.connection.query('select sleep(0.01) union all select 2').stream(), sink);
      }),
    );
    expect([...seen]).toEqual(['caller']);
  });
});
