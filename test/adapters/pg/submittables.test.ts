import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it } from 'vitest';
import { LeaseEndedError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import { CAN_PIPELINE, backend, pidOf, poolOn, proxied, server, until, useServer, valueOf } from './setup.js';

useServer('create table numbers (n int)');

const series = (count) => `select generate_series(1, ${count}) as n`;
const stored = async (n) => (await server.query('select from numbers where n = $1', [n])).length;

async function borrow() {
  const pool = poolOn();
  const lease = await pool.checkout();
  const db = lease.connection;
  return {
    db,
    pool,
    pid: await pidOf(db),
    release: () => lease.release(),
    nextPid: () => pool.withConnection(pidOf),
  };
}

describe('within its lease', () => {
  it.each([
    [
      'a cursor',
      async (db) => {
        const cursor = db.query(new Cursor(series(9)));
        expect(await cursor.read(2)).toEqual([{ n: 1 }, { n: 2 }]);
        await cursor.close();
      },
    ],
    [
      'a query stream',
      async (db) => expect(await db.query(new QueryStream(series(250))).toArray()).toHaveLength(250),
    ],
    [
      'COPY TO',
      async (db) =>
        expect((await db.query(copyTo(`copy (${series(3)}) to stdout`)).toArray()).join('')).toBe(
          '1\n2\n3\n',
        ),
    ],
    [
      'COPY FROM',
      async (db) => {
        await pipeline(
          Readable.from(Array(50).fill('1\n'.repeat(1000))),
          db.query(copyFrom('copy numbers from stdin')),
        );
        expect(await valueOf(db, 'select count(*)::int from numbers where n = 1')).toBe(50_000);
      },
    ],
    [
      'a Query',
      async (db) => expect((await once(db.query(new pg.Query(series(1))), 'row'))[0]).toEqual({ n: 1 }),
    ],
    ['a harmless call on the socket', (db) => db.connection.stream.setNoDelay(true)],
    [
      'a Query in pages, with a value that cannot be sent',
      (db) =>
        expect(
          once(
            db.query(
              new pg.Query({ text: 'select $1', rows: 1, values: [{ toPostgres: () => JSON.parse('{') }] }),
            ),
            'end',
          ),
        ).rejects.toThrow(SyntaxError),
    ],
    [
      'a failed cursor',
      (db) => expect(db.query(new Cursor('select 1/0')).read(1)).rejects.toThrow('division'),
    ],
    [
      'a query stream left early',
      async (db) => {
        for await (const row of db.query(new QueryStream(series(1e5)))) return expect(row).toEqual({ n: 1 });
      },
    ],
  ])('%s works, and the connection is kept', async (_, use) => {
    const { db, pid, release, nextPid } = await borrow();
    await use(db);
    release();
    expect(await nextPid()).toBe(pid);
  });
});

it('a cursor is shown as running only while the server has something to do for it', async () => {
  const { db, pool } = await borrow();
  const isRunning = () => pool.config.adapter.activity(behindView(db)).running;
  const cursor = db.query(new Cursor(series(9)));
  await cursor.read(1);
  const seen = [isRunning()];
  for (const step of [() => cursor.read(1), () => cursor.close()]) {
    const done = step();
    seen.push(isRunning(), await done.then(isRunning));
  }
  expect(seen).toEqual([false, true, false, true, false]);
});

describe('after its lease', () => {
  it('a cursor left open reads nothing more, and the next borrower gets another connection', async () => {
    const { db, pid, release, nextPid } = await borrow();
    const cursor = db.query(new Cursor(series(9)));
    await cursor.read(1);
    release();
    await expect(cursor.read(1)).rejects.toThrow(LeaseEndedError);
    expect(await nextPid()).not.toBe(pid);
    await cursor.close();
  });

  it('a cursor that is never touched again holds up nobody', async () => {
    const { db, pid, release, nextPid } = await borrow();
    const cursor = db.query(new Cursor(series(9)));
    await cursor.read(1);
    release();
    expect(await nextPid()).not.toBe(pid);
    await expect(cursor.read(1)).rejects.toThrow(LeaseEndedError);
  });

  it('a cursor can still be closed, which saves the connection', async () => {
    const { db, pid, release, nextPid } = await borrow();
    const cursor = db.query(new Cursor(series(9)));
    await cursor.read(1);
    release();
    await cursor.close();
    expect(await nextPid()).toBe(pid);
  });

  it("a failed cursor's close does not reach the next borrower", async () => {
    const { db, pool, release } = await borrow();
    const cursor = db.query(new Cursor('select 1/0'));
    await cursor.read(1).catch(() => {});
    release();
    await pool.withConnection(async (next) => {
      const sent = next.connection.stream.bytesWritten;
      await cursor.close();
      cursor.connection.query('begin');
      expect(next.connection.stream.bytesWritten).toBe(sent);
    });
  });

  it('a query stream fails its reader', async () => {
    const { db, release } = await borrow();
    const read = async () => {
      for await (const { n } of db.query(new QueryStream(series(1e5)))) if (n === 1) release();
    };
    await expect(read()).rejects.toThrow(LeaseEndedError);
  });

  it('COPY FROM stores nothing', async () => {
    const { db, pid, release, nextPid } = await borrow();
    const copy = db.query(copyFrom('copy numbers from stdin'));
    await new Promise((resolve) => copy.write('2\n', resolve));
    release();
    await expect(pipeline(Readable.from(['2\n']), copy)).rejects.toThrow(LeaseEndedError);
    expect(await nextPid()).not.toBe(pid);
    await until(async () => expect(await backend(pid)).toBeUndefined());
    expect(await stored(2)).toBe(0);
  });

  it('COPY FROM can be destroyed once its connection is gone', async () => {
    const { db, release, nextPid } = await borrow();
    const copy = db.query(copyFrom('copy numbers from stdin'));
    await new Promise((resolve) => copy.write('3\n', resolve));
    release();
    await nextPid();
    await new Promise((resolve) => copy.destroy().on('close', resolve));
    expect(await stored(3)).toBe(0);
  });

  it('COPY TO fails its reader, and is stopped on the server', async () => {
    const { db, pid, release, nextPid } = await borrow();
    const copy = db.query(copyTo(`copy (${series(1e9)}) to stdout`));
    await once(copy, 'readable');
    release();
    await expect(copy.toArray()).rejects.toThrow(LeaseEndedError);
    expect(await nextPid()).not.toBe(pid);
    await until(async () => expect(await backend(pid)).toBeUndefined());
  });

  it('a view refuses each form of query in the way that pg reports failure', async () => {
    const { db, release } = await borrow();
    const { connection } = db;
    release();
    await expect(db.query('select 1')).rejects.toThrow(LeaseEndedError);
    for (const method of ['end', 'connect']) await expect(db[method]()).rejects.toThrow(LeaseEndedError);
    for (const call of [
      (callback) => db.end(callback),
      (callback) => db.query('select 1', callback),
      (callback) => db.query('select $1', [1], callback),
      (callback) => db.query({ text: 'select 1', callback }),
    ]) {
      expect(await new Promise(call)).toBeInstanceOf(LeaseEndedError);
    }
    expect(() => db.query(new Cursor('select 1'))).toThrow(LeaseEndedError);
    expect(() => db.setTypeParser(23, () => {})).toThrow(LeaseEndedError);
    expect(() => connection.query('begin')).toThrow(LeaseEndedError);
    expect(() => connection.stream.write('X')).toThrow(LeaseEndedError);
  });
});

describe("a connection's activity", () => {
  it("is its borrower's running or last statement, and never the pool's own", async () => {
    const { db, pool, pid } = await borrow();
    const { activity, ping } = pool.config.adapter;
    const client = behindView(db);
    const at = (statement, running, inTransaction) => ({
      statement,
      running,
      inTransaction,
      dialect: 'postgresql',
      since: expect.any(Number),
      serverId: pid,
    });
    const seen = [];
    for (const start of [() => db.query('select 1'), () => ping(client), () => db.query('begin')]) {
      const done = start();
      seen.push(activity(client), await done.then(() => activity(client)));
    }
    expect(seen).toEqual([
      ...[1, 2].flatMap(() => [at('select 1', true, false), at('select 1', false, false)]),
      at('begin', true, false),
      at('begin', false, true),
    ]);
  });

  it.runIf(CAN_PIPELINE)('dates from the first query of a pipeline', async () => {
    const pool = poolOn(pgAdapter({ ...server.options, pipeline: true }));
    await pool.withConnection(async (db) => {
      const since = () => pool.config.adapter.activity(behindView(db)).since;
      await db.query('select');
      const times = [since()];
      const answers = [1, 2].map(() => {
        // The clock has to move, with no answer heard meanwhile.
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
        const answer = db.query('select');
        return (times.push(since()), answer);
      });
      await Promise.all(answers);
      expect([times[1] > times[0], times[2]]).toEqual([true, times[1]]);
    });
  });
});

describe("pg's own queue", () => {
  const queued = (client) => (client._queryQueue ?? client.queryQueue).map(({ text }) => text);

  it('shows only the newest query that waits, and the client drains once all are answered', async () => {
    const { db } = await borrow();
    const client = behindView(db);
    const seen = [];
    client.on('drain', () => seen.push(['drain', ...queued(client)]));
    const answers = [1, 2, 3].map((n) => {
      const answer = db.query(`select ${n}`);
      return (seen.push(queued(client)), answer);
    });
    await Promise.all(answers);
    expect([seen, client.readyForQuery]).toEqual([[[], ['select 2'], ['select 3'], ['drain']], true]);
  });

  it('does not show a query that cannot be sent, after which the client drains', async () => {
    const { db } = await borrow();
    const client = behindView(db);
    const failed = expect(db.query({ text: 'select $1', values: 'a' })).rejects.toThrow('must be an array');
    expect(queued(client)).toEqual([]);
    await Promise.all([failed, once(client, 'drain')]);
  });

  it.each([
    ['fails', new Error('cut'), 'cut'],
    ['closes', undefined, 'Connection terminated unexpectedly'],
  ])('tells a waiting query once that the socket %s', async (_, error, message) => {
    const { db, pool } = await borrow();
    const client = behindView(db);
    pool.on('error', () => {});
    const told = [];
    for (const n of [1, 2]) db.query(`select ${n}`, (error) => told.push([n, error.message]));
    client.connection.stream.destroy(error);
    await new Promise((resolve) => client.on('end', resolve));
    await new Promise(setImmediate);
    expect(told).toEqual([1, 2].map((n) => [n, message]));
  });
});

describe('closing a connection', () => {
  const ignore = () => {};

  it.each([
    ['nothing', 0, (_, close) => close()],
    ["the pool's ping", 0, (_, close, ping) => (ping(), close())],
    ['a query that has failed', 0, (db, close) => db.query('select 1/0', close)],
    ['a query', 1, (db, close) => (db.query('select pg_sleep(0.1)', ignore), close())],
    ...(CAN_PIPELINE ? [1] : []).map((cancels) => [
      'a query behind one that has failed',
      cancels,
      (db, close) => [db.query('select 1/0', close), db.query('select pg_sleep(0.1)', ignore)],
    ]),
  ])('that runs %s sends %i cancels', async (_, cancels, use) => {
    const { proxy } = await proxied();
    const pool = poolOn(pgAdapter({ ...server.options, port: proxy.port, pipeline: true })).on(
      'error',
      ignore,
    );
    const { disconnect, ping } = pool.config.adapter;
    const client = behindView((await pool.checkout()).connection);
    await new Promise((resolve) =>
      use(
        client,
        () => resolve(disconnect(client)),
        () => ping(client).catch(ignore),
      ),
    );
    await until(() => expect(proxy.accepted() - 1).toBe(cancels));
  });

  it('fails the queries that wait at once, and sends none', async () => {
    const { db, pool } = await borrow();
    db.query('select', ignore);
    const waiting = db.query('insert into numbers values (4)');
    const closed = pool.on('error', ignore).config.adapter.disconnect(behindView(db));
    await expect(waiting).rejects.toThrow(/^Connection terminated$/);
    await closed;
    expect(await stored(4)).toBe(0);
  });

  it('by its borrower ends the lease', async () => {
    const { db, pool } = await borrow();
    pool.on('error', ignore);
    await db.end();
    await expect(db.query('select')).rejects.toMatchObject({ cause: { message: 'Connection terminated' } });
  });
});

it("a wipe gives back the client's own parsers of binary values", async () => {
  class Client extends pg.Client {
    constructor(config) {
      super(config);
      this.setTypeParser(23, 'binary', () => 'own');
    }
  }
  const pool = poolOn(pgAdapter({ ...server.options, Client }, { resetSession: true }));
  const read = (db) => valueOf(db, { text: 'select $1::int', values: [1], binary: true });
  await pool.withConnection((db) => db.setTypeParser(23, 'binary', () => "a borrower's"));
  expect(await pool.withConnection(read)).toBe('own');
});
