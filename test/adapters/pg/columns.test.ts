import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { poolOn, server, useServer } from './setup.js';

useServer();

const QUERIES = [
  { text: 'select 1 as id, $1::text as name', values: ['Ada'] },
  { text: 'select 1 as twice, 2 as twice, null as "0"' },
  { text: 'select 1 as "__proto__", 2 as constructor' },
  { text: 'select 1 as id, 2', rowMode: 'array' },
  { text: 'select 1 as id', types: { getTypeParser: () => (text) => `<${text}>` } },
  { text: 'select $1::int as id', values: [7], binary: true },
  { text: 'select 1 as first; select 2 as second' },
  { text: 'select' },
];

const shown = (results) =>
  [results].flat().map(({ rows, fields, rowCount }) => ({
    rows: rows.map((row) => [Object.getPrototypeOf(row), Object.entries(row)]),
    fields,
    rowCount,
  }));

describe.each([false, true])('with preparedStatements %s', (preparedStatements) => {
  const open = () => poolOn(pgAdapter(server.url, { preparedStatements }));

  it.each(QUERIES)("$text gives pg's own rows and fields", async (query) => {
    const client = new pg.Client(server.url);
    await client.connect();
    onTestFinished(() => client.end());
    const expected = shown(await client.query(query));
    const db = open().proxy();
    for (let time = 0; time < 4; time++) expect(shown(await db.query(query))).toEqual(expected);
  });

  it('a query with a row listener gathers no rows', async () => {
    const heard = [];
    const { rows } = await open().withConnection(
      (db) =>
        new Promise((resolve) => {
          db.query(new pg.Query('select 1 as id'))
            .on('row', (row) => heard.push(row))
            .on('end', resolve);
        }),
    );
    expect({ rows, heard }).toEqual({ rows: [], heard: [{ id: 1 }] });
  });

  it("pg's slow way to an empty row is taken only for odd columns and later results", async () => {
    const db = open().proxy();
    await db.query('');
    const slowWay = vi.spyOn(pg.Result.prototype, 'addFields');
    onTestFinished(() => slowWay.mockRestore());
    for (const text of ['select 1 as a', 'select', 'select 1 as "__proto__"', 'select 1 as b; select 2 as c'])
      await db.query(text);
    const names = slowWay.mock.calls.map(([fields]) => fields.map(({ name }) => name));
    expect(names).toEqual([[], ['__proto__'], ['c']]);
  });

  it("a parser is chosen by the column's type and format", async () => {
    const types = { getTypeParser: (oid, format) => () => `${oid} ${format}` };
    const { rows } = await open().proxy().query({ text: 'select 1 as a', types });
    const binary = await open()
      .proxy()
      .query({ text: 'select $1::int as a', values: [1], binary: true, types });
    expect([rows, binary.rows]).toEqual([[{ a: '23 text' }], [{ a: '23 binary' }]]);
  });

  it('a Query that takes its columns in its own way is given them', async () => {
    const heard = [];
    class Listening extends pg.Query {
      handleRowDescription(message) {
        heard.push(message.fields[0].name);
        super.handleRowDescription(message);
      }
    }
    const { rows } = await open().withConnection(
      (db) =>
        new Promise((resolve) => db.query(new Listening('select 1 as id', (_, result) => resolve(result)))),
    );
    expect({ rows, heard }).toEqual({ rows: [{ id: 1 }], heard: ['id'] });
  });

  it('a query that is given up has no parser chosen', () =>
    open().withConnection(async (db) => {
      for (let time = 0; time < 3; time++) await db.query('select 1');
      const [controller, getTypeParser] = [new AbortController(), vi.fn(() => String)];
      const answer = db.query({ text: 'select 1', types: { getTypeParser }, signal: controller.signal });
      controller.abort();
      await expect(answer).rejects.toThrow('aborted');
      await db.query('');
      expect(getTypeParser).not.toHaveBeenCalled();
    }));

  it.each([
    [
      'notes more about each column',
      (result, fields) => fields.forEach(({ name }) => (result[`has_${name}`] = true)),
      { has_a: true },
    ],
    [
      'needs more of a column than its name and type',
      (result, [{ tableID }]) => (result.table = tableID.toFixed()),
      { table: '0' },
    ],
  ])('a pg that %s is left to it', async (_, more, expected) => {
    const { addFields } = pg.Result.prototype;
    const spy = vi.spyOn(pg.Result.prototype, 'addFields').mockImplementation(function (fields) {
      addFields.call(this, fields);
      more(this, fields);
    });
    onTestFinished(() => spy.mockRestore());
    expect(await open().proxy().query('select 1 as a')).toMatchObject(expected);
  });

  it('a pg that makes its rows in another way is left to it', async () => {
    const { addFields } = pg.Result.prototype;
    const spy = vi.spyOn(pg.Result.prototype, 'addFields').mockImplementation(function (fields) {
      addFields.call(this, fields);
      this.width = fields.length;
    });
    onTestFinished(() => spy.mockRestore());
    const db = open().proxy();
    for (let time = 0; time < 4; time++) expect((await db.query('select 1, 2')).width).toBe(2);
  });
});
