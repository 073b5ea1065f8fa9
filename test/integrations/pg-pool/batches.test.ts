import { setTimeout as sleep } from 'node:timers/promises';
import { AsyncLocalStorage } from 'node:async_hooks';
import { drizzle } from 'drizzle-orm/node-postgres';
import { sql } from 'drizzle-orm';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  calledBack,
  kill,
  open,
  pidOf,
  repeat,
  server,
  tapWrites,
  times,
  until,
  useServer,
  valueOf,
  warnings,
} from '../../adapters/pg/speed/setup.js';

useServer(
  'create table notes (n int)',
  'create table locked as select 1 as n',
  'create sequence counter',
  'create function noting() returns int language sql as $$ insert into notes values (0) returning n $$',
  'create table pace as select 0.0 as seconds; create view paced as select 1 from pace, pg_sleep(seconds)',
  'create view sleepy as select 1 from pg_sleep(0.03)',
);

const READ = 'select 10 / $1::int as n';

/** A pool that has seen each statement a few times, and the writes to its sockets since. */
async function batching(statements = [[READ, [1]]], { leasehold, ...options } = {}) {
  const pool = open({ max: 1, ...options, leasehold: { batchQueries: true, ...leasehold } });
  const writes = [];
  pool.on('connect', (client) => tapWrites(client, writes));
  // More than it takes, so that a busy machine's slow runs are outweighed.
  for (const [text, values] of statements)
    await repeat(text.includes('sleepy') ? 4 : 30, () => pool.query(text, values));
  writes.length = 0;
  /** How many requests each write held. */
  const requests = () => writes.map((letters) => letters.replace(/[^SQ]/g, '').length);
  return { pool, requests };
}

async function lockTable() {
  const locker = new pg.Client(server.options);
  await locker.connect();
  onTestFinished(() => locker.end());
  await locker.query('begin; lock locked');
  return () => locker.query('commit');
}

describe.each([false, true])('batchQueries, with preparedStatements: %s', (preparedStatements) => {
  const options = { leasehold: { preparedStatements } };

  it('sends queued reads in one write, on one lease, and gives each its own result or error', async () => {
    const { pool, requests } = await batching(undefined, options);
    let leases = 0;
    pool.leasehold.on('checkout', () => leases++);
    const outcomes = await Promise.all([1, 2, 5, 10].map((n) => valueOf(pool, READ, [n])));
    expect([outcomes, requests(), leases]).toEqual([[10, 5, 2, 1], [4], 1]);
    const unsendable = { toPostgres: () => JSON.parse('{') };
    const mixed = [1, 0, unsendable, 2].map((n) =>
      valueOf(pool, READ, [n]).catch((error) => error.code ?? error.name),
    );
    expect(await Promise.all(mixed)).toEqual([10, '22012', 'SyntaxError', 5]);
    expect(await valueOf(pool, READ, [10])).toBe(1);
  });

  it('reads the new columns after a change of schema', async () => {
    const text = `select * from shape_${preparedStatements}`;
    await server.query(`create table shape_${preparedStatements} as select 1 as a`);
    const { pool } = await batching([[text]], options);
    await server.query(`alter table shape_${preparedStatements} add b int`);
    expect(await times(4, async () => (await pool.query(text)).rows)).toEqual(
      Array(4).fill([{ a: 1, b: null }]),
    );
  });

  it('sends nothing twice, and keeps its order, behind a read that has met a lock', async () => {
    const { pool, requests } = await batching([[READ, [1]], ['select n from locked']], options);
    const unlock = await lockTable();
    const order = [];
    const note = (name, query) => query.then(() => order.push(name));
    const all = Promise.all([
      note('stuck', pool.query('select n from locked')),
      note('behind', pool.query(READ, [2])),
      note('delete', pool.query('delete from notes')),
    ]);
    await sleep(300);
    await unlock();
    await all;
    expect([order, requests()]).toEqual([
      ['stuck', 'behind', 'delete'],
      [2, 1],
    ]);
  });

  it("gives a named read of a missing table the server's own error", async () => {
    const table = `missing_${preparedStatements}`;
    const query = { name: table, text: `select * from ${table}` };
    await server.query(`create table ${table} ()`);
    const { pool, requests } = await batching([[query.text]], options);
    await server.query(`drop table ${table}`);
    const codes = await times(3, () => pool.query(query).catch(({ code }) => code));
    expect([codes, requests()]).toEqual([Array(3).fill('42P01'), [3]]);
  });

  it("leaves the time of other callers' reads out of query_timeout", async () => {
    const text = 'select from paced';
    await server.query('update pace set seconds = 0');
    const { pool, requests } = await batching([[text]], { ...options, query_timeout: 600 });
    await server.query('update pace set seconds = 0.1');
    await times(8, () => pool.query(text));
    expect(requests()).toEqual([8]);
  });

  it('gives up only the read that has run out of time, if it ends soon after', async () => {
    const statements = [[READ, [1]], ['select n from locked']];
    const { pool } = await batching(statements, { ...options, query_timeout: 400 });
    const unlock = await lockTable();
    const [stuck, behind] = [pool.query('select n from locked'), valueOf(pool, READ, [2])];
    await expect(stuck).rejects.toThrow('Query read timeout');
    await unlock();
    expect(await behind).toBe(5);
  });

  it('gives up the reads behind one that never ends, once the next has run out of time too', async () => {
    const statements = [[READ, [1]], ['select n from locked']];
    const { pool } = await batching(statements, { ...options, query_timeout: 300 });
    await lockTable();
    const outcomes = await Promise.allSettled([
      pool.query('select n from locked'),
      ...[1, 2].map((n) => pool.query(READ, [n])),
    ]);
    expect(outcomes.slice(0, 2)).toMatchObject(Array(2).fill({ reason: { message: 'Query read timeout' } }));
    expect([outcomes[2].status, await valueOf(pool, READ, [2])]).toEqual(['rejected', 5]);
  });

  it('fails the reads that were on a backend that is killed, and sends none again', async () => {
    const { pool } = await batching([[READ, [1]], ['select n from locked']], options);
    const pid = await pidOf(pool);
    await lockTable();
    const outcomes = Promise.allSettled([
      valueOf(pool, READ, [1]),
      pool.query('select n from locked'),
      valueOf(pool, READ, [2]),
    ]);
    await until(async () =>
      expect(await server.query('select from pg_locks where not granted')).toHaveLength(1),
    );
    await kill(pid);
    expect(await outcomes).toMatchObject([
      { value: 10 },
      { reason: { code: '57P01' } },
      { status: 'rejected' },
    ]);
  });
});

