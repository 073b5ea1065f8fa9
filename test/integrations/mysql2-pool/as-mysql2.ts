// The adapter reads each answer before the driver does, and a view stands in front of each call.
import { once } from 'node:events';
import { Readable } from 'node:stream';
import mysql from 'mysql2';
import { describe, expect, it } from 'vitest';
import { calledBack, ours, server, THOUSAND_ROWS } from './setup.js';

const OPTIONS = { connectionLimit: 1, multipleStatements: true };
const circular = () => ({ toSqlString: () => JSON.parse('{'), toJSON: () => JSON.parse('{') });

const by =
  (method, ...args) =>
  (db) =>
    calledBack((done) => db[method](...args, done));
const inTurn =
  (...calls) =>
  async (db) => {
    const outcomes = [];
    for (const call of calls) outcomes.push(await outcomeOf(call, db));
    return outcomes;
  };
const both = (...args) =>
  inTurn(
    ...['query', 'execute'].flatMap((method) => [by(method, ...args), (db) => db.promise()[method](...args)]),
  );

function eventsOf(query) {
  const events = [];
  for (const event of ['fields', 'result', 'error']) query.on(event, (value) => events.push([event, value]));
  return new Promise((resolve) => query.on('end', () => resolve(events)));
}

const CALLS = {
  'values of each kind': both('select ? a, ? b, ? c, ? d, ? e', [
    'größe €',
    Buffer.from([0, 255]),
    null,
    1.5,
    new Date(0),
  ]),
  'no rows': both('select n from items'),
  'a row that begins as an OK, an end or an error does': both(
    `select '' a union all select x'fe' union all select x'ff'`,
  ),
  'a row of nulls': both('select null a, null b'),
  'a large value': both(`select repeat('x', 70000) a`),
  'rows in other shapes': inTurn(
    both({ sql: 'select 1 a', rowsAsArray: true }),
    both({ sql: 'select 1 a', nestTables: '.' }),
  ),
  'a typeCast': both({ sql: 'select 1 a', typeCast: (field, next) => [field.name, next()] }),
  'named values': both({ sql: 'select :a + 0 a', namedPlaceholders: true }, { a: 1 }),
  'writes, with their counts and messages': inTurn(
    by('query', 'insert into items values (1), (2)'),
    by('execute', 'update items set n = n + 2'),
    by('query', 'insert ignore into items values (3)'),
    by('query', 'show warnings'),
    by('query', 'delete from items'),
  ),
  'several statements': by('query', 'select 1 a; do 1; select 2 b'),
  'an error after a result': by('query', 'select 1 a; select nothing; select 2'),
  'an error among the rows': both('select (select 1 union select d) from (select 1 d union all select 2) t'),
  'an error of the server': both('select nothing'),
  'no statement': inTurn(by('query', ''), by('query', '-- nothing')),
  'a value too few, and one too many': inTurn(by('execute', 'select ?', []), by('execute', 'select 1', [1])),
  'a value that cannot be sent': inTurn(both('select ?', [undefined]), both('select ?', [circular()])),
  'a typeCast that throws': by('query', { sql: 'select 1 a', typeCast: () => JSON.parse('{') }),
  'a file': inTurn(
    by('query', {
      sql: `load data local infile 'a' into table items`,
      infileStreamFactory: () => Readable.from([Buffer.from('1\n')]),
    }),
    by('query', `load data local infile 'a' into table items`),
    by('query', 'delete from items'),
  ),
  events: inTurn(
    (db) => eventsOf(db.query('select 1 a; do 1')),
    (db) => eventsOf(db.execute('select 1 a')),
    (db) => eventsOf(db.query('select nothing')),
  ),
  'a stream, whole or left early': inTurn(
    async (db) => (await db.query(THOUSAND_ROWS).stream({ highWaterMark: 5 }).toArray()).length,
    (db) => db.query(THOUSAND_ROWS).stream({ highWaterMark: 5 }).take(2).toArray(),
    (db) => db.query('select nothing').stream().toArray(),
    by('query', 'select 1 a'),
  ),
  'a prepared statement': async (db) => {
    const [, statement] = await calledBack((done) => db.prepare('select ? + 0 a', done));
    const outcomes = [
      statement.columns.length,
      await by('execute', [1])(statement),
      await eventsOf(statement.execute([2])),
    ];
    statement.close();
    return outcomes;
  },
  'one with promises': async (db) => {
    const statement = await db.promise().prepare('select 1 a');
    return [await statement.execute(), await statement.execute([]), await statement.close()];
  },
  'one that is dropped from the cache': inTurn(
    by('execute', 'select 5'),
    (db) => void db.unprepare('select 5'),
    by('execute', 'select 5'),
  ),
  'a ping, and a pause': inTurn(by('ping'), async (db) => {
    const answer = by('query', 'select 1 a')(db);
    db.pause();
    setImmediate(() => db.resume());
    return answer;
  }),
  'calls that are not awaited': (db) =>
    Promise.all(
      [
        by('query', 'select 1 a'),
        by('execute', 'select nothing'),
        by('ping'),
        by('execute', 'select 2 a'),
      ].map((call) => call(db)),
    ),
  'a query that was made beforehand': (db) =>
    calledBack((done) => db.query(mysql.createQuery('select ? a', [1], done, db.config))),
  'the fields, before the rows': async (db) => (await once(db.query('select 1 a'), 'fields'))[0],
};

/** Without what tells of the transaction around a call. */
function shown(value) {
  if (Array.isArray(value)) return value.map(shown);
  if (value instanceof Error) return [value.message, value.code, value.errno, value.sql];
  if (value?.columnType !== undefined) return [value.name, value.columnType];
  return value?.serverStatus === undefined
    ? value
    : { ...value, serverStatus: undefined, stateChanges: undefined };
}

async function outcomeOf(call, db) {
  try {
    return shown(await call(db));
  } catch (error) {
    return ['threw', shown(error)];
  }
}

async function held(pool, work) {
  const [, connection] = await calledBack((done) => pool.getConnection(done));
  return work(connection).finally(() => connection.release());
}

async function pinned(pool, work) {
  const pin = await pool.leasehold.pin();
  return held(pool, work).finally(() => pin.release());
}

export function asMysql2() {
  describe.each([
    ['by itself', held],
    ['with a query timeout and wipes', held, { queryTimeoutMs: 30_000, resetSession: 'auto' }],
    ['in pool.transaction', (pool, work) => pool.transaction(() => held(pool, work))],
    ['under a pin', pinned],
  ])('%s', (_, borrow, leasehold?) => {
    it.each(Object.entries(CALLS))('%s', async (_, call) => {
      const theirs = ours.ending(mysql.createPool({ ...server.options, ...OPTIONS }));
      const expected = await held(theirs, (db) => outcomeOf(call, db));
      const pool = ours.openWithCallbacks({ ...OPTIONS, leasehold });
      expect(await borrow(pool, (db) => outcomeOf(call, db))).toEqual(expected);
      expect((await by('query', 'select 7 a')(pool))[1]).toEqual([{ a: 7 }]);
    });
  });
}
