import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { open, preparedOn, repeat, server, times, useServer, valueOf, warnings } from './setup.js';

useServer(
  `create role guest; create schema vault;
   create function vault.secret() returns int language plpgsql as $$ begin return 7; end $$`,
  "create table notes (n int); create view in_paris as select set_config('TimeZone', 'Etc/GMT-1', false)",
  `create function tenant() returns text immutable language sql as $$ select current_setting('app.tenant', true) $$`,
);

const preparing = (options = {}) => open({ max: 1, ...options, leasehold: { preparedStatements: true } });

async function inTransaction(pool, ...queries) {
  const client = await pool.connect();
  try {
    await client.query('begin');
    let last;
    for (const query of queries) last = await client.query(query);
    return last.rows;
  } finally {
    await client.query('commit');
    client.release();
  }
}

describe('a statement that was prepared before a setting changed', () => {
  it('does not let a role into a schema', async () => {
    const pool = preparing();
    await repeat(8, () => pool.query('select vault.secret()'));
    const asGuest = 'set local lock_timeout = 5000; set local role = guest';
    await expect(inTransaction(pool, asGuest, 'select vault.secret()')).rejects.toMatchObject({
      code: '42501',
    });
  });

  it.each([
    (tenant) => `set local app.tenant = '${tenant}'`,
    (tenant) => `/* first */ SET app.tenant TO '${tenant}'`,
    (tenant) => ({ text: 'select "set_config"($1, $2, true)', values: ['app.tenant', tenant] }),
    (tenant) => `do $$ begin set local app.tenant = '${tenant}'; end $$`,
  ])("does not give one tenant another's value (%#)", async (setTenant) => {
    const pool = preparing();
    await repeat(8, () => inTransaction(pool, setTenant('a'), 'select tenant()'));
    expect(await inTransaction(pool, setTenant('b'), 'select tenant()')).toEqual([{ tenant: 'b' }]);
  });

  it('is read by the new rules', async () => {
    const pool = preparing();
    await repeat(3, () => pool.query('select null::int = null'));
    await pool.query('set transform_null_equals = on');
    expect(await valueOf(pool, 'select null::int = null')).toBe(true);
  });

  it('is read in a time zone of which only the server tells', async () => {
    const pool = preparing({ options: '-c TimeZone=UTC' });
    const text = "select extract(epoch from '1970-01-02'::timestamptz)::int";
    await repeat(3, () => pool.query(text));
    await pool.query('table in_paris');
    expect(await valueOf(pool, text)).toBe(23 * 3600);
  });

  it('is used again once a local setting has ended, and despite SET TRANSACTION', async () => {
    const pool = preparing();
    const uses = () => valueOf(pool, 'select max(generic_plans)::int from pg_prepared_statements');
    await repeat(3, () => pool.query('select 1'));
    await inTransaction(pool, 'set local lock_timeout = 5000', 'select 1');
    await inTransaction(pool, 'set transaction read only', 'select 1');
    expect(await uses()).toBe(3);
  });
});

describe('a prepared statement', () => {
  /** Runs it, and gives the name that it then has on the server. Time stands still, so that it does not age. */
  async function nameOn(db) {
    vi.setSystemTime(Date.now());
    onTestFinished(() => vi.useRealTimers());
    await repeat(2, () => db.query('select 1'));
    const [{ rows }] = await db.query(
      "select name from pg_prepared_statements where statement = 'select 1'; select",
    );
    expect(rows).toHaveLength(1);
    return rows[0].name;
  }

  it.each([
    [
      'no connection',
      [false, false],
      [
        'insert into notes values (1); update notes set n = 2; delete from notes; truncate notes',
        'begin; lock notes; savepoint a; rollback to a; release a; commit; start transaction; rollback',
        'begin; declare page cursor for select 2; fetch page; move page; close page; commit',
        'show work_mem; notify news; explain select 2',
      ],
    ],
    [
      'its own connection',
      [true, false],
      ["set work_mem = '5MB'", 'reset all', 'listen news', 'unlisten *', 'analyze notes', 'discard plans'],
    ],
    ['every connection', [true, true], ["comment on table notes is 'new'", 'do $$ begin end $$']],
  ])('is prepared again on %s after what reaches that far', async (_, renewed, texts) => {
    const pool = preparing({ max: 2 });
    const clients = await times(2, () => pool.connect());
    for (const text of texts) {
      const before = await Promise.all(clients.map(nameOn));
      await clients[0].query(text);
      const after = await Promise.all(clients.map(nameOn));
      expect(
        after.map((name, index) => name !== before[index]),
        text,
      ).toEqual(renewed);
    }
    clients.forEach((client) => client.release());
  });

  it('outlives a transaction under settings that the server reports', async () => {
    const pool = preparing();
    const before = await nameOn(pool);
    await pool.withSettings({ TimeZone: 'Asia/Tokyo' }, () => inTransaction(pool, 'select 2'));
    expect(await nameOn(pool)).toBe(before);
  });
});

