import { connect } from 'node:net';
import { beforeAll, describe, expect, it } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { runAsOwner } from '../../../src/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers, one } from '../databases/mysql.js';
import {
  borrow,
  failureOf,
  PARTLY_COMMITTED,
  poolOf,
  ROLLED_BACK,
  takeFrom,
  TIMED_OUT,
  UNKNOWN,
  useDatabase,
} from '../support.js';

const { add } = mysql;
const failure = new Error('The borrower gives up.');
const FAIL = `signal sqlstate '45000'`;
const PROCEDURES = {
  commits: 'commit',
  commits_and_fails: `commit; ${FAIL}`,
  commits_and_begins: 'commit; start transaction',
  undoes_its_own: `start transaction; insert into items values ('own'); rollback; ${FAIL}`,
  changes_schema: 'drop table if exists missing',
  rolls_back: 'rollback',
  rolls_back_and_begins: 'rollback; start transaction',
  does_both: 'commit; rollback',
  only_fails: FAIL,
  only_writes: `insert into items values ('own')`,
  uses_scratch: 'create temporary table scratch (a int); drop temporary table scratch',
};
const COMMITTING = [
  'create table items (a int)',
  '/* tagged */ alter table items drop column missing',
  'drop table if exists missing',
  'lock tables items write',
  'do 1; call commits_and_begins()',
  ...Object.keys(PROCEDURES)
    .slice(0, 5)
    .map((name) => `call ${name}()`),
];

/** In the server's greeting, it follows the version. */
function changeThreadId(greeting) {
  greeting.writeUInt32LE(999_999, greeting.indexOf(0, 5) + 1);
}

