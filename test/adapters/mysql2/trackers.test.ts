import driver from 'mysql2/promise';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers, one } from '../databases/mysql.js';
import {
  borrow,
  eventually,
  failureOf,
  PARTLY_COMMITTED,
  poolOf,
  proxyTo,
  ROLLED_BACK,
  statesOf,
  takeFrom,
  UNKNOWN,
  useDatabase,
} from '../support.js';

const { add, idOf } = mysql;
const isMariadb = mysql.name === 'MariaDB';
const failure = new Error('The borrower gives up.');
const thenThrow = (work) => async (db) => (await work(db), Promise.reject(failure));
const UNTRACKED = { flags: ['-SESSION_TRACK'] };
const PAGE = `select sql_calc_found_rows seq from (${numbers(100)}) n limit 10`;

const PROCEDURES = {
  'add_note(note longtext)': 'do length(note)',
  'reads_only()': 'set transaction read only',
  'reads_only_and_fails()': `set transaction read only; signal sqlstate '45000'`,
  'page()': PAGE,
  'total()': 'select found_rows() as total',
  'commits()': 'commit',
  'rolls_back()': 'rollback',
};

describe.runIf(hasServer(mysql.program))(`what ${mysql.name} says of a session`, () => {
  const server = useDatabase(mysql);
  beforeAll(async () => {
    for (const [head, body] of Object.entries(PROCEDURES))
      await server.admin(`create procedure app.${head} begin ${body}; end`);
    await server.admin(`create table app.log (line varchar(50)) engine = myisam;
      create table app.serial (id int auto_increment primary key)`);
  });
  const poolWith = (options = {}, resetSession?, config?) =>
    poolOf(mysql2Adapter({ ...server.options, ...options }, { resetSession }), config);

  describe('a value', () => {
    const VALUES = [
      'the handler left the door open',
      'lock tables; use other; set transaction read only; backup stage start',
      'ada@example.com cannot log into the shop := get_lock(',
      `\\'; handler items open; -- `,
      'ends with \\',
    ];

    it.each([{}, { multipleStatements: true }])('steers nothing, with %o', async (options) => {
      const [plain, wiping] = [poolWith(options), poolWith(options, 'auto')];
      for (const value of VALUES) {
        await borrow(plain, (db) => db.query('call add_note(?)', [value]));
        await borrow(wiping, (db) => db.query('select ?, ?', [value, value]));
        expect([...statesOf(plain), ...statesOf(wiping)]).toEqual(['idle', 'idle']);
      }
    });

    it('steers nothing where a backslash is no escape', async () => {
      const onConnect = (db) => db.query(`set sql_mode = 'NO_BACKSLASH_ESCAPES'`);
      const pool = poolWith({ multipleStatements: true }, false, { onConnect });
      await borrow(pool, (db) => db.query(`call add_note(concat('\\', '; handler items open'))`));
      expect(statesOf(pool)).toEqual(['idle']);
    });

    it('may be large, as may blanks and comments, and the idle connection keeps only the start', async () => {
      const adapter = mysql2Adapter(
        { ...server.options, multipleStatements: true },
        { resetSession: 'auto' },
      );
      let connection;
      const connect = async (link) => (connection = await adapter.connect(link));
      const pool = poolOf({ ...adapter, connect });
      await pool.transaction(async (db) => {
        await db.query('call add_note(?)', [JSON.stringify(Array(100_000).fill({ handler: 1 }))]);
        await db.query(`${' '.repeat(200_000)}/*${'* '.repeat(2_000_000)}*/ select 1`);
        expect(adapter.activity(connection).statement.length).toBeLessThan(20_000);
      });
    });
  });

  describe.each([
    ['with trackers', {}],
    ['without trackers', UNTRACKED],
  ])('%s', (_, options) => {
    it.each([
      'call reads_only()',
      'call reads_only_and_fails()',
      'set /* only */ transaction read only',
      'set session_track_transaction_info = off; call reads_only()',
      'lock tables items read',
      'flush tables items for export',
      ...(isMariadb ? [`execute immediate concat('lo', 'ck tables items read')`] : []),
      'use other',
    ])('the next borrower can write after %s', async (sql) => {
      const root = { socketPath: server.socketPath, user: 'root', password: '' };
      const pool = poolWith({ ...options, ...root, multipleStatements: true });
      await borrow(pool, (db) => db.query(sql).catch((error) => expect(error.sqlState).toBe('45000')));
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it.each([
      'create /* scratch */ temporary table scratch (a int)',
      'create /*!32302 temporary */ table scratch (a int)',
      'savepoint a; rollback /* second try */ to a',
    ])('%s does not pass for the end of a transaction', async (sql) => {
      const work = async (db) => {
        await add(db, 'a');
        for (const each of sql.split(';')) await db.query(each);
      };
      await expect(poolWith(options).transaction(thenThrow(work))).rejects.toBe(failure);
      expect(await server.stored()).toEqual([]);
      await poolWith(options).transaction(work);
      expect(await server.stored()).toEqual(['a']);
    });

    it('a schema change after mere reads has committed nothing', async () => {
      const work = async (db) => {
        await db.query('select count(*) from items');
        await db.query('create table items (a int)');
      };
      await expect(poolWith(options).transaction(work)).rejects.toMatchObject({ errno: 1050 });
    });

    it('tells the rollback of a procedure from its commit, whatever ran before', async () => {
      const pool = poolWith(options);
      const around = (name) => async (db) => (await add(db, name), db.query(`call ${name}()`));
      for (const before of ['commit', 'begin', 'call commits()', 'drop table if exists missing']) {
        await borrow(pool, (db) => db.query(before));
        await expect(pool.transaction(around('rolls_back'))).rejects.toMatchObject(ROLLED_BACK);
      }
      await borrow(pool, (db) => db.query('call rolls_back()'));
      await pool.transaction(around('commits'));
      expect(await server.stored()).toEqual(['commits']);
    });

    describe('and autocommit off', () => {
      const manualPool = () =>
        poolWith(options, false, { onConnect: (db) => db.query('set autocommit = 0') });

      it.each([
        ['a BEGIN', async (db) => (await db.query('begin'), add(db, 'by hand'))],
        ['a write', (db) => add(db, 'by hand')],
        ['a read that locks', (db) => db.query('select * from items for update')],
      ])('transaction() does not commit what %s began', async (_, begin) => {
        const pool = manualPool();
        await pool.withConnection(async (db) => {
          await begin(db);
          await expect(pool.transaction(() => {})).rejects.toThrow(/begun by hand/);
        });
        expect(await server.stored()).toEqual([]);
      });

      it('transaction() takes an isolation level after a mere read', async () => {
        const pool = manualPool();
        await pool.withConnection(async (db) => {
          await db.query('select count(*) from items');
          await pool.transaction((tx) => add(tx, 'a'), { isolation: 'serializable' });
        });
        expect(await server.stored()).toEqual(['a']);
      });
    });

    it('keeps no statement that was prepared under another sql_mode', async () => {
      await borrow(poolWith(options), async (db) => {
        const ask = async () => (await db.execute(`select 1 || 0 as answer`))[0][0].answer;
        await ask();
        await db.query(`set sql_mode = 'PIPES_AS_CONCAT'`);
        expect(await ask()).toBe('10');
      });
    });
  });

  describe('what a lease costs the server beside its own statements', () => {
    /** Gives the first word or two of each statement that the adapter has added. */
    async function addedTo(use, options = {}) {
      const sent = [];
      const onConnect = ({ connection: { stream } }) => {
        const write = stream.write.bind(stream);
        stream.write = (packet, done) => (
          sent.push(packet[4] === 3 ? String(packet.subarray(5)) : 'ping'),
          write(packet, done)
        );
      };
      const pool = poolWith(options, false, { onConnect });
      await pool.ready();
      await use(pool);
      await borrow(pool, () => {});
      return sent
        .map((text) => /^\W*([A-Z]+ ?[A-Z]*|ping)/.exec(text)?.[1].trim())
        .filter(Boolean)
        .join(', ');
    }
    const run =
      (...texts) =>
      async (db) => {
        for (const text of texts) await db.query(text).catch(() => {});
      };
    const lease =
      (...texts) =>
      (pool) =>
        borrow(pool, run(...texts));
    const transaction =
      (...texts) =>
      (pool) =>
        pool.transaction(run(...texts));
    const inTurn =
      (...uses) =>
      async (pool) => {
        for (const use of uses) await use(pool);
      };
    const BARE = 'START TRANSACTION, COMMIT';

    it.each([
      [
        'reads, writes and errors',
        lease('select 1', 'select nothing', 'show nothing', 'show tables', 'do 1'),
        '',
      ],
      ['a transaction by hand', lease('begin', 'select nothing', 'commit'), ''],
      ['one left open', lease('begin'), 'ROLLBACK'],
      ['a failed procedure', lease('call give_up()'), 'ROLLBACK, UNLOCK TABLES'],
      ['a mode for the next transaction', lease('set transaction read only'), 'ROLLBACK'],
      ['a lock', inTurn(lease('lock tables items read'), lease('select 1')), 'UNLOCK TABLES'],
      ['autocommit', lease('set autocommit = 0'), 'SET'],
      ['another database', lease('use other'), 'USE'],
      ['a transaction', transaction('select 1', `insert into items values ('a')`, 'call add_note(1)'), BARE],
      ['an error in one', transaction('select nothing', 'select 1'), 'START TRANSACTION, ping, COMMIT'],
      [
        'one after others whose counts are known',
        inTurn(
          lease('select nothing', 'show nothing', 'do nothing', 'begin', 'commit', 'rollback'),
          transaction('call add_note(1)'),
          transaction(),
        ),
        `${BARE}, ${BARE}`,
      ],
      ...['call add_note(1)', 'drop table if exists missing', 'create temporary table scratch (a int)'].map(
        (text) => [
          `one after ${text}`,
          inTurn(lease(text), transaction(), transaction()),
          `SHOW SESSION, ${BARE}, ${BARE}`,
        ],
      ),
      [
        'a schema change in one',
        transaction('drop table if exists missing', 'select 1', 'delete from items'),
        'START TRANSACTION, SET, COMMIT, SET',
      ],
      [
        'a procedure that commits in one',
        transaction('call commits()', 'select 1', 'delete from items', 'delete from items'),
        'START TRANSACTION, SET, SHOW SESSION, COMMIT, SET',
      ],
    ])('is, for %s', async (_, use, added) => {
      expect(await addedTo(use)).toBe(added);
    });

    it.each([
      ['reads', lease('select 1', 'show tables'), ''],
      ['a statement that may set a mode', lease('do 1'), 'ROLLBACK'],
      ['a procedure', lease('call add_note(1)'), 'ROLLBACK, UNLOCK TABLES'],
      [
        'a procedure in a transaction',
        transaction('call add_note(1)'),
        'START TRANSACTION, SHOW SESSION, COMMIT, ROLLBACK, UNLOCK TABLES',
      ],
    ])('without trackers is, for %s', async (_, use, added) => {
      expect(await addedTo(use, UNTRACKED)).toBe(added);
    });
  });

  it.each(['call add_note(@setting)', 'do 1', 'create temporary table scratch (a int)'])(
    "wipes after %s under 'auto', as the server need not report what that does",
    async (sql) => {
      const onConnect = vi.fn();
      const pool = poolWith({}, 'auto', { onConnect });
      await borrow(pool, (db) => db.query(sql));
      await pool.checkout();
      expect(onConnect).toHaveBeenCalledTimes(2);
    },
  );

  it("wipes after any statement under 'auto', where there are no trackers", async () => {
    const onConnect = vi.fn();
    const pool = poolWith(UNTRACKED, 'auto', { onConnect });
    await borrow(pool, idOf);
    await pool.checkout();
    expect(onConnect).toHaveBeenCalledTimes(2);
  });

  it('is still heard after a wipe, so that a harmless procedure costs nothing', async () => {
    const pool = poolWith();
    await takeFrom(pool, idOf);
    await borrow(pool, (db) => db.query('call add_note(1)'));
    expect(statesOf(pool)).toEqual(['idle']);
  });

  it("hides the last borrower's insert id under 'auto', without a wipe", async () => {
    const onConnect = vi.fn();
    const pool = poolWith({}, 'auto', { onConnect });
    await borrow(pool, (db) => db.query('insert into serial values ()'));
    expect(await borrow(pool, (db) => one(db, 'select last_insert_id()'))).toBe(0);
    expect(onConnect).toHaveBeenCalledOnce();
  });

  it("gives the results of a transaction's writes as the driver alone does", async () => {
    const run = async (db) => {
      const results = [];
      for (const sql of [
        'begin',
        `insert into items values ('a')`,
        `update items set name = 'b'`,
        'rollback',
      ])
        results.push((await db.query(sql))[0]);
      // MySQL 9 reports on a BEGIN and a ROLLBACK even unasked.
      return results.slice(1, -1);
    };
    const alone = await driver.createConnection(server.options);
    onTestFinished(() => alone.end());
    expect(await borrow(poolWith(), run)).toEqual(await run(alone));
  });

  describe('a write to a table without transactions', () => {
    const log = (db) => db.query(`insert into log values ('kept')`);

    it('is not reported as rolled back', async () => {
      const pool = poolWith();
      const work = thenThrow(async (db) => (await add(db, 'undone'), log(db)));
      const told = { ...PARTLY_COMMITTED, message: expect.stringContaining('MyISAM'), cause: failure };
      await expect(pool.transaction(work)).rejects.toMatchObject(told);
      await expect(pool.transaction(() => pool.transaction(work))).rejects.toMatchObject(PARTLY_COMMITTED);
      expect(await server.stored()).toEqual([]);
    });

    it('leaves the outcome unknown where the server rolled back unasked, or was not heard', async () => {
      const proxy = await proxyTo(server.port);
      const pool = poolWith({ port: proxy.port });
      for (const end of [(db) => db.query('call rolls_back()'), (db) => (proxy.cut(), idOf(db))])
        await expect(pool.transaction(async (db) => (await log(db), end(db)))).rejects.toMatchObject(UNKNOWN);
    });

    it('is not blamed on a nested transaction that came after it', async () => {
      const pool = poolWith();
      await pool.transaction(async (db) => {
        await log(db);
        await expect(pool.transaction(thenThrow((tx) => add(tx, 'undone')))).rejects.toBe(failure);
        await add(db, 'a');
      });
      expect(await server.stored()).toEqual(['a']);
    });
  });

  describe('in a transaction, a borrower reads', () => {
    const warningsOf = async (db) => (await db.query('show warnings'))[0].map((row) => row.Code);

    it.each([
      [PAGE, 'call total()'],
      [PAGE, 'set @n = 0; select found_rows() as total'],
      ['call page()', 'select found_rows() as total'],
    ])('its own found_rows(), case %#', async (first, second) => {
      const pool = poolWith({ multipleStatements: true });
      const read = async (db) => {
        await db.query(first);
        const [results] = await pool.transaction((tx) => tx.query(second));
        return results.flat().find((row) => 'total' in row).total;
      };
      await borrow(pool, (db) => db.query('call page()'));
      expect([await pool.transaction(read), await pool.transaction(read)]).toEqual([100, 100]);
    });

    it.each([
      [`insert into items values ('a')`, 1062],
      ['create table items (a int)', 1050],
      ['call reads_only_and_fails()', 1568],
    ])('the error of %s among its warnings', async (sql, code) => {
      const seen = await poolWith().transaction(async (db) => {
        await add(db, 'a');
        await failureOf(() => db.query(sql));
        return warningsOf(db);
      });
      expect(seen).toContain(code);
    });

    it('the warnings of a deadlock, and still nothing commits after it', async () => {
      const rival = await driver.createConnection(server.options);
      onTestFinished(() => rival.end());
      const work = async (db) => {
        await add(db, 'mine');
        await rival.query('begin');
        await rival.query(`insert into items select concat('theirs ', seq) from (${numbers(50)}) n`);
        const blocked = add(rival, 'mine').then(() => rival.rollback());
        await failureOf(() => add(db, 'theirs 1'));
        seen = await warningsOf(db);
        await Promise.all([add(db, 'after'), blocked]);
      };
      let seen;
      await expect(poolWith().transaction(work)).rejects.toMatchObject(ROLLED_BACK);
      expect([seen, await server.stored()]).toEqual([[1213], []]);
    });
  });

  describe('the statements of execute()', () => {
    const preparedOn = async (db) => {
      const [rows] = await db.query(`show session status where variable_name like 'Com_stmt_%'`);
      const count = (name) => Number(rows.find((row) => row.Variable_name === `Com_stmt_${name}`).Value);
      return count('prepare') - count('close');
    };

    it.each([
      ['a few hundred', () => server.url, 256],
      ['the bound in the options', () => ({ ...server.options, maxPreparedStatements: 290 }), 290],
      ['the bound in the URL', () => `${server.url}?maxPreparedStatements=3`, 3],
    ])('are kept to %s', async (_, source, bound) => {
      await borrow(poolOf(mysql2Adapter(source)), async (db) => {
        await Promise.all(Array.from({ length: 300 }, (_, n) => db.execute(`select ${n}`)));
        expect(await preparedOn(db)).toBe(bound);
      });
    });

    it('fail only once when the server has forgotten one', async () => {
      await borrow(poolWith(), async (db) => {
        const query = await new Promise((done) => {
          const sent = db.connection.execute('select 1 as n', () => done({ sent }));
        });
        query.sent.statement.close();
        await expect(db.execute('select 1 as n')).rejects.toMatchObject({ errno: 1243 });
        expect((await db.execute('select 1 as n'))[0]).toEqual([{ n: 1 }]);
      });
    });
  });

  describe('once it has become read-only', () => {
    async function poolOfThree(config?) {
      const pool = poolWith({}, false, { size: 3, ...config });
      const leases = await Promise.all([1, 2, 3].map(() => pool.checkout()));
      const ids = await Promise.all(leases.map((lease) => idOf(lease.connection)));
      onTestFinished(() => server.setDemoted(false));
      return { pool, leases, ids };
    }
    const survivorsOf = async (ids) => (await server.connectionIds()).filter((id) => ids.includes(id));

    it('one refused write retires the idle connections, and the lent ones as they come back', async () => {
      const { leases, ids } = await poolOfThree();
      leases[0].release();
      await server.setDemoted(true);
      await expect(add(leases[1].connection, 'a')).rejects.toThrow(/read.only/);
      await eventually(async () => expect(await survivorsOf([ids[0]])).toEqual([]));
      expect(await idOf(leases[2].connection)).toBe(ids[2]);
      for (const lease of leases.slice(1)) lease.release();
      await eventually(async () => expect(await survivorsOf(ids)).toEqual([]));
    });

    it('a ping finds it out before any write', async () => {
      const { pool, leases, ids } = await poolOfThree({ verifyAfterMs: 0 });
      for (const lease of leases) lease.release();
      await server.setDemoted(true);
      expect(ids).not.toContain(await borrow(pool, idOf));
    });

    it('a pool that has only known it so keeps its other connections', async () => {
      await server.setDemoted(true);
      const { pool, leases, ids } = await poolOfThree({ verifyAfterMs: 0 });
      await failureOf(() => add(leases[0].connection, 'a'));
      for (const lease of leases) lease.release();
      expect(ids.slice(1)).toContain(await borrow(pool, idOf));
    });
  });
});
