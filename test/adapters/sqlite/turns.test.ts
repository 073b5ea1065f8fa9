import { join } from 'node:path';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { Turn } from '../../../src/adapters/sqlite/turns.js';
import { sqliteDrivers } from '../databases/sqlite.js';
import { failureOf, poolOf, useDatabase } from '../support.js';

const settle = () => new Promise(setImmediate);
const stopTime = () => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
afterEach(() => void vi.useRealTimers());

it('a place in line may be given up, twice, without passing the turn on or leaving a timer', async () => {
  stopTime();
  const woken = [];
  const enter = (name) => {
    const turn = new Turn('line.db', 100);
    void turn.ready.then(() => woken.push(name));
    onTestFinished(() => turn.leave());
    return turn;
  };
  const [a, b, c] = [...'abc'].map(enter);
  expect(vi.getTimerCount()).toBe(2);
  b.leave();
  b.leave();
  await settle();
  expect(woken).toEqual(['a', 'b']);
  a.leave();
  await settle();
  expect([woken, vi.getTimerCount()]).toEqual([['a', 'b', 'c'], 0]);
  enter('d');
  await settle();
  expect(woken).not.toContain('d');
  c.leave();
  await settle();
  expect(woken).toContain('d');
});

describe.each(sqliteDrivers.filter(({ Database }) => Database))('a transaction on $name', (kind) => {
  const { Database, add, read } = kind;
  const server = useDatabase(kind);
  const impatient = () => poolOf(server.adapter(undefined, 'pragma busy_timeout = 0'));

  /** Resolves once it has begun, with the function that ends it. */
  const hold = (pool) =>
    new Promise((begun) => {
      const done = pool.transaction(() => new Promise((end) => begun(() => (end(), done))));
    });

  it.each([
    [0, 5000],
    [8000, 8000],
  ])('with a busy_timeout of %i waits %i ms for its turn', async (busyMs, ms) => {
    const end = await hold(poolOf(server.adapter()));
    const pool = poolOf(server.adapter(undefined, `pragma busy_timeout = ${busyMs}`));
    await pool.ready();
    stopTime();
    const waiting = failureOf(() => pool.transaction(read));
    await settle();
    await vi.advanceTimersByTimeAsync(ms);
    vi.useRealTimers();
    expect((await waiting).message).toBe(
      `Waited ${ms} ms for other transactions on this SQLite file, which takes one at a time. Keep transactions ` +
        'short, do not make one wait for another, or raise PRAGMA busy_timeout.',
    );
    await end();
  });

  it('does not wait for one on another database in memory', async () => {
    const [first, second] = [1, 2].map(() => poolOf(sqliteAdapter(() => new Database(':memory:'))));
    const end = await hold(first);
    expect(await second.transaction(() => 'done')).toBe('done');
    await end();
  });

  it('waits for another writer under a write-ahead log', async () => {
    const file = join(server.folder, 'wal.db');
    const onConnect = (db) =>
      db.exec('pragma synchronous = off; pragma journal_mode = wal; pragma busy_timeout = 0');
    const [first, second] = [1, 2].map(() =>
      poolOf(
        sqliteAdapter(() => new Database(file)),
        { onConnect },
      ),
    );
    await second.ready();
    const end = await hold(first);
    const next = second.transaction(() => 'done');
    await settle();
    await end();
    expect(await next).toBe('done');
  });

  it('takes the write lock as it begins', async () => {
    const end = await hold(impatient());
    expect(() => server.outside.exec('begin immediate; rollback')).toThrow(/locked/);
    await end();
  });

  it('gives up its turn if it cannot begin, though its lease goes on', async () => {
    const pool = impatient();
    await pool.withConnection(async (db) => {
      server.outside.exec('begin immediate');
      const error = await failureOf(() => pool.transaction(read));
      server.outside.exec('rollback');
      expect(error.message).toMatch(/locked/);
      await impatient().transaction((other) => add(other, 'a'));
      await add(db, 'b');
      expect(server.stored()).toEqual(['a', 'b']);
    });
  });

  it('gives up its turn if its database is closed, though it is read-only', async () => {
    const work = (db) => void db.close();
    await expect(impatient().transaction(work, { readOnly: true })).rejects.toThrow(
      /rolled .* back|not open/,
    );
    await impatient().transaction((db) => add(db, 'a'));
    expect(server.stored()).toEqual(['a']);
  });
});
