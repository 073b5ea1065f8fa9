// What libraries and applications do to a pg.Pool. `npm run check:libraries` runs the libraries themselves.
import { AsyncLocalStorage } from 'node:async_hooks';
import { runInThisContext } from 'node:vm';
import { CompiledQuery, Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { createRegistry, LeaseEndedError, UsageError } from '../../../src/index.js';
import standIn, * as named from '../../../src/integrations/pg-pool/index.js';
import {
  backend,
  calledBack,
  collectGarbage,
  counts,
  open,
  pidOf,
  server,
  until,
  useServer,
  valueOf,
} from './setup.js';
import { runUntilSettled, useVirtualTime } from './virtual-time.js';

useServer(
  'create table notes (text text)',
  "create function take_lead() returns void language sql as 'select pg_advisory_lock(3)'",
  "create role blind login password 'blind'; revoke all on pg_locks from public",
);

const insert = (text) => `insert into notes values ('${text}')`;
const countOf = async (text) => (await server.query('select from notes where text = $1', [text])).length;

function spyOnPgPool(method) {
  const spy = vi.spyOn(pg.Pool.prototype, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

it('the module stands in for pg, but for native', () => {
  const names = Object.keys(pg).filter((name) => !['Pool', '_pools', 'utils'].includes(name));
  for (const form of [standIn, named]) {
    for (const name of names) expect(form[name]).toBe(pg[name]);
    expect([form.Pool, 'native' in form]).toEqual([named.Pool, false]);
  }
});

describe('pool.query that leaves a transaction open', () => {
  it.each([
    ['plainly', () => open()],
    ['at its last use', () => open({ maxUses: 1 })],
    ['with a listener that queries', () => open().on('release', (_, client) => client.query('select 1'))],
    ['through a patched connect', () => (spyOnPgPool('connect'), open())],
    ['through a patched query', () => (spyOnPgPool('query'), open())],
  ])('rejects and keeps nothing, %s', async (name, make) => {
    const pool = make();
    await expect(pool.query('BEGIN')).rejects.toThrow(/left a transaction open.*pool\.connect\(\)/);
    const [error] = await calledBack((done) => pool.query({ text: `begin; ${insert(name)}` }, done));
    expect([error instanceof UsageError, await countOf(name)]).toEqual([true, 0]);
  });

  it('is not one that ends it, or whose release listener does', async () => {
    const pool = open();
    await pool.query(`begin; ${insert('ended')}; commit`);
    pool.on('release', (_, client) => client.query('commit'));
    await pool.query(`begin; ${insert('ended')}`);
    expect(await countOf('ended')).toBe(2);
  });

  it('is let be under a pin, and on a client that a test holds for all queries', async () => {
    const pool = open();
    const pin = await pool.leasehold.pin();
    await pool.query(insert('held'));
    await pin.release();
    const client = await pool.connect();
    const { release } = client;
    pool.connect = async () => Object.assign(client, { release() {} });
    for (const text of ['begin', insert('held'), 'rollback']) await pool.query(text);
    release();
    expect(await countOf('held')).toBe(0);
  });
});

it("patches on pg.Pool's prototype are called, and the pool still guards its clients", async () => {
  const pool = open({ max: 1 });
  const spies = ['query', 'connect', 'end'].map(spyOnPgPool);
  const pid = await pidOf(pool);
  await expect(pool.query('select 1/0')).rejects.toMatchObject({ code: '22012' });
  expect(counts(pool)).toEqual({ total: 1, idle: 1, waiting: 0 });
  const client = await pool.connect();
  expect(await pidOf(client)).toBe(pid);
  client.release();
  await expect(pidOf(client)).rejects.toThrow(LeaseEndedError);
  await pool.end();
  expect(spies.map((spy) => spy.mock.calls.length)).toEqual([2, 3, 1]);
});

describe("a tracer that has patched pg.Pool's connect", () => {
  const trace = new AsyncLocalStorage();

  /** A pool, and the trace that each of its connects and set-ups was seen in. */
  function traced(options) {
    const seen = [];
    const { connect } = pg.Client.prototype;
    class Client extends pg.Client {
      connect(callback) {
        seen.push(`connect ${trace.getStore()}`);
        connect.call(this, callback);
      }
    }
    // OpenTelemetry's mark on a method that it has wrapped.
    Client.prototype.connect.__original = connect;
    const onConnect = () => void seen.push(`set-up ${trace.getStore()}`);
    return { seen, pool: open({ ...options, Client, onConnect }) };
  }

  it('sees each connect in the trace of the caller that it is for', async () => {
    spyOnPgPool('connect');
    const { pool, seen } = traced({ max: 2 });
    const [a, b, c, d] = ['a', 'b', 'c', 'd'].map((name) => trace.run(name, () => pool.connect()));
    const held = await Promise.all([a, b]);
    expect(seen.splice(0).sort()).toEqual(['connect a', 'connect b', 'set-up a', 'set-up b']);
    held[0].release(true);
    (await c).release(true);
    for (const client of [held[1], await d].reverse()) client.release();
    expect(seen).toEqual(['connect c', 'set-up c', 'connect d', 'set-up d']);
  });

  it('sees no connect once it has been taken off', async () => {
    const spy = spyOnPgPool('connect');
    const { pool, seen } = traced({ maxUses: 1 });
    await trace.run('a', () => pidOf(pool));
    spy.mockRestore();
    await trace.run('b', () => pidOf(pool));
    expect(seen).toEqual(['connect a', 'set-up a', 'set-up undefined']);
  });
});

describe('a client that nobody can reach any more', () => {
  const locks = async () => (await server.query("select from pg_locks where locktype = 'advisory'")).length;

  it('is left alone if it holds an advisory lock of the session, and else taken back', async () => {
    const leaders = [
      'select pg_advisory_lock(1)',
      'begin; select pg_try_advisory_lock(2)',
      'select take_lead()',
    ];
    const others = [
      'select pg_try_advisory_lock(1)',
      'select pg_advisory_lock(4), pg_advisory_unlock(4)',
      'begin; select pg_advisory_xact_lock(5)',
    ];
    const pool = open();
    const onLeak = vi.fn();
    pool.leasehold.on('leak', onLeak);
    for (const text of [...leaders, ...others]) await pool.connect().then((client) => client.query(text));
    const reap = () => collectGarbage().then(() => pool.leasehold.reap());
    await until(async () => (await reap(), expect(onLeak).toHaveBeenCalledTimes(3)));
    await reap();
    expect([await locks(), counts(pool)]).toEqual([3, { total: 6, idle: 3, waiting: 0 }]);
  });

  /** Forgets a client after `text`, and waits until the pool has noticed. Gives a listener for leaks. */
  async function forgetAfter(pool, text) {
    const onLeak = vi.fn();
    pool.leasehold.on('leak', onLeak);
    const pid = await pool.connect().then((client) => client.query(text).then(() => pidOf(client)));
    await until(async () => {
      await collectGarbage();
      await pool.leasehold.reap();
      if (onLeak.mock.calls.length === 0) expect((await backend(pid)).query).toContain('pg_locks');
    });
    return onLeak;
  }

  it('is asked about anew for each borrower', async () => {
    const pool = open({ max: 1 });
    await forgetAfter(pool, 'select 1');
    await until(async () => (await pool.leasehold.reap(), expect(pool.idleCount).toBe(1)));
    const onLeak = await forgetAfter(pool, 'select pg_advisory_lock(6)');
    await pool.leasehold.reap();
    expect([onLeak.mock.calls, pool.idleCount]).toEqual([[], 0]);
  });

  it('is taken back if the server will not tell of its locks', async () => {
    const pool = open({ user: 'blind', password: 'blind' });
    const onLeak = await forgetAfter(pool, 'select pg_advisory_lock(7)');
    await until(async () => (await pool.leasehold.reap(), expect(onLeak).toHaveBeenCalledOnce()));
  });
});

describe('a query that is running at release', () => {
  it('may finish, however long it takes, while other clients serve the callers', async () => {
    const pool = open({ max: 3 });
    const [blocker, client] = [await pool.connect(), await pool.connect()];
    await blocker.query('begin; lock notes');
    useVirtualTime();
    const write = client.query(insert('unawaited'));
    client.release();
    for (let round = 0; round < 3; round++) {
      await pidOf(pool);
      await runUntilSettled(new Promise((resolve) => setTimeout(resolve, 5000)));
    }
    await blocker.query('commit').finally(blocker.release);
    await write;
    expect(await countOf('unawaited')).toBe(1);
  });

  const sleep = (client) => void client.query('select pg_sleep(600)').catch(() => {});
  it.each([
    ['a caller has to wait', {}, sleep, pidOf],
    ['the pool ends', {}, sleep, (pool) => pool.end()],
    ['the pool disconnects', {}, sleep, (pool) => pool.leasehold.disconnect()],
    ['callers cannot wait for it', { leasehold: { maxWaiting: 0 } }, sleep, () => {}],
    [
      'its transaction cannot commit',
      {},
      (client) => client.query('begin').then(() => sleep(client)),
      () => {},
    ],
  ])('is cancelled when %s', async (_, options, use, next) => {
    const pool = open({ max: 1, ...options });
    const client = await pool.connect();
    const pid = await pidOf(client);
    await use(client);
    client.release();
    await next(pool);
    await until(async () => expect(await backend(pid)).toBeUndefined());
  });

  it('is cancelled when pool.query has given up on it', async () => {
    const pool = open();
    const pid = await pidOf(pool);
    await expect(pool.query({ text: 'select pg_sleep(600)', query_timeout: 20 })).rejects.toThrow('timeout');
    await until(async () => expect((await backend(pid)).state).toBe('idle'));
  });
});

it("a released client's eviction from PostGraphile's cache sends nothing, and harms no later borrower", async () => {
  const pool = open({ max: 1 });
  const prepare = (db, name) => valueOf(db, { name, text: `select '${name}'` });
  const prepared = (db) => valueOf(db, 'select array_agg(name order by name) from pg_prepared_statements');
  const first = await pool.connect();
  first.connection._graphilePreparedStatementCache = {};
  for (const name of ['a', 'b']) await prepare(first, name);
  first.release();
  const second = await pool.connect();
  await second.query('prepare mine as select 1');
  for (const text of [
    'deallocate "mine"',
    'deallocate "a"; select 1',
    'deallocate "a" b',
    'deallocate all',
    "deallocate 'a'",
    'deallocate bab',
    '"a"',
    'select 1',
    '',
    {},
  ]) {
    await expect(first.query(text)).rejects.toThrow(LeaseEndedError);
  }
  await expect(first.query('deallocate "a"', [])).rejects.toThrow(LeaseEndedError);
  for (const name of ['a', 'b']) {
    const result = await first.query(`deallocate ${first.escapeIdentifier(name)}`);
    expect(result).toEqual({ command: 'DEALLOCATE', rowCount: null, rows: [], fields: [] });
  }
  expect(await prepared(second)).toEqual(['a', 'b', 'mine']);
  expect([await prepare(second, 'a'), await prepared(second)]).toEqual(['a', ['a', 'mine']]);
  second.release();
});

it('a released client evicts nothing where PostGraphile keeps no cache', async () => {
  const client = await open().connect();
  await client.query({ name: 'a', text: 'select 1' });
  client.release();
  await expect(client.query('deallocate "a"')).rejects.toThrow(LeaseEndedError);
});

it("Kysely's set-up runs once for each connection as the pool's onConnect", async () => {
  const onConnect = vi.fn((client) => client.query("set search_path = 'shop'"));
  const db = new Kysely({ dialect: new PostgresDialect({ pool: open({ onConnect }) }) });
  for (let round = 0; round < 3; round++) {
    const { rows } = await db.executeQuery(CompiledQuery.raw('show search_path'));
    expect(rows).toEqual([{ search_path: 'shop' }]);
  }
  expect(onConnect).toHaveBeenCalledOnce();
});

it("a conflict that Prisma has wrapped runs a transaction again, as pg's own does", async () => {
  const wrapped = (originalCode) => ({ meta: { driverAdapterError: { cause: { originalCode } } } });
  const runsAfter = async (error) => {
    const work = vi.fn(() => Promise.reject(error));
    await expect(open().transaction(work, { retries: 1 })).rejects.toBe(error);
    return work.mock.calls.length;
  };
  const errors = [
    wrapped('40001'),
    { code: '40001' },
    wrapped('23505'),
    { meta: {} },
    { meta: { driverAdapterError: {} } },
    undefined,
  ];
  expect(await Promise.all(errors.map(runsAfter))).toEqual([2, 2, 1, 1, 1, 1]);
});

describe("while a test tool's patch has one client serve every borrower", () => {
  function patched() {
    const { connect } = pg.Pool.prototype;
    onTestFinished(() => void (pg.Pool.prototype.connect = connect));
    pg.Pool.prototype.connect = function (callback) {
      this.options.max = 1;
      return connect.call(this, callback);
    };
    return open();
  }

  it('pg.Pool does the lending, and the counting', async () => {
    const pool = patched();
    const client = await pool.connect();
    await client.query('begin');
    const waiting = valueOf(pool, 'select now() < statement_timestamp()');
    expect([counts(pool), pool.leasehold.connections()]).toEqual([{ total: 1, idle: 0, waiting: 1 }, []]);
    client.release();
    expect([await waiting, counts(pool)]).toEqual([true, { total: 1, idle: 1, waiting: 0 }]);
    await pool.end();
    await expect(pool.connect()).rejects.toMatchObject({ name: 'PoolClosedError' });
  });

  it('what that would go on without is refused', async () => {
    const pool = patched();
    await expect(pool.transaction(() => {})).rejects.toThrow('pool.transaction() cannot work while');
    await expect(pool.withSettings({}, () => {})).rejects.toThrow(
      'Roll these tests back with pool.leasehold.pin()',
    );
    for (const each of [pool, named.routingPool(createRegistry())])
      await expect(each.withSettings({}, () => {})).rejects.toThrow('pool.withSettings() cannot work while');
  });

  it.each([
    ['this.options.max=1', 'UsageError'],
    ['this.options.max = 10', 'done'],
  ])('a patch that has %s makes withSettings give %s', async (statement, outcome) => {
    const pool = patched();
    pg.Pool.prototype.connect = runInThisContext(`(function () { ${statement}; })`);
    expect(await pool.withSettings({}, () => 'done').catch(({ name }) => name)).toBe(outcome);
  });
});