describe('preparedStatements', () => {
  it.each([
    'create table %s as select 2 as n',
    'select 2 as n into %s',
    'explain analyze create table %s as select 2 as n',
  ])('sees the table that `%s` puts in front of another', async (text) => {
    const name = `hidden_${text.length}`;
    await server.query(`create schema if not exists ahead; create table ${name} as select 1 as n`);
    const pool = preparing({ max: 2, options: '-c search_path=ahead,public' });
    const read = () => times(2, () => valueOf(pool, `select n from ${name}`));
    await repeat(3, read);
    await pool.query(text.replace('%s', `ahead.${name}`));
    expect(await read()).toEqual([2, 2]);
  });

  it.each(["'now()'", "' NOW '", "E'n\\157w'", "'no'\n'w'", '$$now$$'])(
    'reads the moment %s each time',
    async (literal) => {
      const pool = preparing();
      const moments = new Set();
      await repeat(5, async () => moments.add(await valueOf(pool, `select ${literal}::timestamptz::text`)));
      expect(moments.size).toBe(5);
    },
  );

  it('finds a partial index by a value, however often', async () => {
    await server.query(
      'create table users (email text, active bool); create unique index on users (email) where active',
    );
    const pool = preparing();
    const text = 'insert into users values ($1, true) on conflict (email) where active = $2 do nothing';
    await repeat(12, () => inTransaction(pool, { text, values: ['a', true] }));
    expect(await server.query('select from users')).toHaveLength(1);
  });

  it('costs one transaction at most when an enum is replaced elsewhere', async () => {
    await server.query("create type mood as enum ('a'); create table moods (mood mood)");
    const pool = preparing({ max: 3 });
    const insert = () => inTransaction(pool, { text: 'insert into moods values ($1)', values: ['a'] });
    // So that each of the three has it prepared, and none has dropped it for its age.
    for (const client of await times(3, () => pool.connect())) client.release();
    vi.setSystemTime(Date.now());
    onTestFinished(() => vi.useRealTimers());
    await repeat(3, () => times(3, insert));
    await server.query(`alter type mood rename to old_mood; create type mood as enum ('a', 'b');
      alter table moods alter mood type mood using mood::text::mood; drop type old_mood`);
    const failures = [];
    await repeat(6, () => insert().catch(({ code }) => failures.push(code)));
    await times(3, insert);
    expect(failures).toHaveLength(1);
  });

  it('keeps a value whole after a numeric column has become text, and any value after five seconds', async () => {
    await server.query('create table codes (a numeric, b bool)');
    const pool = preparing();
    const insert = (a) =>
      pool.query('insert into codes values ($1, $2) returning a::text, b::text', [a, 'yes']);
    await repeat(3, () => insert('1'));
    await server.query('alter table codes alter a type text, alter b type text');
    expect((await insert('007')).rows[0].a).toBe('007');
    vi.setSystemTime(Date.now() + 5000);
    onTestFinished(() => vi.useRealTimers());
    expect((await insert('1')).rows[0].b).toBe('yes');
  });

  it("holds a bounded part of a backend's memory", async () => {
    await server.query('create table bulk (a int, b int, c int)');
    const pool = preparing();
    for (let rows = 500; rows < 540; rows++) {
      const tuples = Array.from({ length: rows }, (_, n) => `($${3 * n + 1}, $${3 * n + 2}, $${3 * n + 3})`);
      await repeat(2, () => pool.query(`insert into bulk values ${tuples}`, Array(3 * rows).fill(1)));
    }
    const kept = await preparedOn(pool);
    expect(kept.length).toBeGreaterThan(0);
    expect(kept.length).toBeLessThan(20);
  });
});

/** Takes the server away from a client at the first ReadyForQuery after each of its writes. */
async function startPoolerThatCannotPipeline() {
  const READY = Buffer.from('Z\0\0\0\x05');
  const sockets = [];
  const pooler = createServer((client) => {
    const upstream = connect(server.port, '127.0.0.1');
    let isLinked = true;
    sockets.push(client, upstream);
    client.on('data', (bytes) => ((isLinked = true), upstream.write(bytes)));
    upstream.on('data', (bytes) => {
      const end = bytes.indexOf(READY);
      if (isLinked) client.write(end === -1 ? bytes : bytes.subarray(0, end + 6));
      isLinked &&= end === -1;
    });
    for (const [one, other] of [
      [client, upstream],
      [upstream, client],
    ])
      one.on('error', () => {}).on('close', () => other.destroy());
  });
  await once(pooler.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void (sockets.forEach((each) => each.destroy()), pooler.close()));
  return pooler.address().port;
}

it('turns batches off, with one warning, behind a pooler that cannot pipeline', async () => {
  const warned = warnings();
  const pool = open({
    port: await startPoolerThatCannotPipeline(),
    max: 2,
    leasehold: { batchQueries: true },
  });
  const answers = await repeat(6, () => times(10, (n) => valueOf(pool, 'select $1::int', [n])));
  expect([answers, warned()]).toEqual([
    [...answers.keys()],
    [expect.stringContaining('batchQueries is turned off')],
  ]);
});
