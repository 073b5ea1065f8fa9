import pg from 'pg';
import { to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it } from 'vitest';
import { runAsOwner } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import {
  CAN_PIPELINE,
  backend,
  collectGarbage,
  isKeptAfter,
  next,
  pidOf,
  poolOn,
  proxied,
  server,
  until,
  useServer,
  valueOf,
} from './setup.js';

useServer('create table notes (text text)', 'create role tenant');

const ignore = () => {};
const unsendable = { toPostgres: () => expect.fail('unsendable') };

describe('an answer too many', () => {
  const faults = [
    [
      'a cursor that times out in the client and then in the server',
      async (db) => {
        await db.query('set statement_timeout = 150');
        const cursor = Object.assign(new Cursor('select pg_sleep(600)'), {
          query_timeout: 20,
          callback: ignore,
        });
        await db.query(cursor).read(1).catch(ignore);
        await db.query('reset statement_timeout');
      },
    ],
    [
      'an empty cursor, read and closed at once',
      (db) => {
        const cursor = db.query(new Cursor(''));
        return Promise.all([cursor.read(1, ignore), cursor.close()]);
      },
    ],
    [
      'any query that sends Sync twice',
      (db) =>
        new Promise((resolve) =>
          db.query({
            submit: (connection) => void [connection.sync(), connection.query('-- nothing')],
            handleEmptyQuery: ignore,
            handleError: ignore,
            handleReadyForQuery: resolve,
          }),
        ),
    ],
  ];

  it.each(faults)('reaches no query of any borrower after %s', async (_, use: (db) => unknown) => {
    const pool = poolOn();
    const answers = await Promise.all([
      pool.withConnection(async (db) => {
        await use(db);
        return (await db.query(`select 'own' as name, pg_sleep(0.02)`)).rows[0]?.name;
      }),
      ...['a', 'b', 'c'].map((name) => next(pool, `select '${name}'`).catch((error) => error.message)),
    ]);
    expect(answers).toEqual(['own', 'a', 'b', 'c']);
  });

  // The first is cut short by the adapter, which leaves no answer too many.
  it.each(faults.slice(1))('costs the connection after %s', async (_, use) => {
    expect(await isKeptAfter(poolOn(), use)).toBe(false);
  });

  it("does not break the next borrower's COPY after a failed query stream", async () => {
    const pool = poolOn();
    const fail = (db) =>
      expect(db.query(new QueryStream('select 1/0')).toArray()).rejects.toThrow('division');
    await pool.withConnection(fail);
    const copied = await pool.withConnection((db) => db.query(copyTo('copy (select 1) to stdout')).toArray());
    expect(copied.join('')).toBe('1\n');
  });

  it('closes an idle connection', async () => {
    let client;
    const pool = poolOn(undefined, { onConnect: (own) => void (client = own) });
    const pid = await pool.withConnection(pidOf);
    client.connection.stream.write(Buffer.from('S\0\0\0\x04'));
    await until(async () => expect(await backend(pid)).toBeUndefined());
    expect(await next(pool, 'select 1')).toBe(1);
  });

  it('is not expected for a Sync that the server skips during a COPY', async () => {
    const copy = (db) =>
      new Promise((resolve, reject) =>
        db.query({
          submit(connection) {
            connection.parse({ text: 'copy notes from stdin' });
            for (const message of ['bind', 'execute', 'sync']) connection[message]({});
          },
          handleCopyInResponse: (connection) => [connection.endCopyFrom(), connection.sync()],
          handleCommandComplete: ignore,
          handleError: reject,
          handleReadyForQuery: resolve,
        }),
      );
    expect(await isKeptAfter(poolOn(), copy)).toBe(true);
  });
});

describe('a request that pg leaves unfinished', () => {
  it.each([
    ['a value that cannot be sent', { text: 'select $1', values: [unsendable] }],
    [
      'a failed query that is read in pages',
      { text: 'select 1 / (n - 3) from generate_series(1, 5) n', rows: 2 },
    ],
  ])('holds up no later query after %s', async (_, query) => {
    const use = async (db) => {
      await expect(db.query(query)).rejects.toThrow(/unsendable|division/);
      expect(await valueOf(db, 'select 1')).toBe(1);
    };
    expect(await isKeptAfter(poolOn(), use)).toBe(true);
  });
});

