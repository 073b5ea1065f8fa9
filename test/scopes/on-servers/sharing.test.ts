// Borrowers who share one connection: through a proxy, or as the guests of a drop-in's transaction.
import { once } from 'node:events';
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import QueryStream from 'pg-query-stream';
import { expect, onTestFinished, test } from 'vitest';
import { pgAdapter, Pool } from '../../../src/integrations/pg-pool/index.js';
import { sleep } from '../../support/fake-server.js';
import { fail, notes, poolOn, server, useNotes, write } from './setup.js';

useNotes();

function dropIn() {
  const pool = new Pool({ connectionString: server.url, max: 1 });
  onTestFinished(() => pool.end());
  return pool;
}
const rows = (count) => new QueryStream(`select generate_series(1, ${count}) as n`);

test('a query for each streamed row is refused with the way out, and the pool goes on', async () => {
  const pool = poolOn(pgAdapter(server.url), { size: 1 });
  await pool.ready();
  pool.checkoutTimeoutMs = 100;
  const copy = async (db) => {
    for await (const { n } of db.query(rows(500))) await write(pool.proxy(), n);
  };
  await expect(pool.withConnection(copy)).rejects.toThrow(/cursor or stream.*checkout\(\)/);
  pool.checkoutTimeoutMs = 20_000;
  await write(pool.proxy(), 'after');
  expect(await notes()).toEqual(['after']);
});

test('a query beside a stream that is being read waits for its end', async () => {
  const pool = dropIn();
  await pool.transaction(async () => {
    const client = await pool.connect();
    const [streamed] = await Promise.all([client.query(rows(500)).toArray(), write(pool, 'beside')]);
    client.release();
    expect(streamed).toHaveLength(500);
  });
  expect(await notes()).toEqual(['beside']);
});

test.each(['the drop-in', 'a proxy'])(
  "Drizzle's transactions side by side all finish, on %s",
  async (way) => {
    const pool = dropIn();
    const db = drizzle(way === 'a proxy' ? pool.leasehold.proxy() : pool);
    const save = (text) =>
      db.transaction(async (tx) => {
        await tx.execute(sql`insert into notes values (${text})`);
        await (text === 'b' ? tx.execute(sql`select 1/0`) : sleep(1));
      });
    await pool.transaction(() => Promise.allSettled(['a', 'b', 'c'].map(save)));
    expect(await notes()).toEqual(['a', 'c']);
  },
);

test("a write hidden in a SELECT outlives the rollback of a library's transaction beside it", async () => {
  await server.query(
    'create function note(text) returns void language sql as $$ insert into notes values ($1) $$',
  );
  const pool = dropIn();
  let beside;
  const undone = () => ((beside = pool.query("select note('kept')")), sleep(80).then(fail));
  await pool.transaction(() =>
    drizzle(pool)
      .transaction(undone)
      .catch(() => beside),
  );
  expect(await notes()).toEqual(['kept']);
});

test('a slow query through a proxy answers its callback, given last or in its config', async () => {
  const db = poolOn(pgAdapter(server.url), { size: 2 }).proxy();
  const text = 'insert into notes select $1 from pg_sleep(0.7)';
  const errors = await Promise.all([
    new Promise((callback) => void db.query(text, ['a'], callback)),
    new Promise((callback) => void db.query({ text, values: ['b'], callback })),
  ]);
  expect([errors, await notes()]).toEqual([
    [null, null],
    ['a', 'b'],
  ]);
});

test("a client's own ROLLBACK TO undoes another borrower's write only with the whole", async () => {
  const pool = dropIn();
  const undoing = (before, between) =>
    pool.transaction(async () => {
      const client = await pool.connect();
      await client.query('savepoint outermost');
      await write(pool, before);
      await client.query('SAVEPOINT "mine"');
      await write(between === 'its own' ? client : pool, between);
      await client.query('rollback to savepoint MINE');
      client.release();
    });
  await undoing('kept', 'its own');
  await expect(undoing('lost', "another's")).rejects.toThrow(/undid another borrower's write/);
  expect(await notes()).toEqual(['kept']);
});

test("an isolation level that Drizzle's transaction cannot have is warned of", async () => {
  const pool = dropIn();
  const warned = once(process, 'warning');
  await pool.transaction(() =>
    drizzle(pool).transaction(async () => {}, { isolationLevel: 'repeatable read' }),
  );
  expect(await warned).toMatchObject([
    { code: 'LEASEHOLD_ISOLATION_IGNORED', message: expect.stringContaining('repeatable read') },
  ]);
});
