import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { GRACE_MS } from '../../../src/adapters/shared/grace.js';
import { startMysql } from '../../support/mysql.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers, one } from '../databases/mysql.js';
import { failureOf, PARTLY_COMMITTED, UNKNOWN } from '../support.js';
import { connectionTo, runAll, wireTo } from './wire.js';

const { transactions } = mysql2Adapter({});
const [PARTLY, MAYBE] = [PARTLY_COMMITTED.name, UNKNOWN.name];
const UNTRACKED = { flags: ['-SESSION_TRACK'] };
const add = (name) => `insert into items values ('${name}')`;
const LOG = `insert into log values ('kept')`;
const FAIL = `signal sqlstate '45000'`;
const SCHEMA_CHANGE = 'drop table if exists missing';
const FAILED_SCHEMA_CHANGE = 'create table items (a int)';

const PROCEDURES = {
  commits: 'commit',
  commits_and_begins: 'commit; start transaction',
  rolls_back: 'rollback',
  does_both: 'commit; rollback',
  starts_over_and_fails: `rollback; start transaction; ${FAIL}`,
  only_fails: FAIL,
  only_writes: add('own'),
  changes_schema: SCHEMA_CHANGE,
  changes_and_writes: `${SCHEMA_CHANGE}; ${add('own')}`,
  changes_and_holds: `${SCHEMA_CHANGE}; set autocommit = 0; ${add('own')}`,
};

