import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { RecentTexts } from '../../../../src/sql/recent-texts.js';
import { ConfigError, createPool } from '../../../../src/index.js';
import { pgAdapter } from '../../../../src/integrations/pg-pool/index.js';
import {
  open,
  poolOn,
  preparedOn,
  repeat,
  server,
  tapWrites,
  times,
  useServer,
  valueOf,
  warnings,
} from './setup.js';

useServer();

const preparing = (options = {}, preparedStatements = true) =>
  open({ max: 1, ...options, leasehold: { preparedStatements } });

let tables = 0;
async function table(columns, ...rows) {
  const name = `t${++tables}`;
  await server.query(`create table ${name} (${columns})`);
  for (const row of rows) await server.query(`insert into ${name} values (${row})`);
  return name;
}

async function inTransaction(pool, work) {
  const client = await pool.connect();
  try {
    await client.query('begin');
    return await work(client);
  } finally {
    await client.query('commit');
    client.release();
  }
}

describe('preparedStatements', () => {
  it('is off by default', async () => {
    const pool = open({ max: 1 });
    await repeat(3, () => pool.query('select $1::int', [1]));
    expect(await preparedOn(pool)).toEqual([]);
  });

  it('prepares what repeats, with values or without, in the drop-in and the adapter', async () => {
    const proxy = poolOn(pgAdapter(server.url, { preparedStatements: true })).proxy();
    for (const db of [preparing(), proxy]) {
      await db.query('select 0');
      await repeat(2, () => db.query('select 1'));
      expect(await repeat(3, (n) => valueOf(db, 'select $1::int', [n]))).toBe(2);
      expect(await preparedOn(db)).toEqual(['select $1::int', 'select 1']);
    }
  });

  it('then sends only the values', async () => {
    const pool = preparing();
    const writes = [];
    pool.on('connect', (client) => tapWrites(client, writes));
    await repeat(3, () => pool.query('select $1::int', [1]));
    expect(writes).toEqual(['PBDES', 'PDBES', 'BES']);
  });

  it('keeps the most recently used, and closes the rest on the server', async () => {
    const pool = preparing({}, { max: 2 });
    for (const n of [1, 1, 2, 2, 1, 3, 3]) await pool.query(`select ${n}`);
    expect(await preparedOn(pool)).toEqual(['select 1', 'select 3']);
  });

  it('remembers a bounded part of an endless stream of texts', () => {
    const learn = vi.fn(() => ({}));
    const texts = new RecentTexts(10, learn);
    for (let n = 0; n < 100; n++) [`${n}`, 'often'].forEach((text) => texts.of(text));
    expect(learn).toHaveBeenCalledTimes(101);
    texts.of('0');
    expect(learn).toHaveBeenCalledTimes(102);
  });

  it("honours each call's types and rowMode, and gives each result its own fields", async () => {
    const pool = preparing();
    const text = 'select 7 as n';
    (await repeat(3, () => pool.query(text))).fields[0].name = 'changed';
    const types = { getTypeParser: () => (value) => `<${value}>` };
    expect((await pool.query({ text, types })).rows).toEqual([{ n: '<7>' }]);
    expect((await pool.query({ text, rowMode: 'array' })).rows).toEqual([[7]]);
    expect(await pool.query(text)).toEqual(await open().query(text).then(withoutParsers));
  });

  it.each(['select 1; select 2', "select 'now'::timestamp", 'select $1::int', 'show work_mem'])(
    'leaves %s as it is',
    async (text) => {
      const pool = preparing();
      const outcomes = await times(3, () => pool.query(text).then(({ length }) => length, String));
      expect(outcomes).toEqual(Array(3).fill(outcomes[0]));
      expect(await preparedOn(pool)).toEqual([]);
    },
  );

  it('prepares again after a minute, for the changes of which the server does not tell', async () => {
    const name = await table('n int', 1);
    await server.query('create schema ahead');
    const pool = preparing({ options: '-c search_path=ahead,public' });
    await repeat(3, () => pool.query(`select n from ${name}`));
    await server.query(`create table ahead.${name} as select 2 as n`);
    vi.setSystemTime(Date.now() + 60_000);
    onTestFinished(() => vi.useRealTimers());
    expect(await valueOf(pool, `select n from ${name}`)).toBe(2);
  });

  it.each(['discard all', 'deallocate all', "do $$ begin execute 'deallocate all'; end $$"])(
    'outlives %s',
    async (statement) => {
      const pool = preparing();
      await repeat(3, () => pool.query('select 1'));
      await pool.query(statement);
      expect(await inTransaction(pool, (db) => valueOf(db, 'select 1'))).toBe(1);
      expect(await preparedOn(pool)).toEqual(['select 1']);
    },
  );

  it('outlives the DEALLOCATE of one of its own, and each wipe', async () => {
    const pool = preparing();
    await repeat(3, () => pool.query('select 1'));
    await pool.query(`deallocate ${await valueOf(pool, 'select name from pg_prepared_statements')}`);
    expect(await inTransaction(pool, (db) => valueOf(db, 'select 1'))).toBe(1);
    const onConnect = (db) => db.query('select 1');
    const wiped = open({ max: 1, onConnect, leasehold: { preparedStatements: true, resetSession: true } });
    expect(await repeat(4, () => inTransaction(wiped, (db) => valueOf(db, 'select 1')))).toBe(1);
  });
});

const withoutParsers = ({ rows, fields, command, rowCount }) =>
  expect.objectContaining({ rows, fields, command, rowCount });

