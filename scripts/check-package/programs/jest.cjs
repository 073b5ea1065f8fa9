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

test('a first transaction works after the modules have been reset', async () => {
  jest.resetModules();
  const pool = new (require('leasehold/pg').Pool)({ connectionString });
  jest.resetModules();
  const xid = async () => (await pool.query('select txid_current()')).rows;
  await pool.transaction(async () => expect(await xid()).toEqual(await xid()));
  await pool.end();
});

if (process.env.MYSQL_URL) {
  test("the drop-in for mysql2's pool queries, in both APIs", async () => {
    const pool = require('leasehold/mysql2').createPool(process.env.MYSQL_URL);
    const rows = await new Promise((resolve) => pool.query('select 1 as n', (_, found) => resolve(found)));
    expect([rows, (await pool.promise().execute('select 1 as n'))[0]]).toEqual([[{ n: 1 }], [{ n: 1 }]]);
    const { connection } = await pool.promise().getConnection();
    await new Promise((resolve) => connection.query('do 0', resolve));
    connection.release();
    await pool.promise().end();
    await expect(pool.promise().query('select 1')).rejects.toThrow('Pool is closed.');
  });
}

describe.each([
  ['before', () => jest.useFakeTimers() && jest.resetModules()],
  ['after', () => jest.useRealTimers() && jest.resetModules()],
])('with timers faked %s the package is loaded', (_, prepare) => {
  let pool;
  beforeEach(() => {
    prepare();
    const loaded = require('leasehold/pg');
    jest.useFakeTimers();
    pool = new loaded.Pool({ connectionString, idleTimeoutMillis: 50 });
  });
  afterEach(() => pool.end().finally(jest.useRealTimers));

  const calledBack = (call) =>
    new Promise((resolve, reject) => call((error, value) => (error ? reject(error) : resolve(value))));

  test('callbacks are called', async () => {
    for (const n of [1, 2]) {
      expect((await calledBack((done) => pool.query(`select ${n} as n`, done))).rows).toEqual([{ n }]);
    }
    (await calledBack((done) => pool.connect(done))).release();
  });

  test('a client that comes back in a transaction and a query is cleaned', async () => {
    const client = await pool.connect();
    await client.query('begin');
    client.query('select pg_sleep(0.05)').catch(() => {});
    client.release();
    await expect(pool.query('savepoint a')).rejects.toThrow('transaction blocks');
  });

  test.each(['runAllTimers', 'runAllTimersAsync'])('%s ends', async (runAll) => {
    const client = await pool.connect();
    await jest[runAll]();
    expect(jest.getTimerCount()).toBe(0);
    client.release();
  });

  test('an idle client is closed once they are gone', async () => {
    await pool.query('select 1');
    jest.useRealTimers();
    await new Promise((resolve) => pool.on('remove', resolve));
    expect(pool.totalCount).toBe(0);
  });
});
