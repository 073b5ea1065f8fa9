/* eslint-disable @typescript-eslint/no-require-imports -- a default Jest project is CommonJS */
const { createPool, LeaseholdError } = require('leasehold');
const { pgAdapter, Pool } = require('leasehold/pg');

const connectionString = process.env.DATABASE_URL;
jest.setTimeout(30_000);

test('every entry loads', () => {
  for (const entry of process.env.ENTRIES.split(' ')) expect(Object.keys(require(entry))).not.toEqual([]);
});

test('the drop-in queries, and gives plain rows', async () => {
  const pool = new Pool({ connectionString });
  const client = await pool.connect();
  const { rows } = await client.query(`select 1 as n, '{"a":[1]}'::json as j, 'a'::bytea as b, now() as at`);
  client.release();
  expect(rows).toEqual([{ n: 1, j: { a: [1] }, b: Buffer.from('a'), at: expect.any(Date) }]);
  await pool.end();
  await expect(pool.query('select 1')).rejects.toBeInstanceOf(LeaseholdError);
});

test('a transaction spans its blocks, with a URL object for the server', async () => {
  const pool = createPool({ adapter: pgAdapter(new URL(connectionString)) });
  const xid = () => pool.withConnection(async (db) => (await db.query('select txid_current()')).rows);
  await pool.transaction(async () => expect(await xid()).toEqual(await xid()));
  await pool.close();
});
