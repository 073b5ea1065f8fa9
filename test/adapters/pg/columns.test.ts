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