describe('after a change of schema', () => {
  it.each([false, true])('no caller outside a transaction fails, with pipeline: %s', async (pipeline) => {
    const name = await table('a int', 1);
    const client = await preparing({ pipeline }).connect();
    await repeat(3, () => client.query(`select * from ${name}`));
    await server.query(`alter table ${name} add b int default 2`);
    const [read] = await Promise.all([
      client.query(`select * from ${name}`),
      client.query(`delete from ${name}`),
    ]);
    expect(read.rows).toEqual([{ a: 1, b: 2 }]);
    await client.query(`select * from ${name}`);
    expect(await preparedOn(client)).toEqual([`select * from ${name}`]);
    client.release();
  });

  it('a write runs once', async () => {
    const name = await table('a int');
    const pool = preparing();
    const insert = () => pool.query(`insert into ${name} values ($1) returning *`, [1]);
    await repeat(3, insert);
    await server.query(`alter table ${name} add b int`);
    expect((await insert()).rows).toEqual([{ a: 1, b: null }]);
    expect(await server.query(`select from ${name}`)).toHaveLength(4);
  });

  it('a statement fails in a transaction once, however many connections and changes there are', async () => {
    const name = await table('a int', 1);
    const pool = preparing({ max: 3 });
    const clients = await times(3, () => pool.connect());
    const codes = [];
    for (const column of ['b', 'c']) {
      for (const client of clients) await repeat(3, () => client.query(`select * from ${name}`));
      await server.query(`alter table ${name} add ${column} int`);
      for (const client of clients) {
        await client.query('begin');
        await client.query(`select * from ${name}`).catch(({ code }) => codes.push(code));
        await client.query('rollback');
      }
    }
    clients.forEach((client) => client.release());
    expect(codes).toEqual(['0A000']);
  });

  it('that is made through the pool, no transaction fails', async () => {
    const name = await table('a int', 1);
    const pool = preparing({ max: 2 });
    const [client, other] = await times(2, () => pool.connect());
    const columns = async (db) => (await db.query(`select * from ${name}`)).fields.length;
    for (const db of [client, other]) await repeat(3, () => columns(db));
    await client.query('begin');
    await client.query(`alter table ${name} add b int`);
    expect(await columns(client)).toBe(2);
    await client.query('commit');
    await other.query('begin');
    expect(await columns(other)).toBe(2);
    [client, other].forEach((db) => db.release());
  });

  it.each([
    ['int', 1, 'text', '007', '007'],
    ['int', 1, 'bigint', 2 ** 40, `${2 ** 40}`],
    ['real', 0.5, 'double precision', 0.1, '0.1'],
    ['date', '2020-01-01', 'timestamp', '2020-01-02 03:04:05', '2020-01-02 03:04:05'],
    ['timestamp', '2020-01-01', 'timestamptz', '2020-01-02 03:00+03', '2020-01-02 00:00:00+00'],
    ['text', '1', 'int using a::int', '2', '2'],
  ])('a column that was %s takes a value whole', async (before, first, after, value, stored) => {
    const name = await table(`a ${before}`);
    const pool = preparing({ options: '-c TimeZone=UTC' });
    const insert = (each) => valueOf(pool, `insert into ${name} values ($1) returning a::text`, [each]);
    await repeat(3, () => insert(first));
    await server.query(`alter table ${name} alter a type ${after}`);
    expect(await insert(value)).toBe(stored);
  });
});

describe('after a change of session', () => {
  it.each([
    ['set search_path = other', []],
    ['set local search_path = other', []],
    ["set schema 'other'", []],
    ['select set_config($1, $2, true)', ['search_path', 'other']],
    ['create temp table shape as select 1 as a, 2 as b', []],
  ])('by %s, a transaction reads the right table', async (text, values) => {
    await server.query(`create schema if not exists other; create table if not exists shape as select 1 as a;
      create table if not exists other.shape as select 1 as a, 2 as b`);
    const pool = preparing();
    await repeat(3, () => pool.query('select * from shape'));
    const read = async (db) => (await db.query(text, values), (await db.query('select * from shape')).rows);
    expect(await inTransaction(pool, read)).toEqual([{ a: 1, b: 2 }]);
  });

  it('a literal is read in the new time zone', async () => {
    const pool = preparing({ options: '-c TimeZone=UTC' });
    const text = "select extract(epoch from '1970-01-02'::timestamptz)::int";
    await repeat(3, () => pool.query(text));
    await pool.query("set time zone 'Etc/GMT-1'");
    expect(await valueOf(pool, text)).toBe(23 * 3600);
  });

  it('a role is kept out of a schema that it may not use', async () => {
    await server.query(`create schema hidden; create table hidden.t (); create role guest;
      grant select on hidden.t to public`);
    const pool = preparing();
    await repeat(3, () => pool.query('select from hidden.t'));
    await pool.query('set role guest');
    await expect(pool.query('select from hidden.t')).rejects.toMatchObject({ code: '42501' });
  });
});

describe('the option', () => {
  it.each(['yes', 1, { max: 0 }, { max: 1.5 }, { max: Infinity }, { size: 3 }])('refuses %j', (value) => {
    expect(() => preparing({}, value)).toThrow(ConfigError);
    expect(() => pgAdapter(server.url, { preparedStatements: value })).toThrow(/preparedStatements/);
  });

  it('says where it belongs', () => {
    const warned = warnings();
    open({ preparedStatements: true });
    expect(warned()).toEqual([expect.stringContaining('leasehold: { preparedStatements }')]);
    const adapter = pgAdapter(server.url);
    expect(() => createPool({ adapter, preparedStatements: true })).toThrow('pgAdapter(url, { prepared');
    expect(() => pgAdapter(server.url, { batchQueries: true })).toThrow('drop-in');
  });

  it('works with a subclass of the client', async () => {
    const pool = preparing({ Client: class extends pg.Client {} });
    await repeat(2, () => pool.query('select 1'));
    expect(await preparedOn(pool)).toEqual(['select 1']);
  });
});