describe.runIf(hasServer(mysql.program))(`the adapter's transactions on ${mysql.name}`, () => {
  let server;
  beforeAll(async () => {
    server = await startMysql(mysql.program, { args: ['--innodb-rollback-on-timeout'] });
    await server.admin(`use app; create table items (name varchar(50) primary key);
      create table log (line varchar(50)) engine = myisam;
      create function writes() returns int begin ${add('own')}; return 1; end;
      create view writing as select writes();
      create function conflicts() returns int begin signal sqlstate '40001' set mysql_errno = 1213; return 1; end;
      ${Object.entries(PROCEDURES)
        .map(([name, body]) => `create procedure ${name}() begin ${body}; end`)
        .join(';')}`);
  });
  beforeEach(() => server.admin('delete from app.items'));
  afterAll(() => server?.stop());

  const stored = async () =>
    (await server.admin('select * from app.items order by 1')).map((row) => row.name);
  const open = async (options?) => (await connectionTo({ ...server.options, ...options })).db;
  /** A connection that has run `before`, begun a transaction, and run `texts` in it. */
  async function begun(texts, options = {}, before = []) {
    const db = await open(options);
    await runAll(db, before);
    await transactions.begin(db, {});
    await runAll(db, texts);
    return db;
  }
  const nameOfFailure = (promise) =>
    promise.then(
      () => undefined,
      ({ name }) => name,
    );
  const doubtOf = (db) => transactions.committedEarly(db)?.name;
  const rollBack = (db) => nameOfFailure(transactions.rollback(db));

  describe.each([
    ['with trackers', {}],
    ['without trackers', UNTRACKED],
  ])('%s, a rollback', (_, options) => {
    it.each([
      [[add('a'), 'commit and chain'], ['a']],
      [[add('a'), 'begin'], ['a']],
      [[add('a'), 'set autocommit = 0', 'set autocommit = 1'], ['a']],
      [[add('a'), 'commit nonsense', 'call commits()'], ['a']],
      [['call only_writes()', FAILED_SCHEMA_CHANGE], ['own']],
      [[LOG, FAILED_SCHEMA_CHANGE], []],
      [[SCHEMA_CHANGE, add('a')], []],
      [['call changes_schema()', add('a')], []],
    ])('tells of a commit in %j', async (texts, kept) => {
      expect([await rollBack(await begun(texts, options)), await stored()]).toEqual([PARTLY, kept]);
    });

    it.each([
      [['select * from items', 'savepoint a', 'commit', add('a')]],
      [[add('a'), 'rollback', FAILED_SCHEMA_CHANGE]],
      [[add('a'), 'commit nonsense', 'start transaction nonsense']],
    ])('has nothing to tell after %j', async (texts) => {
      expect([await rollBack(await begun(texts, options)), await stored()]).toEqual([undefined, []]);
    });

    it('is in doubt after a procedure that changes the schema and then turns autocommit off', async () => {
      const db = await begun([add('a'), 'call changes_and_holds()'], options);
      expect([await rollBack(db), await stored()]).toEqual([MAYBE, ['a']]);
    });

    it('to a savepoint is not blamed for the work of an earlier commit', async () => {
      const db = await begun([add('a'), 'commit'], options);
      await transactions.savepoint(db, 'part');
      await runAll(db, ['commit', add('undone')]);
      await transactions.rollbackToSavepoint(db, 'part');
      expect([await transactions.commit(db), await stored()]).toEqual([true, ['a']]);
    });
  });

  it('takes a write that failed for no work, where there are no trackers to say otherwise', async () => {
    const db = await begun(['insert into items values (null)', 'begin', add('a')], UNTRACKED);
    expect([await rollBack(db), await stored()]).toEqual([undefined, []]);
  });

  it('tells of the commit of a write that looked like a read', async () => {
    const db = await begun(['select * from writing', 'set autocommit = 1'], {}, ['set autocommit = 0']);
    expect([await rollBack(db), await stored()]).toEqual([PARTLY, ['own']]);
  });

  describe("tells a procedure's commit by the server's counters", () => {
    const outcome = async (db) => {
      await transactions.begin(db, {});
      await runAll(db, [add('a'), 'call commits()']);
      return rollBack(db);
    };

    it('after a COMMIT that the server did not understand', async () => {
      const db = await open();
      await runAll(db, ['commit nonsense']);
      expect(await outcome(db)).toBe(PARTLY);
    });

    it('after a new login has set them back', async () => {
      const db = await open();
      await db.commit();
      await db.changeUser({});
      expect(await outcome(db)).toBe(PARTLY);
    });

    it('after an init_connect that has moved them', async () => {
      await server.admin(`set global init_connect = 'rollback'`);
      onTestFinished(() => server.admin(`set global init_connect = ''`));
      expect(await outcome(await open())).toBe(PARTLY);
    });

    it('and does not take them for nought where it could not read them', async () => {
      const wire = wireTo(server.port);
      const mend = wire.change('SHOW SESSION');
      const db = await begun([add('a'), 'call only_fails()'], { stream: wire.stream }, ['call commits()']);
      mend();
      expect([await rollBack(db), await stored()]).toEqual([undefined, []]);
    });
  });

  describe('what can be said without asking the server', () => {
    it.each([
      [add('b'), undefined],
      ['commit', MAYBE],
      ['begin', MAYBE],
    ])('while %s is under way is %s', async (sql, doubt) => {
      const db = await begun([add('a')]);
      const answered = db.query(sql);
      expect(doubtOf(db)).toBe(doubt);
      await answered;
    });

    it.each(['call only_writes()', 'create tabel typo', 'commit'])('is nothing after %s', async (sql) => {
      expect(doubtOf(await begun([sql, 'select 1']))).toBeUndefined();
    });

    it('is in doubt after a failed procedure, until the counters have cleared it', async () => {
      const wire = wireTo(server.port);
      const db = await begun([add('a'), 'call only_fails()', 'select 1'], { stream: wire.stream });
      const doubts = [doubtOf(db)];
      wire.takeSent();
      const set = transactions.savepoint(db, 'part');
      doubts.push(doubtOf(db), wire.takeSent());
      await set;
      expect([...doubts, doubtOf(db)]).toEqual([MAYBE, MAYBE, 'SHOW SESSION', undefined]);
    });

    it('is nothing outside a transaction, or of a connection that the adapter did not open', async () => {
      for (const each of [await open(), {}])
        expect([transactions.isOpen(each), doubtOf(each)]).toEqual([false, undefined]);
    });
  });

  describe('a commit gives false, and keeps nothing,', () => {
    const expectLost = async (db) =>
      expect([await transactions.commit(db), await stored()]).toEqual([false, []]);

    it('behind a rollback that has yet to be answered', async () => {
      const db = await begun([add('a')]);
      void db.query('call rolls_back()');
      await expectLost(db);
    });

    it('after a new login', async () => {
      const db = await begun([add('a')]);
      await db.changeUser({});
      await db.query(add('b'));
      await expectLost(db);
    });

    it('after a function has reported a deadlock', async () => {
      await expectLost(await begun([add('a'), 'select conflicts()']));
    });

    it('after a procedure has waited too long for a lock, where the server then rolls back', async () => {
      const rival = await begun([add('own')]);
      await expectLost(
        await begun([add('a'), 'call only_writes()'], {}, ['set innodb_lock_wait_timeout = 0']),
      );
      await transactions.rollback(rival);
    });

    it('after a deadlock in a procedure', async () => {
      const db = await begun([add('a')]);
      // The server sacrifices the transaction that has written less.
      const rival = await begun([add('own'), `insert into items select seq from (${numbers(50)}) n`]);
      const blocked = rival.query(add('a')).then(() => transactions.rollback(rival));
      await expect(db.query('call only_writes()')).rejects.toMatchObject({ errno: 1213 });
      await blocked;
      await expectLost(db);
    });
  });

  it('may begin once the server has rolled back one that was begun by hand', async () => {
    const [rival, db] = [await begun([add('taken')]), await open()];
    await runAll(db, ['set innodb_lock_wait_timeout = 0', 'begin', add('lost'), add('taken')]);
    await transactions.begin(db, {});
    await db.query(add('a'));
    await Promise.all([transactions.commit(db), transactions.rollback(rival)]);
    expect(await stored()).toEqual(['a']);
  });

  describe('a savepoint', () => {
    async function withPart(texts, before?) {
      const db = await begun([add('a')], {}, before);
      await transactions.savepoint(db, 'part');
      await runAll(db, texts);
      return db;
    }
    const undoPart = (db) => nameOfFailure(transactions.rollbackToSavepoint(db, 'part'));

    it('is gone once it has been released', async () => {
      const db = await withPart([]);
      await transactions.releaseSavepoint(db, 'part');
      await expect(db.query('rollback to part')).rejects.toMatchObject({ errno: 1305 });
    });

    it('that went with a commit is released without a word, unless work was lost too', async () => {
      const db = await withPart(['call commits()']);
      expect(await transactions.releaseSavepoint(db, 'part')).toBe(true);
      await db.query('call does_both()');
      await expect(transactions.releaseSavepoint(db, 'part')).rejects.toMatchObject(PARTLY_COMMITTED);
    });

    it.each([
      [[], ['a', 'later'], undefined],
      [['rollback'], ['a'], PARTLY],
    ])('that went with a commit leaves the rest to be judged by itself: %j', async (texts, kept, name) => {
      const db = await withPart([SCHEMA_CHANGE, add('undone')]);
      expect(await undoPart(db)).toBe(PARTLY);
      await runAll(db, [add('later'), ...texts]);
      expect([await nameOfFailure(transactions.commit(db)), await stored()]).toEqual([name, kept]);
    });

    it('that may have gone with a commit takes the rest with it', async () => {
      const db = await withPart(['call changes_and_writes()'], ['set autocommit = 0']);
      expect(await undoPart(db)).toBe(MAYBE);
      await db.query(add('later'));
      expect([await nameOfFailure(transactions.commit(db)), await stored()]).toEqual([MAYBE, ['a']]);
    });

    it('works in a transaction that was begun by hand', async () => {
      const db = await open();
      await db.query('begin');
      for (const end of ['releaseSavepoint', 'rollbackToSavepoint']) {
        await transactions.savepoint(db, 'part');
        await db.query(add(end));
        await transactions[end](db, 'part');
      }
      expect([await transactions.commit(db), await stored()]).toEqual([true, ['releaseSavepoint']]);
    });
  });

  describe('a write to a table without transactions', () => {
    it('is named, with what to do about it', async () => {
      await expect(transactions.rollback(await begun([add('a'), LOG]))).rejects.toThrow(
        'This transaction failed after it had written to a table without transactions, such as one of MyISAM or ' +
          'MEMORY. Those writes stay, and the rest were rolled back. Use InnoDB for tables that transactions write to.',
      );
      expect(transactions.committedEarly(await begun([LOG])).message).toBe(
        'This transaction failed after a statement that writes to a table without transactions, such as one of ' +
          'MyISAM or MEMORY, and no rollback undoes that. Look for its writes before you run it again.',
      );
    });

    it('is not held against the next transaction', async () => {
      expect(doubtOf(await begun([add('a')], {}, ['begin', LOG, 'commit']))).toBeUndefined();
    });
  });

  describe('when the server refuses', () => {
    async function refusing(words, texts) {
      const wire = wireTo(server.port);
      const db = await begun(texts, { stream: wire.stream });
      wire.change(words);
      wire.takeSent();
      return { db, wire };
    }

    it("the COMMIT, that is the server's own error, and the counters are read anew", async () => {
      const { db, wire } = await refusing('COMMIT', [add('a')]);
      await expect(transactions.commit(db)).rejects.toMatchObject({ errno: 1064 });
      await transactions.rollback(db);
      await transactions.begin(db, {});
      expect(wire.takeSent()).toBe('COMMIT, ROLLBACK, SHOW SESSION, START TRANSACTION');
      expect(await stored()).toEqual([]);
    });

    it('the ROLLBACK, the connection is left for the pool to deal with', async () => {
      const { db } = await refusing('ROLLBACK', [add('a')]);
      await expect(transactions.rollback(db)).rejects.toMatchObject({ errno: 1064 });
      expect(await one(db, 'select 1')).toBe(1);
    });

    it('to turn autocommit off after an early end, the next write is never sent', async () => {
      const { db } = await refusing('SET autocommit', ['call rolls_back()']);
      await expect(db.query(add('a'))).rejects.toMatchObject({ fatal: true });
      expect(await stored()).toEqual([]);
    });

    it('the ping after an error, no other follows', async () => {
      const wire = wireTo(server.port);
      const db = await begun([], { stream: wire.stream });
      wire.refusePings();
      wire.takeSent();
      await runAll(db, ['select nothing', 'select 1']);
      expect(wire.takeSent()).toBe('ping');
    });

    it.each([
      ['only_fails', 'rollback'],
      ['starts_over_and_fails', 'commit'],
    ])('that ping, a procedure that %s next leaves a %s in doubt', async (name, end) => {
      const wire = wireTo(server.port);
      const db = await begun([add('a')], { stream: wire.stream });
      wire.refusePings();
      await runAll(db, ['select nothing', `call ${name}()`, 'select 1']);
      expect([await nameOfFailure(transactions[end](db)), await stored()]).toEqual([MAYBE, []]);
    });
  });

  describe('on a connection that is lost', () => {
    const LOST = { name: 'Error', fatal: true };

    it('before the COMMIT is sent, nothing is in doubt', async () => {
      const db = await begun([add('a')]);
      db.destroy();
      await expect(transactions.commit(db)).rejects.toMatchObject(LOST);
    });

    it.each([
      ['in a transaction', () => begun([add('a')])],
      ['outside one', open],
    ])('while a ROLLBACK %s is under way, nothing is in doubt', async (_, start) => {
      const db = await start();
      const { stream } = db.connection;
      stream.write = () => stream.destroy();
      await expect(transactions.rollback(db)).rejects.toMatchObject(LOST);
    });

    it('before the counters are read, a procedure may have committed', async () => {
      const db = await begun([add('a'), 'call commits_and_begins()']);
      db.destroy();
      expect([await rollBack(db), await stored()]).toEqual([MAYBE, ['a']]);
    });
  });

  describe('the wait for what was sent before', () => {
    function takeClock() {
      vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
      onTestFinished(() => void vi.useRealTimers());
    }
    const letTimePass = () => vi.advanceTimersByTime(GRACE_MS * 10);

    it('lasts as long as a statement does, and leaves no timer', async () => {
      const [rival, db] = [await begun([add('a')]), await begun([])];
      takeClock();
      void db.query(add('a'));
      const committed = transactions.commit(db);
      letTimePass();
      await transactions.rollback(rival);
      expect([await committed, vi.getTimerCount(), await stored()]).toEqual([true, 0, ['a']]);
    });

    it('ends with an error if a transaction is to begin on a paused connection', async () => {
      const db = await open();
      takeClock();
      db.pause();
      const failure = failureOf(() => transactions.begin(db, {}));
      letTimePass();
      expect([(await failure).message, vi.getTimerCount()]).toEqual([
        'A transaction can neither begin nor end while its connection is paused, as it is by a stream that nobody ' +
          'reads. Read the stream to its end or destroy it first, or give it a connection of its own from checkout().',
        0,
      ]);
    });

    it('ends by closing a paused connection that is to roll back', async () => {
      const db = await begun([add('a')]);
      takeClock();
      db.pause();
      const outcome = rollBack(db);
      letTimePass();
      expect([await outcome, db.connection.stream.destroyed]).toEqual([undefined, true]);
    });
  });

  it('takes a deadlock, a changed row and a refusal by a replication group for conflicts', () => {
    const errors = [1213, 1020, 3101, 1205, 1062].map((errno) => ({ errno }));
    expect([...errors, undefined].filter(transactions.isConflict)).toEqual(errors.slice(0, 3));
  });
});
