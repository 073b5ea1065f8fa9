import fc from 'fast-check';
import Database from 'libsql';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { pgAdapter } from '../../src/adapters/pg/index.js';
import { poolOf } from '../adapters/support.js';
import { startMysql } from '../support/mysql.js';
import { startPostgres } from '../support/postgres.js';
import { hasServer } from '../support/programs.js';
import { seeded, statementsOf } from './support.js';

const MYSQL = process.env.LEASEHOLD_MYSQL ?? 'mariadbd';

/** Nothing in it is escaped, so it may well end what it stands in. The server says what the text then is. */
const inside = fc.string({
  unit: fc.constantFrom(
    ...`; ; ;select/**/2; '' \\\\ \\' \\" ' " \` $$ $a$ /* */ -- # ( ) [ ] end é \n \r`.split(' '),
    ' ',
  ),
  maxLength: 3,
});
const around = (...pairs) =>
  fc.tuple(fc.constantFrom(...pairs), inside).map(([pair, text]) => pair.replace('…', () => text));

/** Texts of several statements. In a template, `~` is a gap, `V` a value and `N` a name. */
function texts({ gaps, values, names, templates }) {
  const parts = {
    '~': fc.oneof(fc.constantFrom(' ', '\t', '\f'), around(...gaps)),
    V: around(...values),
    N: around(...names),
  };
  const statement = fc.constantFrom(...templates).chain((template) => {
    const inAnyCase = (text) => fc.constantFrom(text, text.toUpperCase());
    return fc.tuple(...template.split(/([~VN])/).map((part) => parts[part] ?? inAnyCase(part)));
  });
  return fc
    .array(statement, { minLength: 1, maxLength: 3 })
    .map((all) => all.map((each) => each.join('')).join(';'));
}

/** `run` gives one result for each statement that the server found. A text that it refuses says nothing. */
async function expectAgreement(language, dialect, escapes, run) {
  let compared = 0;
  const property = fc.asyncProperty(texts(language), async (sql) => {
    const whole = await run(sql).catch(() => undefined);
    if (whole === undefined) return;
    const alone = [];
    for (const statement of statementsOf(sql, dialect, escapes)) alone.push(await run(statement));
    expect(alone).toEqual(whole.map((result) => [result]));
    compared++;
  });
  await fc.assert(property, seeded(200));
  expect(compared).toBeGreaterThan(seeded(200).numRuns / 10);
}

describe('PostgreSQL', () => {
  let server;
  beforeAll(async () => void (server = await startPostgres()));
  afterAll(() => server?.stop());

  const language = {
    gaps: ['/*…*/', '/*/*…*/*/', '--…\n', '--…\r'],
    values: ["'…'", "E'…'", "e'a'\n'…'", "N'…'", '$$…$$', '$a$…$a$', "'a\\'"],
    names: ['"a…"'],
    templates: [
      '~select~V',
      'select V~as N~',
      '(select V)~',
      'create or replace function f() returns text begin~atomic select case when true then V end;~end',
    ],
  };

  test.each([
    ['on', 'none'],
    ['off', 'single'],
  ])(
    'ends statements where the lexer does, with standard_conforming_strings %s',
    async (setting, escapes) => {
      const client = new pg.Client({
        ...server.options,
        options: `-c standard_conforming_strings=${setting}`,
      });
      await client.connect();
      onTestFinished(() => client.end());
      const run = async (sql) =>
        [await client.query(sql)].flat().map(({ command, rows }) => ({ command, rows }));
      await expectAgreement(language, 'postgres', escapes, run);
    },
  );

  test('loses no row through a replica to a DELETE behind CYCLE', async () => {
    await server.query('create table orders as select 1 as id');
    const sql =
      'with recursive a (id) as (select 1 union all select id from a) cycle id set looped using path delete from orders';
    const deleting = poolOf(pgAdapter(server.url), { replica: true }).withConnection((db) => db.query(sql));
    await expect(deleting).rejects.toMatchObject({ name: 'ReadOnlyError' });
    expect(await server.query('select id from orders')).toEqual([{ id: 1 }]);
  });

  test("is sent no PREPARE TRANSACTION that would end the pool's transaction", async () => {
    await poolOf(pgAdapter(server.url)).transaction(async (db) => {
      await db.query('create table kept ()');
      await expect(db.query("/* now */ prepare transaction 'a'")).rejects.toMatchObject({
        name: 'UsageError',
      });
    });
    expect(await server.query('select * from kept')).toEqual([]);
  });
});

describe.runIf(hasServer(MYSQL))('MySQL', () => {
  let server;
  beforeAll(async () => void (server = await startMysql(MYSQL)));
  afterAll(() => server?.stop());

  const language = {
    gaps: ['/*…*/', '-- …\n', '#…\n', '/*+…*/'],
    values: ["'…'", '"…"', "N'…'", "_utf8mb4'…'", '1--1', "'a\\'"],
    names: ['`a…`', '"a…"', '"a\\"'],
    templates: ['~select~V', 'select V~as N', '(select V~)', 'select /*!50000 1 as a, */ V'],
  };

  test.each([
    ['', 'both'],
    ['ANSI_QUOTES', 'single'],
    ['NO_BACKSLASH_ESCAPES', 'none'],
  ])('ends statements where the lexer does, with sql_mode %j', async (mode, escapes) => {
    const connection = await mysql.createConnection({
      ...server.options,
      multipleStatements: true,
      rowsAsArray: true,
    });
    onTestFinished(() => connection.end());
    await connection.query(`set sql_mode = '${mode}'`);
    async function run(sql) {
      const [rows, fields] = await connection.query(sql);
      // A comment after the last semicolon gets an answer with no rows.
      return fields.some(Array.isArray) ? rows.filter(Array.isArray) : [rows];
    }
    await expectAgreement(language, 'mysql', escapes, run);
  });
});

test('SQLite ends statements where the lexer does', () => {
  const db = new Database(':memory:');
  onTestFinished(() => void db.close());
  db.exec('create table log (value); create table other (value)');
  const language = {
    gaps: ['/*…*/', '--…\n'],
    values: ["'…'"],
    names: ['"a…"', '`a…`', '[a…]'],
    templates: [
      '~insert into log select~V',
      'insert into log select V~as N~',
      'create temp~trigger if not exists N after insert on other begin select case when 1 then V end;~end',
    ],
  };
  const effects = db.prepare("select value from log union all select 'trigger' from sqlite_temp_master");
  const effectsOf = (work) => {
    db.exec('begin');
    try {
      return (work(), effects.all());
    } finally {
      db.exec('rollback');
    }
  };
  let compared = 0;
  const property = fc.property(texts(language), (sql) => {
    let whole;
    try {
      whole = effectsOf(() => db.exec(sql));
    } catch {
      return;
    }
    // Only the first statement of a text is prepared, so one that the lexer missed would not run.
    expect(effectsOf(() => statementsOf(sql, 'sqlite').forEach((each) => db.prepare(each).all()))).toEqual(
      whole,
    );
    compared++;
  });
  fc.assert(property, seeded(200));
  expect(compared).toBeGreaterThan(20);
});
