// How long a transaction's end waits for a cursor, stream or COPY, on a clock that the test moves.
import { finished } from 'node:stream/promises';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { LeaseholdError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { sleep } from '../../../src/runtime/real-timers.js';
import { behindView } from '../../../src/views/index.js';
import { open } from '../../integrations/pg-pool/setup.js';
import { countOf, note, pidOf, poolOn, proxied, series, server, until, useServer } from './setup.js';
import { lockWith, stopTimers, watch } from './wire.js';

useServer('create table notes (text text)');

const GRACE_MS = 500;
const STILL_OPEN = {
  name: 'UsageError',
  message:
    'A cursor, stream or COPY was still open when its transaction ended, and was cut short. ' +
    "Finish or close it before the transaction's function returns.",
};
const CANNOT_BEGIN =
  'A transaction cannot begin while a cursor, stream or COPY is open on its connection. ' +
  'Finish or close that first, or give it a connection of its own from checkout().';
const failure = new Error('on purpose');
let now;

beforeEach(() => {
  now = Math.ceil(performance.now());
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  return () => server.query('delete from notes');
});

/** Lets the pool look before and after the time has passed. */
async function pass(ms) {
  for (const step of [0, ms]) {
    now += step;
    for (let look = 0; look < 2; look++) await sleep(5);
  }
}

/** Resolves when `work` has returned, with what it gave and the transaction that is now to end. */
function ending(work, pool = poolOn()) {
  return new Promise((resolve, reject) => {
    const transaction = watch(
      pool.transaction(async (db) => resolve({ left: await work(db).catch(reject), transaction })),
    );
  });
}

describe('a commit', () => {
  it('cuts a cursor short once it has been left alone for half a second', async () => {
    const { left: cursor, transaction } = await ending(async (db) => {
      const cursor = db.query(new Cursor(series(9)));
      await cursor.read(1);
      return cursor;
    });
    for (const n of [2, 3]) {
      await pass(GRACE_MS - 1);
      expect(await cursor.read(1)).toEqual([{ n }]);
    }
    await pass(GRACE_MS);
    expect(await transaction.settled).toBe('done');
    await expect(cursor.read(1)).rejects.toMatchObject(STILL_OPEN);
  });

  it('cuts a cursor short that was never read', async () => {
    const { left: cursor, transaction } = await ending(async (db) => db.query(new Cursor(series(9))));
    await until(async () => (await pass(GRACE_MS), expect(transaction.outcome).toBe('done')));
    await expect(cursor.read(1)).rejects.toMatchObject(STILL_OPEN);
  });

  it('waits for a stream whose reader is still taking the rows that have come', async () => {
    const { left: stream, transaction } = await ending(async (db) => {
      const stream = db.query(new QueryStream(series(500)));
      stream.read(0);
      await until(() => expect(stream.readableLength).toBe(100));
      // It then holds more than it wants, and asks the server for nothing at the next reads.
      stream.read();
      await until(() => expect(stream.readableLength).toBe(199));
      return stream;
    });
    for (const n of [2, 3, 4]) {
      await pass(GRACE_MS - 1);
      expect(stream.read()).toEqual({ n });
    }
    expect([(await stream.toArray()).length, await transaction.settled]).toEqual([496, 'done']);
  });

  it.each([
    ['a cursor', (db) => db.query(new Cursor('table notes')).read(1), []],
    ['COPY TO', (db) => db.query(copyTo('copy notes to stdout')).toArray(), []],
    ['COPY FROM', (db) => finished(db.query(copyFrom('copy notes from stdin')).end('late\n')), 'done'],
    [
      'COPY FROM whose writer is held up',
      (db) => {
        const copy = db.query(copyFrom('copy notes from stdin'));
        copy.write('late\n', () => copy.end());
        return finished(copy);
      },
      'done',
    ],
  ])('waits for %s as long as the server takes', async (_, use, outcome) => {
    const unlock = await lockWith('lock table notes');
    const { left, transaction } = await ending(async (db) => (await db.query('select'), watch(use(db))));
    for (let round = 0; round < 2; round++) await pass(100 * GRACE_MS);
    await unlock();
    expect([await left.settled, await transaction.settled]).toEqual([outcome, 'done']);
  });

  it('fails, and stores nothing, if a COPY FROM is left unfinished', async () => {
    const { transaction } = await ending(async (db) => {
      const copy = db.query(copyFrom('copy notes from stdin'));
      await new Promise((resolve) => copy.write('half\n', resolve));
    });
    await pass(GRACE_MS);
    expect([await transaction.settled, await countOf('half')]).toMatchObject([STILL_OPEN, 0]);
  });
});

describe('a COPY TO that nobody reads, and that does not end,', () => {
  async function stalled(db, signal?) {
    await db.query('select');
    const text = "copy (select repeat('x', 9000) union all select pg_sleep(600)::text) to stdout";
    const copy = db.query(Object.assign(copyTo(text), { signal }));
    await until(() => expect(behindView(db).connection.stream.readableLength).toBeGreaterThan(0));
    return copy;
  }

  it('fails a commit after five seconds, and half a second for the rollback', async () => {
    const { left: copy, transaction } = await ending((db) => note(db, 'unsent').then(() => stalled(db)));
    while (!copy.destroyed) await pass(GRACE_MS);
    for (const ms of [...Array(10).fill(GRACE_MS), 1, GRACE_MS]) await pass(ms);
    expect([copy.errored, transaction.outcome]).toMatchObject([STILL_OPEN, undefined]);
    await pass(1);
    expect([await transaction.settled, await countOf('unsent')]).toEqual([expect.any(LeaseholdError), 0]);
  });

  it("holds up no transaction's end after it has failed a nested one", async () => {
    const pool = poolOn();
    const nested = async (db) => Promise.reject((await stalled(db), failure));
    const transaction = watch(pool.transaction(() => pool.transaction(nested)));
    await until(async () => (await pass(GRACE_MS), expect(transaction.outcome).toBe(failure)));
  });

  it.each([
    ['a commit', () => {}, expect.any(LeaseholdError)],
    ['a rollback', () => Promise.reject(failure), failure],
    [
      'a nested transaction',
      (pool) => pool.transaction(() => {}),
      expect.objectContaining({ message: CANNOT_BEGIN }),
    ],
  ])('does not hold up %s for good after its borrower has left', async (_, goOn, error) => {
    const pool = open({ max: 1 });
    const transaction = watch(
      pool.transaction(async () => {
        const client = await pool.connect();
        await stalled(client);
        client.release();
        await goOn(pool);
      }),
    );
    await until(async () => (await pass(10 * GRACE_MS), expect(transaction.outcome).toBeDefined()));
    expect(transaction.outcome).toEqual(error);
  });

  it('is waited for while it is being cancelled, which saves the connection', async () => {
    const { proxy, url } = await proxied();
    const pool = poolOn(pgAdapter(url));
    const pid = await pool.withConnection(pidOf);
    const controller = new AbortController();
    let passTimers;
    const work = async (db) => {
      await stalled(db, controller.signal);
      passTimers = stopTimers();
      proxy.delayNew(1);
      controller.abort();
      throw failure;
    };
    const transaction = watch(pool.transaction(work));
    while (proxy.accepted() < 2) await pass(0);
    await pass(10 * GRACE_MS);
    while (!transaction.outcome) await passTimers(1).then(() => pass(0));
    expect([transaction.outcome, await pool.withConnection(pidOf)]).toEqual([failure, pid]);
  });
});

describe('a rollback', () => {
  it.each([
    ['as its first statement', () => {}],
    ['behind a query', (db) => void db.query('select')],
    ['behind another cursor', (db) => void db.query(new Cursor(series(9)))],
  ])('does not wait for a cursor that was opened %s', async (_, before) => {
    const pool = poolOn();
    const pid = await pool.withConnection(pidOf);
    let cursor;
    const work = (db) => {
      before(db);
      cursor = db.query(new Cursor(series(9)));
      db.query('select').catch(() => {});
      throw failure;
    };
    await expect(pool.transaction(work)).rejects.toBe(failure);
    await expect(cursor.read(1)).rejects.toMatchObject(STILL_OPEN);
    expect(await pool.withConnection(pidOf)).toBe(pid);
  });
});

it('a transaction does not begin behind a cursor that is left alone, and says what to do', async () => {
  const pool = poolOn();
  await pool.withConnection(async (db) => {
    const cursor = db.query(new Cursor(series(9)));
    await cursor.read(1);
    const transaction = watch(pool.transaction(() => {}));
    await until(async () => (await pass(GRACE_MS), expect(transaction.outcome).toBeDefined()));
    expect(transaction.outcome.message).toBe(CANNOT_BEGIN);
    expect(await cursor.read(9)).toHaveLength(8);
  });
});
