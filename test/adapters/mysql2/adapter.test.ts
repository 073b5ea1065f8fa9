import { once } from 'node:events';
import { connect } from 'node:net';
import callbackDriver from 'mysql2';
import driver from 'mysql2/promise';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { asPerformanceNow, readClock } from '../../../src/runtime/environment.js';
import { behindView } from '../../../src/views/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysql, numbers } from '../databases/mysql.js';
import {
  borrow,
  ENDED,
  eventually,
  failureOf,
  poolOf,
  ROLLED_BACK,
  statesOf,
  useDatabase,
} from '../support.js';

const { add, idOf, userOf } = mysql;
const MANY_ROWS = numbers(100_000_000);

describe.runIf(hasServer(mysql.program))(`mysql2Adapter on ${mysql.name}`, () => {
  const server = useDatabase(mysql);
  const poolWith = (options, config?) => poolOf(mysql2Adapter({ ...server.options, ...options }), config);

  it('keeps the bytes and the fields of one answer while later ones come', async () => {
    await borrow(poolWith({}), async (db) => {
      const [[row], [field]] = await db.query("select cast('the first' as binary) as first");
      await db.query("select cast(repeat('x', 500) as binary) as second");
      expect([String(row.first), field.name, field.orgTable]).toEqual(['the first', 'first', '']);
    });
  });

  it("shows no stream among the settings, and uses the user's own if there is one", async () => {
    await borrow(poolWith({}), async (db) => expect(db.config.stream).toBeUndefined());
    const stream = vi.fn(({ config }) => connect(config.port, config.host));
    await borrow(poolWith({ stream }), async (db) => expect(behindView(db).config.stream).toBe(stream));
    expect(stream).toHaveBeenCalledOnce();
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
        let count = 0;
        for await (const row of lease.connection.connection.query(MANY_ROWS).stream()) {
          if (row.seq && ++count === 10) lease.release();
        }
      };
      await expect(read()).rejects.toMatchObject(ENDED);
    });

    it('lets the rows be read that a stream had received in full, and leaves the connection alone', async () => {
      const pool = poolWith({});
      const stream = await borrow(pool, async (db) => {
        const query = db.connection.query(`${numbers(3)} order by seq`);
        const rows = query.stream();
        await once(query, 'end');
        return rows;
      });
      await borrow(pool, async (db) => {
        db.pause();
        expect(await stream.toArray()).toEqual([{ seq: 1 }, { seq: 2 }, { seq: 3 }]);
        expect(db.connection._paused).toBe(true);
      });
    });

    it('does not let a stream that was cut short pass for a whole one', async () => {
      const onEnd = vi.fn();
      let closed;
      const stream = await borrow(poolWith({}), (db) => db.connection.query(MANY_ROWS).stream());
      await borrow(poolWith({}), async (db) => {
        const cut = db.connection.query(MANY_ROWS).stream().on('end', onEnd);
        await once(cut, 'data');
        closed = new Promise((done) => cut.on('close', done));
      });
      await closed;
      await expect(stream.toArray()).rejects.toMatchObject(ENDED);
      expect(onEnd).not.toHaveBeenCalled();
    });

    it.each(['query', 'execute'])('is clean when released in the callback of a failed %s', async (method) => {
      const pool = poolWith({});
      const lease = await pool.checkout();
      const states = await new Promise((done) => {
        lease.connection.connection[method](
          'select * from missing',
          () => (lease.release(), done(statesOf(pool))),
        );
      });
      expect(states).toEqual(['idle']);
    });

    it('gives the error to the callback of a query that was made beforehand', async () => {
      const inner = await borrow(poolWith({}), (db) => db.connection);
      const error = await new Promise(
        (done) => void inner.query(callbackDriver.createQuery('select 1', [], done, {})),
      );
      expect(error).toMatchObject(ENDED);
    });

    it('takes a listener without a throw', async () => {
      const stale = await borrow(poolWith({}), (db) => db);
      for (const each of [stale, stale.connection]) expect(each.on('error', () => {})).toBe(each);
    });

    it('leaves rows and fields usable', async () => {
      const [rows, [field]] = await borrow(poolWith({}), (db) => db.query(`select 1 as n, x'ff' as bytes`));
      expect(structuredClone(rows)).toEqual([{ n: 1, bytes: new Uint8Array([255]) }]);
      expect(field.inspect().name).toBe('n');
    });
  });

  describe('in a block with an open stream', () => {
    it('refuses a query that would wait for ever for the loop that awaits it', async () => {
      // The wait lasts as long as a checkout may.
      const pool = poolWith({}, { checkoutTimeoutMs: 100 });
      await eventually(() => borrow(pool, idOf));
      const work = async (db) => {
        for await (const { seq } of db.connection.query(numbers(500)).stream()) await add(pool.proxy(), seq);
      };
      await expect(pool.withConnection(work)).rejects.toThrow(/stream/);
    });

    it('runs a second stream and a query behind one that is being read', async () => {
      const lengths = await poolWith({}).withConnection(async (db) => {
        const read = async (count) => (await db.connection.query(numbers(count)).stream().toArray()).length;
        return Promise.all([read(500), read(40), mysql.read(db)]);
      });
      expect(lengths).toEqual([500, 40, []]);
    });
  });

  describe('transaction', () => {
    it('rejects after a deadlock, and commits none of the statements queued behind it', async () => {
      const rival = await driver.createConnection(server.options);
      onTestFinished(() => rival.end());
      const pool = poolWith({});
      const work = async (db) => {
        await add(db, 'mine');
        // The server sacrifices the transaction that has written less.
        await rival.query('begin');
        await rival.query(`insert into items select concat('theirs ', seq) from (${numbers(50)}) n`);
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

    it.each([[[]], [[class Library extends Promise {}]]])(
      'is not committed through promise(%o), which adds no listener however often it is called',
      async (args) => {
        const pool = poolWith({});
        const failure = new Error('The borrower gives up.');
        const work = async (db) => {
          await db.connection.promise(...args).beginTransaction();
          await add(db.connection.promise(...args), 'a');
          await db.connection.promise(...args).commit();
          throw failure;
        };
        const listeners = [];
        for (let round = 0; round < 2; round++) {
          await expect(pool.transaction(work)).rejects.toBe(failure);
          listeners.push(await borrow(pool, (db) => db.connection.listenerCount('error')));
        }
        expect([await server.stored(), listeners[1]]).toEqual([[], listeners[0]]);
      },
    );

    it('resolves when a schema change has committed it early', async () => {
      await poolWith({}).transaction(
        async (db) => (await add(db, 'a'), db.query('create table added (a int)')),
      );
      expect(await server.stored()).toEqual(['a']);
    });

    it('applies an isolation level to that transaction alone', async () => {
      const pool = poolWith({});
      const seesLaterCommit = async (db) => {
        const before = await mysql.read(db);
        await server.admin('insert into app.items values (uuid())');
        return (await mysql.read(db)).length > before.length;
      };
      expect(await pool.transaction(seesLaterCommit, { isolation: 'read committed' })).toBe(true);
      expect(await pool.transaction(seesLaterCommit)).toBe(false);
    });
  });

  describe('a driver whose private members have moved', () => {
    /** Has `change` work on each new connection before the adapter sees it. */
    async function failureWith(change) {
      const { createConnection } = callbackDriver;
      const spy = vi.spyOn(callbackDriver, 'createConnection');
      onTestFinished(() => spy.mockRestore());
      spy.mockImplementation((options) => {
        const core = createConnection(options);
        change(core);
        return core;
      });
      return failureOf(() => poolWith({}).checkout());
    }

    /** Has the driver's own methods use another name, as a new version would. */
    function rename(core, name, renamed = `${name}Renamed`) {
      const key = (given) => (given === name ? renamed : given);
      const inside = new Proxy(core, {
        get: (_, given) => core[key(given)],
        set: (_, given, value) => Reflect.set(core, key(given), value),
      });
      core[renamed] = core[name];
      for (const method of ['addCommand', 'handlePacket', 'query', 'ping'])
        core[method] = core[method].bind(inside);
    }

    it.each([
      ['_command is renamed', (core) => (rename(core, '_command'), delete core._command)],
      ['_command is there but not used', (core) => (rename(core, '_command'), (core._command = null))],
      [
        'commands wait elsewhere first',
        (core, ping = core.ping.bind(core)) => (core.ping = (done) => setImmediate(ping, done)),
      ],
      ['commands no longer pass addCommand', (core) => rename(core, 'addCommand')],
      [
        'packets no longer pass handlePacket',
        (core) => (core.packetParser.onPacket = core.handlePacket.bind(core)),
      ],
    ])('is refused at the first connect if %s', async (_, change) => {
      expect(await failureWith(change)).toMatchObject({
        name: 'ConfigError',
        message: expect.stringMatching(/mysql2 3\.\d+\.\d+ is not supported/),
      });
    });

    const refusal = (fault) =>
      `mysql2Adapter: mysql2 of an unknown version is not supported: ${fault}, so the pool could not tell what a ` +
      'borrower has left on a connection. Update leasehold, or go back to the version of mysql2 that worked.';

    function dropFromQueries(name) {
      const { createQuery } = callbackDriver;
      const spy = vi.spyOn(callbackDriver, 'createQuery').mockImplementation((...args) => {
        const query = createQuery(...args);
        delete query[name];
        return query;
      });
      onTestFinished(() => spy.mockRestore());
    }

    it.each([
      ['_paused_packets', (core) => delete core._paused_packets],
      ['get', (core) => (core._commands = { length: 0, shift() {} })],
      ['_connection', () => dropFromQueries('_connection')],
    ])('is refused for the lack of %s, by name', async (name, drop) => {
      const error = await failureWith((core) => (drop(core), delete core.config.connectAttributes));
      expect(error.message).toBe(refusal(`it lacks the private member ${name}`));
    });

    it('is told that it is not heard', async () => {
      const error = await failureWith((core) => rename(core, 'addCommand'));
      expect(error.message).toContain(
        ': its commands and their answers no longer pass where the adapter listens,',
      );
    });
  });

  it('shows since when a statement has run, or the last has been over', async () => {
    const adapter = server.adapter();
    await borrow(poolOf(adapter), async (db) => {
      const look = () => adapter.activity(behindView(db));
      const times = [asPerformanceNow(readClock())];
      const answered = db.query('do sleep(0.01)');
      const [during] = [look(), times.push(asPerformanceNow(readClock()))];
      await answered;
      const [after] = [look(), times.push(asPerformanceNow(readClock())), await db.ping()];
      expect(
        [times[0], during.since, times[1], after.since, times[2]].every(
          (time, at, all) => at === 0 || time >= all[at - 1],
        ),
      ).toBe(true);
      expect([during.running, look()]).toEqual([
        true,
        { ...after, running: false, statement: 'do sleep(0.01)' },
      ]);
    });
  });

  it('takes all that it put on a connection off, when that is removed', async () => {
    const pool = poolOf(server.adapter());
    const own = pool.remove(await pool.checkout());
    onTestFinished(() => own.end());
    const patches = ['addCommand', 'handlePacket', 'prepare', 'promise'].filter((name) =>
      Object.hasOwn(own.connection, name),
    );
    expect([patches, own.listenerCount('error')]).toEqual([[], 0]);
    expect(own.connection.listenerCount('error')).toBe(0);
  });

  it('tells its pool of failed statements, and of how each transaction ended', async () => {
    const report = vi.fn();
    const adapter = server.adapter();
    const pool = poolOf({ ...adapter, connect: (link) => adapter.connect({ ...link, report }) });
    await borrow(pool, async (db) => {
      for (const sql of ['select 1', 'begin', 'select nothing', 'commit', 'begin', 'rollback', 'commit'])
        await db.query(sql).catch(() => {});
    });
    const outcomes = () => report.mock.calls.splice(0).map(([outcome]) => outcome);
    expect(outcomes()).toEqual(['failed', 'committed', 'rolled-back']);
    await borrow(pool, async (db) => {
      for (const sql of ['begin', 'call give_up()', 'do 1', 'begin', 'drop table if exists missing'])
        await db.query(sql).catch(() => {});
    });
    expect(outcomes()).toEqual(['failed', 'rolled-back', 'committed']);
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
