import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it } from 'vitest';
import { LeaseEndedError } from '../../../src/index.js';
import { behindView } from '../../../src/views/index.js';
import { backend, pidOf, poolOn, server, until, useServer, valueOf } from './setup.js';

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
