import { tracingChannel } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import mysql from 'mysql2';
import promised from 'mysql2/promise';
import { expect, it } from 'vitest';
import { calledBack, closeGate, failureOf, idOf, onBoth, one, ours, stored, summary } from './setup.js';
import { THOUSAND_ROWS, WAIT } from './setup.js';

export function queries() {
  it('has every member of both modules', () => {
    expect(Object.keys(ours.callbacks)).toEqual(expect.arrayContaining(Object.keys(mysql)));
    expect(Object.keys(ours.promises)).toEqual(expect.arrayContaining(Object.keys(promised)));
    expect([ours.callbacks.Types.LONG, ours.promises.escape("'")]).toEqual([3, "'\\''"]);
  });

  onBoth(
    'in every form of a call',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks();
      const forms = [
        ['select 1 as n'],
        ['select ? + 0 as n', [1]],
        [{ sql: 'select 1 as n' }],
        [{ sql: 'select ? + 0 as n', values: [1] }],
        [{ sql: 'select :n + 0 as n', namedPlaceholders: true }, { n: 1 }],
      ];
      const seen = new Set();
      for (const method of ['query', 'execute']) {
        for (const form of forms) {
          const [error, rows, fields] = await calledBack((done) => pool[method](...form, done));
          const promisedRows = (await pool.promise()[method](...form))[0];
          seen.add(JSON.stringify([error, rows, fields[0].name, promisedRows]));
        }
      }
      return [...seen];
    },
    ['[null,[{"n":1}],"n",[{"n":1}]]'],
  );

  onBoth(
    'with the options for rows, values and files',
    async ({ open }) => {
      const infileStreamFactory = () => Readable.from([Buffer.from('4\n5\n')]);
      const pool = open({
        rowsAsArray: true,
        namedPlaceholders: true,
        multipleStatements: true,
        timezone: '+02:00',
      });
      return [
        (await pool.query('select :a; select 2', { a: 1 }))[0],
        (await pool.query({ sql: 'select 1 as n', rowsAsArray: false }))[0],
        (await pool.query({ sql: 'select 1', typeCast: () => 'cast', infileStreamFactory }))[0],
        pool.format('select ?', [new Date(0)]),
        pool.escape(new Date(0)) + pool.escapeId('a.b'),
      ];
    },
    [
      [[[1]], [[2]]],
      [{ n: 1 }],
      [['cast']],
      "select '1970-01-01 02:00:00.000'",
      "'1970-01-01 02:00:00.000'`a`.`b`",
    ],
  );

  onBoth(
    'with errors that keep the connection',
    async ({ open }) => {
      const pool = open();
      const id = await idOf(pool);
      const errors = [
        await failureOf(pool.query('select * from missing')),
        await failureOf(pool.execute('select * from missing')),
        await failureOf(pool.execute('select ?', [undefined])),
      ];
      const refusal = await failureOf((async () => pool.query('select 1', () => {}))());
      return [
        errors.map(({ code, errno, fatal }) => [code, errno, fatal]),
        refusal.message,
        id === (await idOf(pool)),
      ];
    },
    [
      [
        ['ER_NO_SUCH_TABLE', 1146, undefined],
        ['ER_NO_SUCH_TABLE', 1146, undefined],
        [undefined, undefined, undefined],
      ],
      'Callback function is not available with promise clients.',
      true,
    ],
    { needsRecent: true },
  );

  onBoth(
    "with the caller in an error's stack",
    async ({ open }) => {
      async function loadOrders(pool) {
        await pool.query('select * from missing');
      }
      const stacks = [{}, { trace: true }].map(
        async (options) => (await failureOf(loadOrders(open(options)))).stack,
      );
      return (await Promise.all(stacks)).map((stack) => stack.includes('loadOrders'));
    },
    [true, true],
  );

  onBoth(
    'by events, and by a stream that outlasts its query',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks({ connectionLimit: 1 });
      const heard = [];
      for (const sql of ['select 1', 'select * from missing']) {
        const query = pool.query(sql);
        for (const event of ['fields', 'result', 'error', 'end']) query.on(event, () => heard.push(event));
        await new Promise((resolve) => query.on('end', resolve));
      }
      const buffered = pool.query(THOUSAND_ROWS).stream({ highWaterMark: 2000 });
      const paused = pool.query(THOUSAND_ROWS).stream({ highWaterMark: 2 });
      const lengths = [(await paused.toArray()).length, (await buffered.toArray()).length];
      const failure = await failureOf(pool.query('select * from missing').stream().toArray());
      return [heard, lengths, failure.code];
    },
    [['fields', 'result', 'end', 'error', 'end'], [1000, 1000], 'ER_NO_SUCH_TABLE'],
  );

  onBoth(
    'and frees the connection of a stream that is given up',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks({ connectionLimit: 1 });
      const stream = pool.query(THOUSAND_ROWS).stream({ highWaterMark: 2 });
      await once(stream, 'readable');
      stream.destroy();
      return one(pool.promise(), 'select 7');
    },
    7,
    { needsRecent: true },
  );

  onBoth(
    'that nobody waits for',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks({ connectionLimit: 1 });
      const query = pool.query('insert into items values (?)', [1]);
      await pool.promise().query('do 0');
      return [query.sql, await stored()];
    },
    ['insert into items values (1)', [1]],
  );

  onBoth(
    'with a timeout of their own',
    async ({ open }) => {
      const gate = await closeGate();
      const pool = open({ connectionLimit: 1 });
      const error = await failureOf(pool.query({ sql: `select ${WAIT}`, timeout: 20 }));
      await gate.open();
      return [summary(error), await one(pool, 'select 7')];
    },
    [{ message: 'Query inactivity timeout', code: 'PROTOCOL_SEQUENCE_TIMEOUT', fatal: undefined }, 7],
  );

  onBoth(
    'in a script that changes its own session',
    async ({ open }) => {
      await open({ multipleStatements: true }).query(
        'use other; set autocommit = 0; insert into app.items values (1); commit',
      );
      return stored();
    },
    [1],
  );

  onBoth(
    'through a method that has been replaced',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks();
      const calls = [];
      for (const name of ['getConnection', 'query', 'execute']) {
        const own = pool[name];
        pool[name] = (...args) => (calls.push(name), own.apply(pool, args));
      }
      return [
        await one(pool.promise(), 'select 7'),
        (await pool.promise().execute('select 8 as n'))[0],
        calls,
      ];
    },
    [7, [{ n: 8 }], ['query', 'getConnection', 'execute', 'getConnection']],
  );

  onBoth(
    'with a promise class of the application',
    async ({ open }) => {
      class Own extends Promise {}
      const pool = open({ Promise: Own });
      const borrowed = pool.getConnection();
      const calls = [borrowed, pool.query('do 0'), (await borrowed).query('do 0')];
      await Promise.all(calls);
      (await borrowed).release();
      return calls.map((call) => call instanceof Own);
    },
    [true, true, true],
  );

  onBoth(
    "and tells a tracer of each borrow, on mysql2's channel",
    async ({ open }) => {
      const databases = [];
      const listeners = { asyncEnd: ({ database }) => databases.push(database) };
      tracingChannel('mysql2:pool:connect').subscribe(listeners);
      await open().query('do 0');
      tracingChannel('mysql2:pool:connect').unsubscribe(listeners);
      return databases;
    },
    ['app'],
    { needsRecent: true },
  );
}
