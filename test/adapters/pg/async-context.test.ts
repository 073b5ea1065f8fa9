import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it } from 'vitest';
import { countOf, note, poolOn, series, useServer } from './setup.js';

useServer('create table notes (text text)');

const failure = new Error('on purpose');

describe('the async context of the call', () => {
  const storage = new AsyncLocalStorage();

  it.each([
    [
      'a callback among the options',
      (db, callback) => db.query(Object.freeze({ text: 'select 1', callback })),
    ],
    ["a Query's callback", (db, see) => db.query(new pg.Query('select 1', see))],
    ["a Query's event", (db, see) => db.query(new pg.Query('select 1').on('row', see))],
    ["a Query's error", (db, see) => db.query(new pg.Query('select 1/0')).on('error', see)],
    ["a cursor's read", (db, see) => db.query(new Cursor(series(1))).read(5, see)],
    ["a cursor's close", (db, see) => db.query(new Cursor(series(1))).close(see)],
    ["a query stream's data", (db, see) => db.query(new QueryStream(series(1))).on('data', see)],
    ["COPY TO's data", (db, see) => db.query(copyTo(`copy (${series(1)}) to stdout`).on('data', see))],
    ["COPY FROM's finish", (db, see) => db.query(copyFrom('copy notes from stdin')).end().on('finish', see)],
  ])('is that of %s', async (_, start) => {
    await poolOn().withConnection(async (db) => {
      const seen = new Promise((resolve) =>
        storage.run('mine', start, db, () => resolve(storage.getStore())),
      );
      expect(await seen).toBe('mine');
    });
  });

  it.each([
    ['a read', () => new Cursor(series(1)), (cursor, see) => cursor.read(5, see)],
    ['a listener', () => new QueryStream(series(1)), (stream, see) => stream.once('data', see)],
    ['a write', () => copyFrom('copy notes from stdin'), (copy, see) => copy.end('written\n', see)],
  ])('that gave %s is kept, though the query began in another', async (_, make, give) => {
    await poolOn().withConnection(async (db) => {
      const query = storage.run('query', () => db.query(make()));
      const seen = new Promise((resolve) =>
        storage.run('mine', give, query, () => resolve(storage.getStore())),
      );
      expect(await seen).toBe('mine');
    });
  });

  it('leaves listeners to be listed and removed as they were given', async () => {
    await poolOn().withConnection(async (db) => {
      const heard = [];
      const [first, never] = [({ n }) => heard.push(n), () => heard.push('never')];
      const query = db
        .query(new pg.Query(series(3)))
        .once('row', first)
        .on('row', never)
        .once('row', never);
      expect(query.off('row', never).off('row', never).listeners('row')).toEqual([first]);
      await once(query, 'end');
      expect(heard).toEqual([1]);
    });
  });

  it("keeps a write made in a stream's listener in the transaction", async () => {
    const pool = poolOn(undefined, { size: 2 });
    const work = async (db) => {
      await new Promise((resolve) =>
        db.query(new QueryStream(series(1))).on('data', () => resolve(note(pool.proxy(), 'from a listener'))),
      );
      throw failure;
    };
    await expect(pool.transaction(work)).rejects.toBe(failure);
    expect(await countOf('from a listener')).toBe(0);
  });
});

describe('a lone call through the proxy', () => {
  const insert = "insert into notes values ('lone')";
  it('is refused only if its statements leave a transaction open, by callback too', async () => {
    const db = poolOn().proxy();
    const calledBack = (text) => new Promise((resolve) => db.query(text, resolve));
    await expect(db.query(`commit; begin; ${insert}`)).rejects.toThrow('left a transaction open');
    expect(await calledBack(`begin; ${insert}`)).toHaveProperty('name', 'UsageError');
    expect(await countOf('lone')).toBe(0);
    await db.query(`begin; ${insert}; commit`);
    expect([await calledBack(insert), await countOf('lone')]).toEqual([null, 2]);
  });
});
