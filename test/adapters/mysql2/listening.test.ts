import { once } from 'node:events';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { comesToRest, mayHoldNamedLock } from '../../../src/adapters/mysql2/for-drop-in.js';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { behindView } from '../../../src/views/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers, one } from '../databases/mysql.js';
import { borrow, eventually, failureOf, poolOf, statesOf, useDatabase } from '../support.js';
import { connectionTo, runAll, wireTo } from './wire.js';

const { add, idOf } = mysql;
const isMariadb = mysql.name === 'MariaDB';
const UNTRACKED = { flags: ['-SESSION_TRACK'] };
const signal = (errno, text = 'no', state = 'HY000') =>
  `signal sqlstate '${state}' set mysql_errno = ${errno}, message_text = '${text}'`;
const lease =
  (...texts) =>
  (pool) =>
    borrow(pool, (db) => runAll(db, texts));
const transaction =
  (...texts) =>
  (pool) =>
    pool.transaction((db) => runAll(db, texts));

describe.runIf(hasServer(mysql.program))(`listening to a session of ${mysql.name}`, () => {
  const server = useDatabase(mysql);
  beforeAll(() =>
    server.admin(`use app; create table serial (id int auto_increment primary key);
      create procedure idles() do 1;
      create procedure commits() commit;
      create procedure reads_only() set transaction read only;
      create function travels() returns int no sql begin set time_zone = '+05:00'; return 1; end;
      create function rounds() returns int no sql begin set div_precision_increment = 9; return 1; end`),
  );
  const poolWith = (options = {}, resetSession?, config?) =>
    poolOf(mysql2Adapter({ ...server.options, ...options }, { resetSession }), config);

  describe("costs, beside the borrower's own statements,", () => {
    const BARE = 'START TRANSACTION, COMMIT';
    const manual = { onConnect: (db) => db.query('set autocommit = 0') };
    const serializable = (pool) => pool.transaction(() => {}, { isolation: 'serializable' });
    const givesUp = (pool) => failureOf(() => pool.transaction(() => Promise.reject(new Error('no'))));
    const afterCommit = (use) => (pool) =>
      pool.transaction(async (db) => (await db.query('call commits()'), use(db)));

    it.each([
      ['a database that was left again', [lease('use other', 'use app')], ''],
      ['an insert id', [lease('insert into serial values ()')], ''],
      ['a mode that other reports follow', [lease('set transaction read only', 'set @a = 1')], 'ROLLBACK'],
      ['an error with autocommit off', [lease('select nothing')], 'ROLLBACK', { config: manual }],
      ['a chained transaction', [lease(`set completion_type = 'CHAIN'`, 'begin')], 'ROLLBACK, ROLLBACK AND'],
      ['a transaction left open in no database', [lease('begin')], 'ROLLBACK', { database: null }],
      ['a transaction that is given up', [givesUp], 'START TRANSACTION, ROLLBACK'],
      ['one with autocommit off', [transaction()], BARE, { config: manual }],
      [
        'one with an isolation level, without trackers',
        [serializable],
        `SET TRANSACTION, ${BARE}`,
        UNTRACKED,
      ],
      [
        'one after a mode that failed',
        [lease('set transaction nonsense'), transaction()],
        `ROLLBACK, ${BARE}`,
      ],
      [
        'one after a COMMIT that failed',
        [lease('commit nonsense'), transaction()],
        `ROLLBACK, SHOW SESSION, ${BARE}`,
      ],
      [
        'one after another with a schema change',
        [transaction('drop table if exists missing'), transaction()],
        `START TRANSACTION, SET, COMMIT, SET, SHOW SESSION, ${BARE}`,
      ],
      [
        'one after another with a failed schema change',
        [transaction('create tabel typo', 'select 1'), transaction()],
        `START TRANSACTION, SET, ping, COMMIT, SET, SHOW SESSION, ${BARE}`,
      ],
      [
        'a ping and a SHOW after a commit in one',
        [afterCommit(async (db) => (await db.ping(), db.query('show tables')))],
        'START TRANSACTION, ping, SHOW SESSION, COMMIT',
      ],
      [
        'a read that is queued behind a commit in one',
        [(pool) => pool.transaction((db) => Promise.all([db.query('call commits()'), db.query('select 1')]))],
        'START TRANSACTION, SHOW SESSION, COMMIT',
      ],
      ['one behind a proxy', [lease('call idles()'), transaction('select 1')], BARE, { hasOwnIds: true }],
      [
        'procedures in one behind a proxy',
        [transaction('call idles()', 'call idles()')],
        'START TRANSACTION, SHOW SESSION, SHOW SESSION, COMMIT',
        { hasOwnIds: true },
      ],
    ])('for %s', async (_, uses, added, { config, hasOwnIds, ...options } = {}) => {
      const wire = wireTo(server.port, { hasOwnIds });
      const pool = poolWith({ ...options, stream: wire.stream }, false, config);
      await pool.ready();
      wire.takeSent();
      for (const use of [...uses, lease()]) await use(pool);
      expect(wire.takeSent()).toBe(added);
    });

    it('no rollback ahead of a wipe', async () => {
      const wire = wireTo(server.port);
      const pool = poolWith({ stream: wire.stream }, true);
      await lease('begin', `insert into items values ('a')`)(pool);
      expect(await borrow(pool, mysql.read)).toEqual([]);
      expect(wire.takeSent()).not.toContain('ROLLBACK');
    });
  });

  describe('a connection needs no cleaning', () => {
    it('as it comes from the adapter, which needs no link that takes reports', async () => {
      const { adapter, db } = await connectionTo(server.options);
      await db.query('begin');
      await expect(db.query('select nothing')).rejects.toMatchObject({ errno: 1054 });
      await db.query('commit');
      expect(adapter.isDirty(db)).toBe(false);
    });

    it("after pings, the pool's and the borrower's, even with resetSession", async () => {
      const onConnect = vi.fn((db) => db.query('do 1'));
      const pool = poolWith({}, true, { onConnect, verifyAfterMs: 0 });
      for (let round = 0; round < 3; round++) await borrow(pool, (db) => db.ping());
      expect([statesOf(pool), onConnect.mock.calls.length]).toEqual([['idle'], 1]);
    });

    it("after a SAVEPOINT under 'auto', even without trackers", async () => {
      const pool = poolWith(UNTRACKED, 'auto');
      await lease('savepoint a')(pool);
      expect(statesOf(pool)).toEqual(['idle']);
    });

    it('after a statement was prepared and closed, and another executed', async () => {
      const pool = poolWith();
      await borrow(
        pool,
        async (db) => (await (await db.prepare('select 1')).close(), db.execute('select 2')),
      );
      expect(statesOf(pool)).toEqual(['idle']);
    });

    it('for what onConnect did', async () => {
      const onConnect = async (db) => {
        await db.prepare('select 1');
        await runAll(db, ['handler items open', 'insert into serial values ()', `do get_lock('set up', 0)`]);
      };
      const pool = poolWith({}, 'auto', { onConnect });
      expect(await borrow(pool, (db) => mayHoldNamedLock(behindView(db)))).toBe(false);
      expect(statesOf(pool)).toEqual(['idle']);
    });

    it('for the text in a string where a backslash is no escape, also after rows', async () => {
      const onConnect = (db) => db.query(`set sql_mode = 'NO_BACKSLASH_ESCAPES'`);
      const pool = poolWith({ multipleStatements: true }, false, { onConnect });
      await lease('select 1', `select '\\', '; handler items open'`)(pool);
      expect(statesOf(pool)).toEqual(['idle']);
    });
  });

  describe('a connection', () => {
    it.each([
      ['replaced', signal(1836)],
      ['replaced', signal(1290, 'running with the --READ-ONLY option')],
      ['replaced', signal(1927)],
      ['replaced', signal(1644, 'no', '08S01')],
      ['kept', signal(1644, 'this invoice is read-only', '45008')],
    ])('is %s after %s', async (fate, sql) => {
      const pool = poolWith();
      const id = await borrow(pool, async (db) => [await idOf(db), await failureOf(() => db.query(sql))][0]);
      expect((await borrow(pool, idOf)) === id ? 'kept' : 'replaced').toBe(fate);
    });

    it('is replaced if the query that was left in flight spoils it', async () => {
      const pool = poolWith();
      const id = await borrow(pool, idOf);
      await borrow(pool, (db) => void db.query('handler items open').catch(() => {}));
      expect(await borrow(pool, idOf)).not.toBe(id);
    });

    it('cannot be cleaned after a command that the adapter does not know', async () => {
      const { adapter, db } = await connectionTo(server.options);
      await new Promise((done) => db.connection._registerSlave({ serverId: 2 }, done));
      expect([adapter.isDirty(db), await adapter.reset(db)]).toEqual([true, false]);
    });

    it('is kept when it goes back to having no database', async () => {
      const pool = poolWith({ database: null });
      const id = await borrow(pool, async (db) => (await db.query('use other'), idOf(db)));
      expect(await borrow(pool, idOf)).toBe(id);
    });

    it('goes on after a statement that was prepared with no callback', async () => {
      await borrow(poolWith(), async (db) => {
        behindView(db).connection.prepare('select 1');
        expect(await one(db, 'select 2')).toBe(2);
      });
    });
  });

  describe("resetSession: 'auto'", () => {
    async function wipesAfter(texts, options?) {
      const onConnect = vi.fn();
      const pool = poolWith(options, 'auto', { onConnect });
      await lease(...texts)(pool);
      await pool.checkout();
      return onConnect.mock.calls.length > 1;
    }

    it.each([
      [['insert into items values (rounds())']],
      [['begin', 'select travels()', 'set autocommit = 0']],
      ...(isMariadb ? [[['select travels()']]] : []),
    ])('wipes after a function has changed a setting in %j', async (texts) => {
      expect(await wipesAfter(texts)).toBe(true);
    });

    it('wipes after any write, where there are no trackers', async () => {
      expect(await wipesAfter(['delete from items'], UNTRACKED)).toBe(true);
    });

    it.each(['time_zone', 'autocommit,sql_mode'])(
      "does not wipe for autocommit, and keeps the server's own list of tracked variables, %s",
      async (list) => {
        await server.admin('set global session_track_system_variables = ?', [list]);
        onTestFinished(() => server.admin('set global session_track_system_variables = default'));
        expect(await wipesAfter(['set autocommit = 0'])).toBe(false);
        const tracked = await borrow(poolWith(), (db) => one(db, 'select @@session_track_system_variables'));
        expect(tracked.split(',')).toEqual(expect.arrayContaining(list.split(',')));
      },
    );
  });

  it.each([
    ['refuses them', 'session_track_state_change', undefined],
    ['reports only some', `'CHARACTERISTICS'`, `'OFF'`],
  ])('does not rely on the trackers of a server that %s', async (_, words, others) => {
    const wire = wireTo(server.port);
    wire.change(words, others);
    const pool = poolWith({ stream: wire.stream });
    await lease('call reads_only()')(pool);
    await borrow(pool, (db) => add(db, 'next'));
    expect(await server.stored()).toEqual(['next']);
  });

  it('hears a server that tracks every variable, and leaves that so', async () => {
    await server.admin(`set global session_track_system_variables = '*'`);
    onTestFinished(() => server.admin('set global session_track_system_variables = default'));
    const pool = poolWith();
    await lease('call idles()')(pool);
    expect(statesOf(pool)).toEqual(['idle']);
    expect(await borrow(pool, (db) => one(db, 'select @@session_track_system_variables'))).toBe('*');
  });

  describe('a statement of execute()', () => {
    /** Which of the texts have a statement prepared again, when they run in turn on one connection. */
    const outdating = (texts, options?, first = (db) => db) =>
      borrow(poolWith(options), async (db) => {
        const prepared = async () => {
          await db.execute('select 1');
          return (await db.query(`show session status like 'Com_stmt_prepare'`))[0][0].Value;
        };
        await first(db);
        const found = [];
        for (const text of texts) {
          const before = await prepared();
          await runAll(db, [text]);
          if ((await prepared()) !== before) found.push(text);
        }
        return found;
      });

    it('is prepared again only after what may have outdated it', async () => {
      // By default the server tracks some of these unasked.
      await server.admin(`set global session_track_system_variables = 'time_zone'`);
      onTestFinished(() => server.admin('set global session_track_system_variables = default'));
      const harmless = ['select nothing', 'use app', `set time_zone = '+01:00'`, 'begin', 'commit'];
      const harmful = [
        'set character_set_client = latin1',
        'set character_set_connection = latin1',
        'set collation_connection = latin1_bin',
        `set sql_mode = 'ANSI', time_zone = '+02:00'`,
        ...[1243, 1615, 1461].map((errno) => signal(errno)),
      ];
      expect(await outdating([...harmless, ...harmful])).toEqual(harmful);
    });

    it.each([
      ['without trackers', UNTRACKED, undefined],
      ['once a new login has turned the trackers off', {}, (db) => db.changeUser({})],
    ])('is prepared again after any USE or SET, %s', async (_, options, first) => {
      const harmful = ['use other', 'set @a = 1'];
      expect(await outdating(['do 1', 'commit', ...harmful], options, first)).toEqual(harmful);
    });
  });

  describe.each([
    ['with trackers', {}],
    ['without trackers', UNTRACKED],
  ])('%s and autocommit off, transaction()', (_, options) => {
    function after(texts) {
      const pool = poolWith(options, false, { onConnect: (db) => db.query('set autocommit = 0') });
      return pool.withConnection(async (db) => (await runAll(db, texts), pool.transaction(() => 'ran')));
    }

    it('is refused after a BEGIN that only reads follow', async () => {
      await expect(after(['begin', 'select * from items', 'select 1'])).rejects.toThrow(/begun by hand/);
    });

    it('runs after a read, whatever the transaction before that did', async () => {
      expect(await after(['begin', `insert into items values ('a')`, 'commit', 'select * from items'])).toBe(
        'ran',
      );
    });
  });

  describe('the pool is told', () => {
    it('of a socket that the borrower has closed', async () => {
      const { db, broken } = await connectionTo(server.options);
      db.destroy();
      await eventually(() => expect(broken).toHaveBeenCalled());
      expect(broken.mock.calls[0][0]).toMatchObject({
        message: 'Connection lost: the socket was closed.',
        code: 'PROTOCOL_CONNECTION_LOST',
        fatal: true,
      });
    });

    it("of a socket's error at once, even if a query takes that error", async () => {
      const { db, broken } = await connectionTo(server.options);
      const [{ stream }, fault] = [db.connection, new Error('The cable was cut.')];
      const failure = failureOf(() => db.query('select 1'));
      const told = new Promise((done) => stream.once('error', () => done(broken.mock.calls.flat())));
      stream.destroy(fault);
      expect([await told, (await failure).message]).toEqual([[fault], fault.message]);
    });

    it('of an error that the driver emits', async () => {
      const { db, broken } = await connectionTo(server.options);
      const fault = new Error('Out of order.');
      db.connection.emit('error', fault);
      expect(broken.mock.calls).toEqual([[fault]]);
    });

    it('nothing of a connection that it has let go', async () => {
      const { adapter, db, broken } = await connectionTo(server.options);
      adapter.detach(db);
      const { stream } = db.on('error', () => {}).connection;
      await new Promise((done) => stream.once('close', done).destroy(new Error('The cable was cut.')));
      expect(broken).not.toHaveBeenCalled();
    });

    it("nothing of a failure of the adapter's own statement", async () => {
      const report = vi.fn();
      const { adapter, db } = await connectionTo(server.options, { report });
      await db.query(`xa start 'unfinished'`);
      await expect(adapter.reset(db)).rejects.toMatchObject({ errno: 1399 });
      expect(report).not.toHaveBeenCalled();
    });

    it('since when a statement has run, however many rows have come', async () => {
      const { adapter, db } = await connectionTo(server.options);
      const query = db.connection.query(numbers(50));
      const times = new Set([adapter.activity(db).since]);
      await once(
        query.on('result', () => times.add(adapter.activity(db).since)),
        'end',
      );
      expect(times.size).toBe(1);
    });
  });

  it('leaves a closed connection refusing commands, when it is let go', async () => {
    const { adapter, db } = await connectionTo(server.options);
    db.destroy();
    adapter.detach(db);
    await expect(db.query('select 1')).rejects.toThrow(/closed state/);
  });

  describe('a connection comes to rest', () => {
    it('with the last of its queries', async () => {
      const [{ db }, { db: rival }] = [
        await connectionTo(server.options),
        await connectionTo(server.options),
      ];
      await runAll(rival, ['begin', `insert into items values ('a')`]);
      const [first, second] = [db.query('select 1'), db.query(`insert into items values ('a')`)];
      const onRest = vi.fn();
      const rested = comesToRest(db).then(onRest);
      await first;
      await rival.ping();
      expect(onRest).not.toHaveBeenCalled();
      await Promise.all([rival.rollback(), second, rested, comesToRest(db)]);
    });

    it('when its socket closes under a query, and stays so', async () => {
      const { db } = await connectionTo(server.options);
      const failure = failureOf(() => db.query('select 1'));
      const rested = comesToRest(db);
      db.connection.stream.destroy();
      await rested;
      await comesToRest(db);
      expect(await failure).toMatchObject({ fatal: true });
    });
  });
});
