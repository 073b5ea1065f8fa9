// The adapter writes and reads the protocol itself, so each way to call pg is run on a plain client too.
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { Pool } from '../../../src/integrations/pg-pool/index.js';
import { calledBack, series, server, useServer, valueOf } from './speed/setup.js';

useServer('create table notes (text text)');

const query =
  (...args) =>
  (db) =>
    db.query(...structuredClone(args));
const inTurn =
  (...calls) =>
  async (db) => {
    const outcomes = [];
    for (const call of calls) outcomes.push(await outcomeOf(call, db));
    return outcomes;
  };
const NAMED = { name: 'double', text: 'select $1::int * 2 as n' };
const UPPER = { getTypeParser: () => (text) => text.toUpperCase() };

async function eventsOf(db, own) {
  const events = [];
  // pg may fail a query at once, and again at the end of its client.
  own.on('row', (row) => events.push(row)).on('error', () => {});
  const [[result]] = await Promise.all([once(own, 'end'), db.query(own)]);
  return [events, shown(result)];
}

/** A query object of the borrower's own, which sends what `send` says. */
const handMade = (send) => (db) =>
  new Promise((resolve, reject) => {
    const rows = [];
    db.query({
      text: 'select 7',
      submit: send,
      handleRowDescription() {},
      handleDataRow: ({ fields }) => rows.push(fields),
      handleCommandComplete: ({ text }) => rows.push(text),
      handleError: reject,
      handleReadyForQuery: () => resolve(rows),
    });
  });

const CALLS = {
  'no statement': inTurn(
    query(''),
    query(' -- nothing'),
    query(';'),
    query({ text: '', queryMode: 'extended' }),
  ),
  'no statement, with a value': query('', [1]),
  'no rows and no columns': inTurn(
    query('select 1 as n where false'),
    query('select'),
    query('show work_mem'),
  ),
  'no values in several ways': inTurn(
    query('select 1', []),
    query('select 1', null),
    query('select 1; select 2', []),
  ),
  'values of each kind': (db) =>
    db.query(
      'select $1::text a, $2::bytea b, $3::int[] c, $4::jsonb d, $5::timestamptz e, $6::int f, $7::bool g, $8::text h',
      [
        ...['größe €', Buffer.from([0, 255]), [1, null], { a: [1] }, new Date(0), undefined, false],
        { toPostgres: () => 5 },
      ],
    ),
  'declared types': (db) =>
    db.query({ text: 'select $1 as n', values: ['5'], types: Object.assign([23], pg.types) }),
  'binary rows': inTurn(
    query({ text: 'select $1::int as n', values: [5], binary: true }),
    query({ text: 'select 5 as n', binary: true }),
  ),
  'rows as arrays, and own parsers': (db) =>
    db.query({ text: "select 'a' as n, 'b' as n", rowMode: 'array', types: UPPER }),
  'columns with odd names': query('select 1 as "__proto__", 2 as constructor, 3 as n, 4 as n'),
  'a named query, and then its name alone': inTurn(
    query(NAMED, [1]),
    query({ name: NAMED.name, values: [2] }),
    query({ ...NAMED, text: '' }, [3]),
  ),
  'several statements': query(
    "select 1 as a; insert into notes values ('a'); delete from notes returning text",
  ),
  'a portal': query({ text: 'select $1::int as n', values: [1], portal: 'own' }),
  'the name of a portal': query({
    text: 'select name from pg_cursors where name = $1',
    values: ['own'],
    portal: 'own',
  }),
  'no signal': query({ text: 'select 1', signal: null }),
  'a value of a subclass of Query, which is converted once': (db) => {
    let count = 0;
    return eventsOf(db, new (class extends pg.Query {})('select $1::int', [{ toPostgres: () => ++count }]));
  },
  'a callback in each place': inTurn(
    async (db) => (await calledBack((done) => db.query('select 1 as n', done))).map(shown),
    async (db) => (await calledBack((done) => db.query('select $1::int as n', [1], done))).map(shown),
    async (db) => (await calledBack((callback) => db.query({ text: 'select 1 as n', callback }))).map(shown),
  ),
  'a Query': inTurn(
    (db) => eventsOf(db, new pg.Query(series(2))),
    (db) => eventsOf(db, new pg.Query(NAMED, [4])),
    (db) => eventsOf(db, new pg.Query('')),
  ),
  'a named subclass of Query, twice': inTurn(
    ...[1, 2].map(
      (n) => (db) =>
        eventsOf(db, new (class extends pg.Query {})({ name: 'own', text: 'select $1::int' }, [n])),
    ),
  ),
  'COPY TO with nowhere to go': query('copy (select 1) to stdout'),
};

/** pg takes none of these in a pipeline. */
const OWN_OBJECTS = {
  'rows in pages': query({ text: series(5), rows: 2 }),
  'a cursor read to its end, and one closed early': inTurn(
    async (db) => {
      const cursor = db.query(new Cursor('select generate_series(1, $1::int) as n', [3]));
      return [await cursor.read(2), await cursor.read(2), await cursor.read(2), await cursor.close()];
    },
    async (db) => {
      const cursor = db.query(new Cursor(series(9)));
      return [await cursor.read(1), await cursor.close()];
    },
  ),
  'a query stream': (db) => db.query(new QueryStream(series(5), [], { batchSize: 2 })).toArray(),
  'COPY in and out': inTurn(
    (db) => pipeline(Readable.from(['a\n', 'b\n']), db.query(copyFrom('copy notes from stdin'))),
    async (db) => (await db.query(copyTo('copy notes to stdout')).toArray()).join(''),
    query('delete from notes'),
  ),
  'a query object that is made by hand': handMade((connection) => connection.query('select 7')),
};

