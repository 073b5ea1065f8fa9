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
    [
      'a callback beside one among the options',
      (db, see) => db.query({ text: 'select 1', callback() {} }, see),
    ],
    [
      'a callback among options with a timeout',
      (db, callback) => db.query({ text: 'select 1', callback, query_timeout: 60_000 }),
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
    ...['addListener', 'prependListener', 'prependOnceListener'].map((add) => [
      `a listener by ${add}`,
      () => new pg.Query(series(1)),
      (query, see) => query[add]('row', see),
    ]),
    [
      'a chunk',
      () => copyFrom('copy notes from stdin'),
      (copy, see) => (copy.write('chunk\n', see), copy.end()),
    ],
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

  it.each([
    ['handleRowDescription', { text: 'select 1' }],
    ['handleDataRow', { text: 'select 1' }],
    ['handleCommandComplete', { text: 'select 1' }],
    ['handleReadyForQuery', { text: 'select 1' }],
    ['handlePortalSuspended', { text: series(2), rows: 1 }],
    ['handleEmptyQuery', { text: '-- nothing' }],
    ['handleCopyData', { text: 'copy (select 1) to stdout' }],
    ['handleCopyInResponse', { text: 'copy notes from stdin' }],
    ['handleError', { text: 'select 1/0' }],
  ])("is that of a subclass of Query's %s", async (name, config) => {
    const seen = new Set();
    class Query extends pg.Query {
      [name](...args) {
        seen.add(storage.getStore());
        return super[name](...args);
      }
    }
    await poolOn().withConnection(
      (db) => new Promise((done) => storage.run('mine', () => db.query(new Query(config, done)))),
    );
    expect([...seen]).toEqual(['mine']);
  });

  it("is that of a Query's latest run, which still knows its listeners", async () => {
    await poolOn().withConnection(async (db) => {
      const seen = [];
      const query = new pg.Query('select 1').on('row', () => seen.push(storage.getStore()));
      for (const run of ['first', 'second'])
        await once(
          storage.run(run, () => db.query(query)),
          'end',
        );
      expect(seen).toEqual(['first', 'second']);
      const listener = () => {};
      expect(query.on('end', listener).listeners('end')).toEqual([listener]);
    });
  });

  it('has a listener called as often, and in the order, that it asked for', async () => {
    await poolOn().withConnection(async (db) => {
      const heard = [];
      const query = db.query(new pg.Query(series(2)));
      for (const add of ['on', 'once', 'addListener', 'prependListener', 'prependOnceListener'])
        query[add]('row', () => heard.push(add));
      expect(() => query.on('row', 'no function')).toThrow(/"listener" argument must be/);
      await once(query, 'end');
      expect(heard.join(' ')).toBe(
        'prependOnceListener prependListener on once addListener prependListener on addListener',
      );
    });
  });

  it('adds no method to a submittable, and leaves those that it has open to patching', async () => {
    const on = () => {};
    const query = { on, submit: (connection) => connection.query('-- nothing'), handleEmptyQuery() {} };
    await poolOn().withConnection(
      (db) => new Promise((done) => db.query(Object.assign(query, { handleReadyForQuery: done }))),
    );
    expect([query.on, 'read' in query, 'emit' in query]).toEqual([on, false, false]);
    expect(Object.getOwnPropertyDescriptor(query, 'handleEmptyQuery')).toMatchObject({
      writable: true,
      configurable: true,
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
