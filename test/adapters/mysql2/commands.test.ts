import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import driver from 'mysql2';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { keepOutOfCache, kindOfCommand, runNext } from '../../../src/adapters/mysql2/driver.js';
import { isAtRest, leftOpen, mayHoldNamedLock } from '../../../src/adapters/mysql2/for-drop-in.js';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { asPerformanceNow, readClock } from '../../../src/runtime/environment.js';
import { behindView } from '../../../src/views/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers } from '../databases/mysql.js';
import { borrow, ENDED, eventually, poolOf, statesOf, useDatabase } from '../support.js';
import { openByHand, turns } from './by-hand.js';

const { idOf } = mysql;
const CAN_PIPELINE = 'pipelining' in new driver.ConnectionConfig({});
const ignore = () => {};

describe.runIf(hasServer(mysql.program))(`mysql2's commands on ${mysql.name}`, () => {
  const server = useDatabase(mysql);
  const open = (options?) => openByHand(mysql2Adapter({ ...server.options, ...options }));

  it('leave a connection clean once a prepared statement is closed', async () => {
    const { adapter, db } = await open();
    const statement = await db.prepare('select 1');
    expect(adapter.isDirty(db)).toBe(true);
    await statement.close();
    expect(adapter.isDirty(db)).toBe(false);
  });

  it.each(['changeUser', 'reset'])('end a transaction by %s', async (method) => {
    const { adapter, db } = await open();
    await db.beginTransaction();
    await (method === 'reset' && db.reset ? db.reset() : db.changeUser({}));
    expect([adapter.activity(db).inTransaction, await adapter.reset(db)]).toEqual([false, true]);
  });

  it("open a file to load in the caller's async context", async () => {
    await server.admin('set global local_infile = 1');
    const [storage, { db }] = [new AsyncLocalStorage(), await open()];
    const infileStreamFactory = () => Readable.from([Buffer.from(`${storage.getStore()}\n`)]);
    const sql = `load data local infile 'items' into table items`;
    await storage.run('caller', () => db.query({ sql, infileStreamFactory }));
    expect(await server.stored()).toEqual(['caller']);
  });

  it.each([
    ['nothing', true, ignore],
    ['a query', false, (core) => core.query('do 0', ignore)],
    ['a prepared statement', false, (_, { statement }) => statement.execute([], ignore)],
    ['an execute', false, (core) => core.execute('do 0', ignore)],
  ])('are over in the callback of a failure that has %s behind it: %s', async (_, areOver, queue) => {
    const { db } = await open();
    const statement = await db.prepare('do 1');
    for (const method of ['query', 'prepare', 'execute']) {
      const seen = new Promise((done) => db.connection[method]('no such thing', () => done(isAtRest(db))));
      queue(db.connection, statement);
      expect([method, await seen]).toEqual([method, areOver]);
      await db.ping();
    }
  });

  it.each([
    ['do 0', undefined],
    ['begin', 'transaction'],
    ['set autocommit = 0', 'autocommit'],
    ['lock tables items read', 'table-locks'],
    ['use other', 'database'],
  ])('such as "%s" leave open: %s', async (sql, what) => {
    const { db } = await open();
    await db.query(sql);
    expect(leftOpen(db)).toBe(what);
  });

  it('count as having taken a named lock only until the checkin', async () => {
    const pool = poolOf(server.adapter());
    const mayHold = (db) => mayHoldNamedLock(behindView(db));
    expect(await borrow(pool, async (db) => (await mysql.takeLock(db), mayHold(db)))).toBe(true);
    expect(await borrow(pool, mayHold)).toBe(false);
  });

  describe('that are put first', () => {
    async function orderOf(options, meanwhile) {
      const [{ db }, order] = [await open(options), []];
      const ask = (name) =>
        new Promise((done) =>
          db.connection.query(`select '${name}' as name`, (error, rows) =>
            done(order.push(error ? 'refused' : rows[0].name)),
          ),
        );
      const answers = [...'abcd'].map(ask);
      await meanwhile(db.connection);
      runNext(db.connection, () => answers.push(ask('first')));
      await Promise.all(answers);
      return order.join(' ');
    }

    it.runIf(CAN_PIPELINE)('still follow those that have been sent', async () => {
      const sent = () => new Promise((done) => process.nextTick(done));
      expect(await orderOf({ pipelining: 3 }, sent)).toBe('a b c first d');
    });

    it('move nothing on a connection that is being ended', async () => {
      expect(await orderOf({}, (core) => void core.end())).toBe('refused a b c d');
    });
  });

  describe('in the activity', () => {
    it("are shown only if they have a text, and are the borrower's", async () => {
      const { adapter, db } = await open();
      const shown = () => adapter.activity(db).statement;
      await db.prepare('select ?');
      for (const send of [() => db.ping(), () => adapter.ping(db), () => db.query('').catch(ignore)]) {
        const [answered, meanwhile] = [send(), shown()];
        await answered;
        expect([meanwhile, shown()]).toEqual([undefined, 'select ?']);
      }
      await (await db.prepare('select 1')).execute([]);
      expect(shown()).toBe('select 1');
    });

    it('run since they were sent, whatever is queued meanwhile', async () => {
      const { adapter, db } = await open();
      await turns();
      const before = asPerformanceNow(readClock());
      const answers = [db.query('do 1')];
      const { since } = adapter.activity(db);
      answers.push(db.query('do 2'));
      expect(since).toBeGreaterThanOrEqual(before);
      expect(adapter.activity(db)).toMatchObject({ since, statement: 'do 1', dialect: 'mysql' });
      await Promise.all(answers);
    });
  });

  describe('through a view', () => {
    it('only read if their text surely does', async () => {
      const { adapter, db } = await open();
      const onlyReads = ([method, ...args]) => adapter.fenceRules.onlyReads(db, method, args);
      const reads = [
        ['query', 'select 1 # ; delete from items'],
        ['execute', { sql: 'select name from items' }],
      ];
      const others = [['query', 'delete from items'], ['prepare', 'select 1'], ['query'], ['ping']];
      expect([...reads, ...others].filter(onlyReads)).toEqual(reads);
    });

    it('may be streamed from a replica', async () => {
      const read = (db) => db.connection.query('select 1 as n').stream().toArray();
      expect(await borrow(poolOf(server.adapter(), { replica: true }), read)).toEqual([{ n: 1 }]);
    });

    it('have a stream open from when it is queued until its last row', async () => {
      const adapter = server.adapter();
      await borrow(poolOf(adapter), async (db) => {
        const look = () => adapter.fenceRules.openStream(behindView(db));
        void db.query('do 0');
        expect(look()).toBeUndefined();
        const stream = db.connection.query(numbers(50)).stream({ highWaterMark: 1 });
        const queued = look();
        expect(queued.waitsForBorrower).toBe(false);
        await eventually(() => expect(look().waitsForBorrower).toBe(true));
        expect(look().progress).not.toBe(queued.progress);
        await stream.toArray();
        expect(look()).toBeUndefined();
      });
    });

    it.each([
      ['escape', true, (core) => core.escape('a')],
      ["the socket's setNoDelay", true, (core) => core.stream.setNoDelay(true)],
      ["the socket's write", false, (core) => core.stream.write('')],
      ['write', false, (core) => core.write(Buffer.alloc(0))],
      ['a private method', false, (core) => core._resetSequenceId()],
    ])('of the next borrower go to the same connection after %s: %s', async (_, isKept, call) => {
      const pool = poolOf(server.adapter());
      const id = await borrow(pool, async (db) => (call(db.connection), idOf(db)));
      expect((await borrow(pool, idOf)) === id).toBe(isKept);
    });
  });

  describe('after the lease', () => {
    it('are refused by a throw, where the driver gives no promise', async () => {
      const [db, core, queue] = await borrow(poolOf(server.adapter()), (db) => [
        db,
        db.connection,
        db.connection._commands,
      ]);
      const query = driver.createQuery('select 1', [], ignore, {});
      const calls = [() => db.pause(), () => db.unprepare('a'), () => queue.shift()];
      for (const call of [...calls, () => core.stream.pipe(new PassThrough()), () => core.addCommand(query)])
        expect(call).toThrow(expect.objectContaining(ENDED));
    });

    it("are refused by a rejection, for a statement's close", async () => {
      const statement = await borrow(poolOf(server.adapter()), (db) => db.prepare('select 1'));
      await expect(statement.close()).rejects.toMatchObject(ENDED);
    });

    it('are refused by an event, for a query without a callback that was made beforehand', async () => {
      const core = await borrow(poolOf(server.adapter()), (db) => db.connection);
      const query = driver.createQuery('select 1', [], undefined, {});
      const heard = once(query, 'error');
      core.query(query);
      expect(await heard).toMatchObject([ENDED]);
    });

    it('give a stream no more rows, not even those that came with the last', async () => {
      const [lease, late] = [await poolOf(server.adapter()).checkout(), vi.fn()];
      const stream = lease.connection.connection.query(numbers(10)).stream().resume();
      stream.once(
        'result',
        () => (stream.on('data', late).on('result', late).on('end', late), lease.release()),
      );
      expect(await once(stream, 'error')).toMatchObject([ENDED]);
      await turns(() => stream.closed);
      expect(late).not.toHaveBeenCalled();
    });

    it('throw nothing at the process or the driver, for a stream that nobody listens to', async () => {
      const [pool, uncaught] = [poolOf(server.adapter()), vi.fn()];
      process.on('uncaughtExceptionMonitor', uncaught);
      onTestFinished(() => void process.off('uncaughtExceptionMonitor', uncaught));
      const lease = await pool.checkout();
      const core = behindView(lease.connection).connection.on('error', uncaught);
      // The wait for a query left in flight must not run out first.
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
      onTestFinished(() => void vi.useRealTimers());
      const stream = lease.connection.connection.query('select * from missing').stream();
      lease.release();
      await turns(() => !core._command || core.stream.destroyed);
      expect([stream.errored, core.stream.destroyed, uncaught.mock.calls]).toMatchObject([ENDED, false, []]);
    });

    it('have nothing to cut of a stream that was read to its end', async () => {
      const [pool, onError] = [poolOf(server.adapter()), vi.fn()];
      await borrow(pool.on('error', onError), (db) => db.connection.query('select 1').stream().toArray());
      await turns();
      expect([statesOf(pool), onError.mock.calls]).toEqual([['idle'], []]);
    });
  });
});

it('a command is of an unknown kind unless it has the members of a known one', () => {
  const commands = [{}, { id: 1, onResult: undefined }, { id: 1 }];
  expect(commands.map(kindOfCommand)).toEqual(['unknown', 'unknown', 'close']);
});

it.each([
  ['is kept from the cache where the driver would cache every one', undefined, ['old']],
  ['is left to a driver that knows which to cache', false, ['old', 'new']],
])('a prepared statement %s', (_, useCache, cached) => {
  const core = { _statements: new Map([['old', {}]]) };
  const prepare = { useCache, execute: (key) => core._statements.set(key, {}).has(key) };
  keepOutOfCache(prepare, core);
  expect([prepare.execute('new'), [...core._statements.keys()]]).toEqual([true, cached]);
});