describe.runIf(hasServer(mysql.program))(`a transaction on ${mysql.name}`, () => {
  const server = useDatabase(mysql);
  beforeAll(async () => {
    for (const [name, body] of Object.entries(PROCEDURES))
      await server.admin(`create procedure app.${name}() begin ${body}; end`);
  });
  const newPool = (options?) =>
    poolOf(mysql2Adapter({ ...server.options, multipleStatements: true, ...options }));
  /** Writes before and after a statement whose error it swallows, all at once. */
  const around =
    (sql, method = 'query') =>
    (db) =>
      Promise.allSettled([add(db, 'before'), db[method](sql), add(db, 'later')]);
  const thenThrow = (work) => async (db) => (await work(db), Promise.reject(failure));

  it.each(COMMITTING)('says that part was committed, if it throws after %s', async (sql) => {
    const pool = newPool();
    await expect(pool.transaction(thenThrow(around(sql)))).rejects.toMatchObject({
      ...PARTLY_COMMITTED,
      cause: failure,
    });
    await borrow(pool, (db) => add(db, 'next'));
    expect(await server.stored()).toEqual(['before', 'next']);
  });

  it.each(COMMITTING.filter((sql) => !sql.includes('undoes')))(
    'commits the rest, if it returns after %s',
    async (sql) => {
      await newPool().transaction(around(sql, sql.includes(';') ? 'query' : 'execute'));
      expect(await server.stored()).toEqual(['before', 'later']);
    },
  );

  it("gives a failed schema change's error as the cause", async () => {
    const work = async (db) => (await add(db, 'a'), db.query('create table items (a int)'));
    await expect(newPool().transaction(work)).rejects.toMatchObject({
      ...PARTLY_COMMITTED,
      cause: { errno: 1050 },
    });
  });

  it('passes on the error of a failed schema change that had no work to commit', async () => {
    await expect(newPool().transaction((db) => db.query('create table items (a int)'))).rejects.toMatchObject(
      { errno: 1050 },
    );
  });

  it.each([
    'call only_fails()',
    'call only_writes()',
    'call uses_scratch()',
    'create tabel typo',
    'create temporary table scratch (a int)',
    `do 1; select 'commit'`,
  ])('passes on the error and keeps nothing, if it throws after %s', async (sql) => {
    await expect(newPool().transaction(thenThrow(around(sql)))).rejects.toBe(failure);
    expect(await server.stored()).toEqual([]);
  });

  it.each(['call rolls_back()', 'rollback and chain', 'do 1; rollback'])(
    'says that it was rolled back by %s',
    async (sql) => {
      await expect(newPool({ pipelining: true }).transaction(around(sql))).rejects.toMatchObject(ROLLED_BACK);
      expect(await server.stored()).toEqual([]);
    },
  );

  it.each(['does_both', 'rolls_back_and_begins'])(
    'says that it cannot know, after a procedure that %s',
    async (name) => {
      await expect(newPool().transaction(around(`call ${name}()`))).rejects.toMatchObject(UNKNOWN);
    },
  );

  it('says so in a nested transaction too, whose savepoint went with the commit', async () => {
    const pool = newPool();
    let nested;
    const work = async () =>
      (nested = await failureOf(() => pool.transaction(thenThrow(around('call commits()')))));
    await expect(pool.transaction(thenThrow(work))).rejects.toMatchObject(PARTLY_COMMITTED);
    expect([nested.name, await server.stored()]).toEqual([PARTLY_COMMITTED.name, ['before']]);
  });

  it.each([
    ['has finished', (db) => db.query('drop table if exists missing'), PARTLY_COMMITTED],
    ['is under way', (db) => void db.query('drop table if exists missing').catch(() => {}), UNKNOWN],
    ['is under way in a procedure', (db) => void db.query('call commits()').catch(() => {}), UNKNOWN],
    ['is hidden in a procedure', (db) => db.query('call commits_and_begins()'), UNKNOWN],
  ])('does not claim a rollback, if it is aborted when a commit %s', async (_, commit, outcome) => {
    const [pool, controller] = [newPool(), new AbortController()];
    const work = async (db) => (await add(db, 'before'), await commit(db), controller.abort());
    let result;
    await runAsOwner(() => (result = failureOf(() => pool.transaction(work))), {
      signal: controller.signal,
    }).catch(() => {});
    expect(await result).toMatchObject(outcome);
    await borrow(pool, mysql.idOf);
    expect(await server.stored()).toEqual(['before']);
  });

  it.each([
    ['returns', (work) => work, /nobody reads/],
    ['throws', thenThrow, /gives up/],
  ])('does not wait for ever behind a stream that nobody reads, if it %s', async (_, wrap, message) => {
    const pool = newPool();
    const work = async (db) => {
      await add(db, 'undone');
      await db.connection.query(numbers(1000)).stream({ highWaterMark: 1 })[Symbol.asyncIterator]().next();
    };
    await expect(pool.transaction(wrap(work))).rejects.toThrow(message);
    await borrow(pool, (db) => add(db, 'next'));
    expect(await server.stored()).toEqual(['next']);
  });

  it('undoes a nested transaction that is the first thing after a commit', async () => {
    const pool = newPool();
    await pool.transaction(async (db) => {
      await db.query('call commits()');
      await expect(pool.transaction(thenThrow((tx) => add(tx, 'undone')))).rejects.toBe(failure);
      await add(db, 'later');
    });
    expect(await server.stored()).toEqual(['later']);
  });

  it('still undoes a nested transaction that began after the commit', async () => {
    const pool = newPool();
    await pool.transaction(async () => {
      await pool.transaction(around('drop table if exists missing'));
      await expect(pool.transaction(thenThrow((db) => add(db, 'undone')))).rejects.toBe(failure);
    });
    expect(await server.stored()).toEqual(['before', 'later']);
  });

  it.each(['commit', 'begin', 'commit and chain'])(
    'says that part was committed by %j among other statements',
    async (sql) => {
      const work = thenThrow(around(`do 1; ${sql}`));
      await expect(
        poolOf({ ...server.adapter(), fenced: false }).transaction(thenThrow(around(sql))),
      ).rejects.toMatchObject(PARTLY_COMMITTED);
      expect(await server.stored()).toEqual(['before']);
      await server.clear();
      await expect(newPool({ multipleStatements: false }).transaction(work)).rejects.toBe(failure);
      expect(await server.stored()).toEqual([]);
    },
  );

  it('passes on a failure that is no error, when it may be run again', async () => {
    await expect(newPool().transaction(() => Promise.reject(), { retries: 1 })).rejects.toBeUndefined();
  });

  it('leaves no transaction open where the server chains them', async () => {
    const pool = newPool();
    await pool.withConnection(async (db) => {
      await db.query(`set completion_type = 'CHAIN'`);
      await pool.transaction((tx) => add(tx, 'committed'));
      await add(db, 'after a commit');
      await expect(pool.transaction(thenThrow((tx) => add(tx, 'undone')))).rejects.toBe(failure);
      await add(db, 'after a rollback');
      expect(await server.stored()).toEqual(['after a commit', 'after a rollback', 'committed']);
    });
  });

  it('may write in a session that is read-only, if it says so', async () => {
    const pool = poolOf(server.adapter(), {
      onConnect: (db) => db.query('set session transaction read only'),
    });
    await pool.transaction((db) => add(db, 'a'), { readOnly: false });
    const id = await borrow(pool, mysql.idOf);
    await expect(pool.transaction((db) => add(db, 'b'))).rejects.toMatchObject({ errno: 1792 });
    // A refused write may mean a demotion, and a new connection may reach the new primary.
    expect([await server.stored(), (await borrow(pool, mysql.idOf)) === id]).toEqual([['a'], false]);
  });

  it.each([
    ['has yet to be answered', (db) => void db.query('begin')],
    ['ended in an error', (db) => failureOf(() => db.query('call begin_and_fail()'))],
  ])('is refused behind a BEGIN that %s', async (_, begin) => {
    const pool = newPool();
    await pool.withConnection(async (db) => {
      await begin(db);
      await expect(pool.transaction(() => {})).rejects.toThrow(/begun by hand/);
    });
  });

  it('says that it cannot know of a schema change in a procedure, where autocommit is off', async () => {
    await server.admin(`create procedure app.changes_and_writes()
      begin drop table if exists missing; insert into items values ('own'); end`);
    const pool = poolOf(server.adapter(), { onConnect: (db) => db.query('set autocommit = 0') });
    await expect(pool.transaction(thenThrow(around('call changes_and_writes()')))).rejects.toMatchObject(
      UNKNOWN,
    );
    await expect(pool.transaction(thenThrow((db) => db.query('call only_writes()')))).rejects.toBe(failure);
    expect(await server.stored()).toEqual(['before']);
  });

  it('keeps nothing of a nested one that may have committed, nor of what follows', async () => {
    const pool = newPool();
    const nested = thenThrow((db) => db.query('call does_both()'));
    const work = async (db) => (await failureOf(() => pool.transaction(nested)), add(db, 'later'));
    await expect(pool.transaction(work)).rejects.toMatchObject(UNKNOWN);
    expect(await server.stored()).toEqual([]);
  });

  it('goes on after a lock that it could not get, as the server undoes only that statement', async () => {
    await borrow(newPool(), async (rival) => {
      await rival.query(`begin; insert into items values ('taken')`);
      await newPool().transaction(async (db) => {
        await db.query('set innodb_lock_wait_timeout = 0');
        expect((await around(`insert into items values ('taken')`)(db))[1].reason.errno).toBe(1205);
      });
    });
    expect(await server.stored()).toEqual(['before', 'later']);
  });

  it('waits for a stream that is being read, however slowly', async () => {
    let count = 0;
    await newPool().transaction((db) => {
      const stream = db.connection.query(numbers(8)).stream({ highWaterMark: 1 });
      void stream.forEach(() => new Promise((resolve) => setTimeout(resolve, 150, count++)));
    });
    expect(count).toBeGreaterThan(5);
  });

  describe("behind a proxy that gives out ids of its own, so that the server's counters may be shared,", () => {
    function poolBehindProxy() {
      const stream = () => connect(server.port, '127.0.0.1').prependOnceListener('data', changeThreadId);
      return newPool({ stream });
    }

    it.each([
      ['commits', PARTLY_COMMITTED, ['before']],
      ['rolls_back', { message: failure.message }, []],
      ['only_writes', { message: failure.message }, []],
    ])('still tells what a procedure did that %s', async (name, outcome, stored) => {
      const pool = poolBehindProxy();
      await borrow(pool, (db) => db.query('call commits()'));
      await expect(pool.transaction(thenThrow(around(`call ${name}()`)))).rejects.toMatchObject(outcome);
      expect(await server.stored()).toEqual(stored);
    });

    it('sends no KILL for a query that has timed out, and waits for its answer', async () => {
      const pool = poolBehindProxy();
      const limited = poolOf(pool.config.adapter, { queryTimeoutMs: 100 });
      await borrow(limited, async (db) => {
        await expect(db.query(`insert into items select sleep(0.3)`)).rejects.toMatchObject(TIMED_OUT);
        expect(await mysql.read(db)).toEqual(['0']);
      });
    });
  });

  describe.each(['UUID_SHORT', 'session_track_state_change', 'SHOW SESSION'])(
    'on a server that lacks %s',
    (words) => {
      /** The words are misspelt on their way, so the real server refuses them as such a one would. */
      function stream() {
        const socket = connect(server.port, '127.0.0.1');
        const write = socket.write.bind(socket);
        const misspelt = (bytes) =>
          bytes.includes(words)
            ? Buffer.from(bytes).fill('x', bytes.indexOf(words), bytes.indexOf(words) + 1)
            : bytes;
        return socket.once('connect', () => (socket.write = (bytes, done) => write(misspelt(bytes), done)));
      }

      it('commits, rolls back, and does not hide what a procedure may have committed', async () => {
        const pool = newPool({ stream });
        await borrow(pool, (db) => db.query('call only_fails()').catch(() => {}));
        await pool.transaction((db) => add(db, 'committed'));
        await expect(pool.transaction(thenThrow(around('call only_writes()')))).rejects.toBe(failure);
        const outcome = words === 'SHOW SESSION' ? UNKNOWN : PARTLY_COMMITTED;
        await expect(pool.transaction(thenThrow(around('call commits()')))).rejects.toMatchObject(outcome);
        expect(await server.stored()).toEqual(['before', 'committed']);
      });

      it('is undone if its owner is aborted, and the connection is wiped and kept', async () => {
        const pool = newPool({ stream });
        const id = await borrow(pool, mysql.idOf);
        await takeFrom(pool, (db) => db.query(`set @setting = 1; begin; insert into items values ('a')`));
        const look = async (db) => [await mysql.idOf(db), await mysql.getSetting(db), await mysql.read(db)];
        expect(await borrow(pool, look)).toEqual([id, 0, []]);
      });
    },
  );

  it('leaves the count of rows that a procedure changed to its caller', async () => {
    const work = async (db) => (await db.query('call only_writes()'), one(db, 'select row_count()'));
    expect(await newPool().transaction(work)).toBe(1);
  });
});