describe('batchQueries', () => {
  it('is off by default', async () => {
    const { pool, requests } = await batching(undefined, { leasehold: { batchQueries: undefined } });
    await times(3, () => pool.query(READ, [1]));
    expect(requests()).toEqual([1, 1, 1]);
  });

  it('sends by itself what finds a free connection, or has not been seen yet', async () => {
    const { pool, requests } = await batching(undefined, { max: 3 });
    await times(3, () => pool.query('select'));
    await times(3, () => pool.query(READ, [1]));
    expect(requests()).toEqual(Array(6).fill(1));
  });

  it.each([
    'insert into notes values (1)',
    'with gone as (delete from notes returning n) select * from gone',
    'select * from locked for update',
    'select noting()',
    'select public . noting /* */ ()',
    'select "noting"()',
    "select nextval('counter')",
    'select pg_advisory_lock(1)',
    "select set_config('a.b', 'c', false)",
    'select pg_sleep(0)',
    'select 1; select 2',
    'select from sleepy',
  ])('puts nothing behind %s', async (text) => {
    const { pool, requests } = await batching([[READ, [1]], [text]]);
    await Promise.all([pool.query(text), pool.query(READ, [1]), pool.query(READ, [1]), pool.query(text)]);
    expect(requests()).toEqual([1, 2, 1]);
  });

  it.each([
    ['a timeout', { text: READ, values: [1], query_timeout: 9000 }],
    ['pages', { text: READ, values: [1], rows: 5 }],
    ['a portal', { text: READ, values: [1], portal: 'own' }],
    ['an object of its own', new pg.Query(READ, [1])],
  ])('sends a read with %s by itself', async (_, config) => {
    const { pool, requests } = await batching();
    const plain = () => pool.query({ text: READ, values: [1] });
    await Promise.all([plain(), plain(), pool.query(config), plain()]);
    expect(requests().filter(Boolean)).toEqual([2, 1, 1]);
  });

  it("fails a call that pg cannot take in pg's words, and no other", async () => {
    const { pool } = await batching();
    const calls = [[READ, [1]], [READ, 'a'], [{ text: READ, values: 'a' }], [null], [READ, [1]]];
    const outcomes = await Promise.all(
      calls.map((args) => valueOf(pool, ...args).catch(({ message }) => message)),
    );
    expect(outcomes).toEqual([
      10,
      ...Array(2).fill('Query values must be an array'),
      expect.stringContaining('null'),
      10,
    ]);
  });

  it('is off under a pin, where a failed read would fail the others', async () => {
    const { pool } = await batching();
    const pin = await pool.leasehold.pin();
    const outcomes = [1, 0, 2].map((n) => valueOf(pool, READ, [n]).catch(({ code }) => code));
    expect(await Promise.all(outcomes)).toEqual([10, '22012', 5]);
    await pin.release();
  });

  it('takes no read once the pool is ending', async () => {
    const { pool } = await batching();
    const [running, ended] = [pool.query(READ, [1]), pool.end()];
    await expect(pool.query(READ, [1])).rejects.toThrow('Cannot use a pool after calling end');
    await Promise.all([running, ended]);
  });

  it('puts at most 32 in a batch, and gives each connection a share', async () => {
    const [single, pair] = [await batching(), await batching(undefined, { max: 2 })];
    await times(40, () => single.pool.query(READ, [1]));
    await times(2, () => pair.pool.query('select'));
    const held = await times(2, () => pair.pool.connect());
    const reads = times(12, () => pair.pool.query(READ, [1]));
    for (const client of held) client.release();
    await reads;
    expect([single.requests(), pair.requests().filter((count) => count > 1)]).toEqual([
      [32, 8],
      [6, 6],
    ]);
  });

  it('serves first come, first served', async () => {
    const { pool, requests } = await batching();
    const order = [];
    const read = (name) => pool.query(READ, [1]).then(() => order.push(name));
    const hold = (name) => pool.connect().then((client) => (order.push(name), client.release()));
    await Promise.all([hold('a'), read('b'), read('c'), hold('d'), read('e'), read('f')]);
    expect(requests()).toEqual([2, 2]);
    expect(order.filter((name) => name !== 'c')).toEqual(['a', 'b', 'd', 'e', 'f']);
  });

  it('counts each caller as a waiter, with its own timeout', async () => {
    const { pool } = await batching(undefined, {
      connectionTimeoutMillis: 1000,
      leasehold: { maxWaiting: 2 },
    });
    const held = await pool.connect();
    pool.leasehold.checkoutTimeoutMs = 20;
    const outcomes = times(3, () => pool.query(READ, [1]).catch(({ code }) => code));
    expect(pool.waitingCount).toBe(2);
    expect(new Set(await outcomes).size).toBe(2);
    held.release();
  });

  it('sends and answers each in its own async context', async () => {
    const storage = new AsyncLocalStorage();
    const { pool, requests } = await batching();
    const seen = await times(3, (n) =>
      storage.run(n, async () => {
        let sentIn;
        const value = { toPostgres: () => ((sentIn = storage.getStore()), 1) };
        const [answeredIn] = await calledBack((done) =>
          pool.query(READ, [value], () => done(storage.getStore())),
        );
        return [sentIn, answeredIn];
      }),
    );
    expect([seen, requests()]).toEqual([
      [
        [0, 0],
        [1, 1],
        [2, 2],
      ],
      [3],
    ]);
  });

  it('leaves the connection as it was for a held client, cursors included', async () => {
    const { pool } = await batching();
    const [, client] = await Promise.all([
      Promise.allSettled([1, 0].map((n) => pool.query(READ, [n]))),
      pool.connect(),
    ]);
    const cursor = client.query(new Cursor('select 1 as n'));
    expect(await cursor.read(2)).toEqual([{ n: 1 }]);
    client.release();
  });

  it("batches a replica's reads, and still refuses its writes", async () => {
    const { pool, requests } = await batching(undefined, { leasehold: { replica: true } });
    const write = pool.query('delete from notes').catch(({ name }) => name);
    const answers = await Promise.all([write, times(3, () => valueOf(pool, READ, [5]))]);
    expect([answers, requests()]).toEqual([['ReadOnlyError', [2, 2, 2]], [3]]);
  });

  it('lets end() wait for a batch', async () => {
    const { pool } = await batching();
    const answers = times(40, () => valueOf(pool, READ, [5]));
    await pool.end();
    expect(await answers).toEqual(Array(40).fill(2));
  });

  it('works under Drizzle', async () => {
    const { pool, requests } = await batching([['select $1::int as n', [1]]]);
    const db = drizzle(pool);
    const results = await times(3, (n) => db.execute(sql`select ${n}::int as n`));
    expect([results.map(({ rows }) => rows[0].n), requests()]).toEqual([[0, 1, 2], [3]]);
  });

  it('says once that a listener for each borrow turns it off', async () => {
    const warned = warnings();
    const { pool, requests } = await batching();
    let acquired = 0;
    pool.on('acquire', () => acquired++);
    await times(2, () => pool.query(READ, [1]));
    expect([acquired, requests(), warned()]).toEqual([2, [1, 1], [expect.stringContaining('"acquire"')]]);
  });

  it('names the version of pg that it needs', () => {
    const Client = class {};
    expect(() => open({ Client, leasehold: { batchQueries: true } })).toThrow('Install pg 8.23 or later');
    expect(() => open({ leasehold: { batchQueries: 'yes' } })).toThrow('batchQueries must be true or false');
  });
});