describe('a cursor or stream that pg never sent', () => {
  it('does not start after its lease, and holds back the queries behind it', async () => {
    const lease = await poolOn().checkout();
    const db = lease.connection;
    void db.query('select 1');
    const copy = db.query(copyTo('copy (select 1) to stdout'));
    const outcomes = Promise.allSettled([copy.toArray(), db.query("insert into notes values ('behind')")]);
    lease.release();
    expect((await outcomes).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    expect(await server.query("select from notes where text = 'behind'")).toEqual([]);
  });

  it('does not end the next lease when it times out, with pipeline: true', async () => {
    const pool = poolOn(pgAdapter({ ...server.options, pipeline: true }));
    const cursor = Object.assign(new Cursor('select 1'), { query_timeout: 50, callback: ignore });
    await pool.withConnection((db) => db.query(cursor).read(1).catch(ignore));
    expect(await next(pool, 'select 1 from pg_sleep(0.1)')).toBe(1);
  });
});

describe('a lease that the pool takes', () => {
  const tenancy = "select set_config('app.tenant', 'a', false), pg_advisory_lock(7); set role tenant";
  const traces = `select json_build_array(coalesce(current_setting('app.tenant', true), ''), current_user,
    exists(select from pg_locks where locktype = 'advisory'), current_setting('search_path'))`;
  const onConnect = (db) => db.query("set search_path = 'shop'");
  const abandon = async (pool, text) => void (await (await pool.checkout()).connection.query(text));

  it('is wiped and set up again when its owner has ended', async () => {
    const pool = poolOn(undefined, { onConnect }).on('leak', ignore);
    await runAsOwner(() => abandon(pool, tenancy));
    expect(await next(pool, traces)).toEqual(['', 'postgres', false, 'shop']);
  });

  it('is wiped and set up again when it was forgotten', async () => {
    const pool = poolOn(undefined, { onConnect }).on('leak', ignore);
    await abandon(pool, tenancy);
    await until(async () => {
      await collectGarbage();
      await pool.reap();
      expect(pool.stat().idle).toBe(1);
    });
    expect(await next(pool, traces)).toEqual(['', 'postgres', false, 'shop']);
  });
});

describe.runIf(CAN_PIPELINE)('queries that wait behind a long one, with pipeline: true,', () => {
  it('never run after the release, over TCP, a Unix socket or a proxy, or after a timeout', async () => {
    async function check(options, query_timeout?) {
      const lease = await poolOn(pgAdapter({ ...server.options, ...options, pipeline: true })).checkout();
      const db = lease.connection;
      const pid = await pidOf(db);
      const texts = ['select pg_sleep(600)', `insert into notes values ('${pid}')`, 'select pg_sleep(600)'];
      const outcomes = Promise.allSettled(texts.map((text) => db.query({ text, query_timeout })));
      lease.release();
      expect((await outcomes).map(({ status }) => status)).toEqual(['rejected', 'rejected', 'rejected']);
      await until(async () => expect(await backend(pid)).toBeUndefined());
      expect(await server.query(`select from notes where text = '${pid}'`)).toEqual([]);
    }
    const { proxy } = await proxied();
    await Promise.all([
      check({}),
      check({ host: server.socketFolder }),
      check({ port: proxy.port }),
      check({}, 300),
    ]);
  });
});

describe.each([false, true])('a named query (pipeline: %s)', (pipeline) => {
  const open = (config?) => poolOn(pgAdapter({ ...server.options, pipeline }), config);
  const echo = (value) => ({ name: 'echo', text: 'select $1::int', values: [value] });

  it('works after a value that could not be sent, prepared before or not', async () => {
    const pool = open();
    for (const value of [1, 2]) {
      await expect(next(pool, echo(unsendable))).rejects.toThrow('unsendable');
      expect(await next(pool, echo(value))).toBe(value);
    }
  });

  it('works after a borrower has deallocated it', async () => {
    const pool = open();
    await pool.withConnection(async (db) => [await db.query(echo(1)), await db.query('deallocate echo')]);
    expect(await next(pool, echo(2))).toBe(2);
  });

  it('fails once for each connection after its table has gained a column', async () => {
    const table = `grown_${pipeline}`;
    await server.query(`create table ${table} as select 1 as a`);
    const all = (name) => ({ name, text: `select * from ${table}` });
    const pool = open({ onConnect: async (db) => [await db.query(all('x')), await db.query(all('y'))] });
    const read = (query) => pool.withConnection(async (db) => (await db.query(query)).rows);
    const pid = await pool.withConnection(pidOf);
    await server.query(`alter table ${table} add column b int default 2`);
    await expect(read(all('x'))).rejects.toMatchObject({ code: '0A000' });
    for (const query of [all('x'), { name: 'y' }, { name: 'y' }])
      expect(await read(query)).toEqual([{ a: 1, b: 2 }]);
    expect(await pool.withConnection(pidOf)).toBe(pid);
  });

  it("fails once after a column's type has changed under a parameter", async () => {
    const table = `retyped_${pipeline}`;
    await server.query(`create table ${table} as select 1 as a`);
    const count = { name: 'count', text: `select count(*)::int from ${table} where a = $1`, values: ['1'] };
    const pool = open();
    await next(pool, count);
    await server.query(`alter table ${table} alter a type text`);
    await expect(next(pool, count)).rejects.toMatchObject({ code: '42883' });
    expect(await next(pool, count)).toBe(1);
  });
});

describe('a type parser', () => {
  const { INT4, INT8, BOOL } = pg.types.builtins;
  const row = async (db) => (await db.query('select 1::int4 as a, 2::int8 as b, true as c')).rows[0];

  it.each([true, 'auto'] as const)(
    'is wiped by resetSession: %s, though no query ran',
    async (resetSession) => {
      class Client extends pg.Client {
        constructor(config) {
          super(config);
          this.setTypeParser(BOOL, String);
        }
      }
      const onConnect = (db) => db.setTypeParser(INT8, Number);
      const pool = poolOn(pgAdapter({ ...server.options, Client }, { resetSession }), { onConnect });
      for (let round = 0; round < 2; round++) {
        await pool.withConnection((db) =>
          [INT4, INT8, BOOL].forEach((oid) => db.setTypeParser(oid, () => 'mine')),
        );
        expect(await pool.withConnection(row)).toEqual({ a: 1, b: 2, c: 't' });
      }
    },
  );

  it('outlives its lease by default', async () => {
    const pool = poolOn();
    await pool.withConnection((db) => db.setTypeParser(INT4, () => 'mine'));
    expect(await pool.withConnection(row)).toMatchObject({ a: 'mine' });
  });
});