const FAILING_OBJECTS = {
  'COPY FROM with a bad row': (db) =>
    pipeline(Readable.from(['a\tb\n']), db.query(copyFrom('copy notes from stdin'))),
  'a cursor that fails': (db) => db.query(new Cursor('select 1 / 0')).read(1),
  'a query object that refuses itself': handMade(() => new Error('Not today.')),
};

const FAILURES = {
  'an error of the server': query('select 1 / $1', [0]),
  'a parameter with no value': query('select $1'),
  'a value too many': query('select $1::int', [1, 2]),
  'several statements with a value': query('select $1::int; select 2', [1]),
  'an error after a result': query('select 1; select 1 / 0'),
  'an error in the third row': query('select 1 / (3 - n) from generate_series(1, 5) n'),
  'values that are no list': query({ text: 'select $1', values: 'a' }),
  'no text': query({ values: [1] }),
  'no query': query(null),
  'no argument': query(),
  'a text that is no string': query({ text: 5 }),
  'several statements in extended mode': query({ text: 'select 1; select 2', queryMode: 'extended' }),
  'several statements, in a subclass of Query that always prepares': (db) => {
    class Preparing extends pg.Query {
      requiresPreparation = () => true;
    }
    return eventsOf(db, new Preparing('select 1; select 2'));
  },
  'a value that throws': (db) => db.query('select $1', [{ toPostgres: () => JSON.parse('{') }]),
  'a value that throws, in a subclass of Query': (db) =>
    eventsOf(db, new (class extends pg.Query {})('select $1', [{ toPostgres: () => JSON.parse('{') }])),
  'a parser that throws': (db) =>
    db.query({ text: 'select 1', types: { getTypeParser: () => () => JSON.parse('{') } }),
  'a named query that cannot be parsed': query({ name: 'wrong', text: 'selec' }),
  'COPY FROM with no stream': query('copy notes from stdin'),
  'COPY FROM of a Query': (db) => eventsOf(db, new pg.Query('copy notes from stdin')),
};

function shown(value) {
  if (Array.isArray(value)) return value.map(shown);
  if (!value?.fields) return value;
  const { command, rowCount, rows, fields } = value;
  return { command, rowCount, rows, fields };
}

async function outcomeOf(call, db) {
  try {
    return { result: shown(await call(db)) };
  } catch ({ message, code }) {
    return { message, code };
  }
}

/** One for each call, as older versions of pg answer nothing more after a value that could not be sent. */
async function onPlainClient(call) {
  const client = new pg.Client(server.options);
  await client.connect();
  return outcomeOf(call, client).finally(() => client.end());
}

const fromPg = {};

async function held(pool, work) {
  const client = await pool.connect();
  return work(client).finally(() => client.release());
}

async function pinned(pool, work) {
  const pin = await pool.leasehold.pin();
  return held(pool, work).finally(() => pin.release());
}

/** Its statements are rolled back, so that one that has failed does not fail the test. */
async function inTransaction(pool, work) {
  let result;
  const undo = new Error('undo');
  await expect(
    pool.transaction(async () => ((result = await held(pool, work)), Promise.reject(undo))),
  ).rejects.toBe(undo);
  return result;
}

const withSettings = (pool, work) => pool.withSettings({ 'app.tenant': 'a' }, () => held(pool, work));
const PREPARED = { leasehold: { preparedStatements: true } };

describe.each([
  ['by itself', held],
  ['in a pipeline', held, { pipeline: true }],
  ['with preparedStatements', held, PREPARED],
  ['first in a transaction', inTransaction],
  ['first in a transaction, with preparedStatements', inTransaction, PREPARED],
  ['under a pin', pinned],
  [
    'with timeouts and wipes',
    held,
    {
      query_timeout: 30_000,
      onConnect: (db) => db.query('select'),
      leasehold: { queryTimeoutMs: 30_000, resetSession: true },
    },
  ],
  [
    'in a savepoint, with settings under a pin',
    (pool, work) => pool.withSettings({ 'app.a': 'a' }, () => pinned(pool, () => inTransaction(pool, work))),
  ],
  ['with settings', withSettings],
  [
    'with settings, first in a transaction',
    (pool, work) => pool.withSettings({ 'app.a': 'a' }, () => inTransaction(pool, work)),
  ],
])('%s, a borrower gets what pg gives for', (_, borrow, options = {}) => {
  let pool;
  beforeAll(() => void (pool = new Pool({ ...server.options, max: 1, ...options })));
  afterAll(() => pool.end());

  const objects = options.pipeline ? {} : { ...OWN_OBJECTS, ...FAILING_OBJECTS };

  it.each(Object.entries({ ...CALLS, ...FAILURES, ...objects }))('%s', async (name, call) => {
    const expected = await (fromPg[name] ??= onPlainClient(call));
    expect(JSON.stringify(expected).includes('"message"')).toBe(name in FAILURES || name in FAILING_OBJECTS);
    const pid = await valueOf(pool, 'select pg_backend_pid()');
    // The second run prepares, and the third uses that.
    for (let run = 0; run < (options === PREPARED ? 3 : 1); run++)
      expect(await borrow(pool, (db) => outcomeOf(call, db))).toEqual(expected);
    expect(await valueOf(pool, 'select pg_backend_pid()')).toBe(pid);
  });
});
