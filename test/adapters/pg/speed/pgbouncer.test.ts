import { describe, expect, it, onTestFinished } from 'vitest';
import { canPgBouncerTrack, startPgBouncer } from '../../../support/pgbouncer.js';
import { hasServer } from '../../../support/programs.js';
import { open, repeat, server, times, useServer, valueOf, warnings } from './setup.js';

useServer('create table notes (n int)');

const hasBouncer = hasServer('pgbouncer');
const canTrack = canPgBouncerTrack();

async function bouncer(maxPrepared) {
  const settings = canTrack ? { max_prepared_statements: maxPrepared } : {};
  const started = await startPgBouncer(server.url, { serverConnections: 2, clientConnections: 50, settings });
  onTestFinished(() => started.stop());
  return () =>
    open({ port: started.port, max: 4, leasehold: { preparedStatements: true, batchQueries: true } });
}

async function expectOwnAnswers(pool) {
  const read = (n) => valueOf(pool, 'select $1::int', [n]);
  const inTransaction = (n) => pool.leasehold.transaction((db) => valueOf(db, 'select $1::int', [n]));
  const answers = await repeat(3, () => times(40, (n) => (n % 8 ? read(n) : inTransaction(n))));
  expect(answers).toEqual([...answers.keys()]);
}

const COUNT_PREPARED = 'select count(*)::int from pg_prepared_statements; -- once';

describe.runIf(hasBouncer)('behind a PgBouncer that does not track prepared statements', () => {
  it('turns preparedStatements off with one warning, and leaves nothing on the server', async () => {
    const warned = warnings();
    const pool = (await bouncer(0))();
    await expectOwnAnswers(pool);
    expect(warned()).toEqual([expect.stringContaining('1.21')]);
    expect(await valueOf(pool, COUNT_PREPARED)).toBe(0);
  });

  it('a transaction whose BEGIN went with its first statement is rolled back', async () => {
    warnings();
    const work = async (db) => (await db.query('insert into notes values (1)'), db.query('select 1 / 0'));
    await expect((await bouncer(0))().leasehold.transaction(work)).rejects.toMatchObject({ code: '22012' });
    expect(await server.query('select from notes')).toEqual([]);
  });
});

// CI runs this file once more, with such a version.
describe.runIf(canTrack)('behind PgBouncer 1.21 or later', () => {
  it('prepares statements', async () => {
    const warned = warnings();
    const pool = (await bouncer(100))();
    await expectOwnAnswers(pool);
    expect(warned()).toEqual([]);
    expect(
      await valueOf(pool, 'select count(*)::int from pg_prepared_statements where generic_plans > 9'),
    ).toBe(1);
  });

  it('outlives a change of schema, also in a pool that is made after it', async () => {
    await server.query('create table shape as select 1 as a');
    const openPool = await bouncer(100);
    const rows = (pool) => repeat(4, () => times(6, () => pool.query('select * from shape')));
    const before = openPool();
    await rows(before);
    await server.query('alter table shape add b int default 2');
    for (const pool of [before, openPool()]) {
      expect((await rows(pool)).map((result) => result.rows)).toEqual(Array(6).fill([{ a: 1, b: 2 }]));
      const { rowCount } = await pool.leasehold.transaction((db) => db.query('select * from shape'));
      expect(rowCount).toBe(1);
    }
  });

  /** Gives a client, and a way to keep it from the one server connection that it has used so far. */
  async function clientToDivert() {
    const pool = (await bouncer(100))();
    const [client, blocker] = [await pool.connect(), await pool.connect()];
    onTestFinished(() => [client, blocker].forEach((each) => each.release()));
    async function elsewhere(work) {
      await blocker.query('begin');
      try {
        return await work();
      } finally {
        await blocker.query('commit');
      }
    }
    return { client, elsewhere };
  }

  it.each([
    ['added', 'add b int default 2', { a: 1, b: 2 }],
    ['renamed', 'rename a to b', { b: 1 }],
    ['retyped', 'alter a type text', { a: '1' }],
  ])(
    'reads a column that was %s, on a server connection that prepares afresh',
    async (table, change, row) => {
      await server.query(`create table ${table} as select 1 as a`);
      const { client, elsewhere } = await clientToDivert();
      const read = () => client.query(`select * from ${table}`);
      await repeat(3, read);
      await server.query(`alter table ${table} ${change}`);
      expect((await elsewhere(read)).rows).toEqual([row]);
    },
  );

  it("keeps a value whole, when server connections disagree about its parameter's type", async () => {
    await server.query('create table codes (code int)');
    const { client, elsewhere } = await clientToDivert();
    const insert = (code) => client.query('insert into codes values ($1)', [code]);
    await repeat(3, () => insert('1'));
    await server.query('alter table codes alter code type text');
    await elsewhere(() => insert('1'));
    await insert('007');
    expect(await server.query("select code from codes where code <> '1'")).toEqual([{ code: '007' }]);
  });

  it('keeps a value whole, when another pool prepared its statement before the change', async () => {
    await server.query('create table zips (zip int)');
    const openPool = await bouncer(100);
    const insert = (pool, zip) => repeat(3, () => pool.query('insert into zips values ($1)', [zip]));
    await insert(openPool(), '1');
    await server.query('alter table zips alter zip type text');
    await insert(openPool(), '007');
    expect(await server.query("select distinct zip from zips where zip <> '1'")).toEqual([{ zip: '007' }]);
  });
});
