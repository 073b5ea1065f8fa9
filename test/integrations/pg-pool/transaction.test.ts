import pg from 'pg';
import Cursor from 'pg-cursor';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError, ReadOnlyError, runAsOwner, UsageError } from '../../../src/index.js';
import {
  calledBack,
  CAN_PIPELINE,
  open,
  runProgram,
  server,
  times,
  until,
  useServer,
  valueOf,
} from './setup.js';
import { useVirtualTime } from './virtual-time.js';

useServer('create table notes (n int primary key)');
beforeEach(() => server.query('truncate notes'));

const FAILURE = new Error('changed its mind');
const fail = () => Promise.reject(FAILURE);
const insert = (db, n) => db.query('insert into notes values ($1)', [n]);
const stored = async () => (await server.query('select n from notes order by n')).map(({ n }) => n);

function watchWarnings() {
  const emitted = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => emitted.mockRestore());
  return () => emitted.mock.calls.map(([message, options]) => `${message} ${options?.detail}`);
}

describe('pool.transaction', () => {
  const ways = {
    'pool.query': insert,
    'pool.query with a callback': (pool, n) =>
      calledBack((done) => pool.query(`insert into notes values (${n})`, done)),
    'a client': (pool, n) => pool.connect().then((client) => insert(client, n).finally(client.release)),
    'a client with callbacks': (pool, n) =>
      calledBack((done) =>
        pool.connect((_, client, release) =>
          client.query(`insert into notes values (${n})`, () => done(release())),
        ),
      ),
    'a cursor': async (pool, n) => {
      const client = await pool.connect();
      await client.query(new Cursor(`insert into notes values (${n}) returning n`)).read(10);
      client.release();
    },
    'a replaced pool.connect': (pool, n) => {
      pool.connect = Object.getPrototypeOf(pool).connect.bind(pool);
      return insert(pool, n);
    },
  };

  it.each(Object.keys(ways))('covers %s, on one connection', async (way) => {
    const pool = open({ max: 1 });
    const write = (n) => times(2, (index) => ways[way](pool, n + index));
    expect(await pool.transaction(() => write(1).then(stored))).toEqual([]);
    await expect(pool.transaction(() => write(3).then(fail))).rejects.toBe(FAILURE);
    expect(await stored()).toEqual([1, 2]);
  });

  it('takes the options of a transaction, and refuses others', async () => {
    const pool = open();
    const level = () => valueOf(pool, 'show transaction_isolation');
    expect(await pool.transaction(level, { isolation: 'serializable' })).toBe('serializable');
    await expect(pool.transaction(() => insert(pool, 1), { readOnly: true })).rejects.toMatchObject({
      code: '25006',
    });
    await expect(pool.transaction(level, { isolationLevel: 'serializable' })).rejects.toThrow(
      /use isolation/,
    );
    await expect(pool.transaction('select 1')).rejects.toThrow(ConfigError);
  });

  it('leaves other pools, other callers and new owners outside', async () => {
    const [pool, other] = [open(), open()];
    const failing = pool.transaction(async () => {
      await Promise.all([insert(pool, 1), insert(other, 2), runAsOwner(() => insert(pool, 3))]);
      await fail();
    });
    await Promise.all([expect(failing).rejects.toBe(FAILURE), insert(pool, 4)]);
    expect(await stored()).toEqual([2, 3, 4]);
  });

  it('refuses a BEGIN by pool.query, as outside, and is not ended by a COMMIT', async () => {
    const pool = open();
    const failing = pool.transaction(async () => {
      await insert(pool, 1);
      await expect(pool.query('begin')).rejects.toThrow(UsageError);
      await pool.query('commit');
      await fail();
    });
    await expect(failing).rejects.toBe(FAILURE);
    expect(await stored()).toEqual([]);
  });

  it.each([
    ['its own connect', () => {}],
    ['a replaced connect', (pool) => (pool.connect = pool.connect.bind(pool))],
  ])(
    'refuses a BEGIN by pool.query through %s, unless the query has an error of its own',
    async (_, prepare) => {
      const pool = open();
      prepare(pool);
      const check = async () => {
        await expect(pool.query('begin')).rejects.toThrow(
          'pool.query() left a transaction open. It is rolled back, because the next pool.query() may get another client, and this one may go to another caller. Use pool.transaction(), or hold a client for all of it: const client = await pool.connect(), then client.query(), and client.release() in a finally.',
        );
        await expect(pool.query('begin; select 1/0')).rejects.toMatchObject({ message: 'division by zero' });
      };
      await check();
      await expect(pool.transaction(() => check().then(fail))).rejects.toBe(FAILURE);
    },
  );

  it.each(['select 1/0', "do $$ begin raise 'no'; end $$", 'set local work_mem = 99; select 1/0'])(
    'goes on after a nested one has failed at %s',
    async (text) => {
      const pool = open({ max: 1 });
      await pool.transaction(async () => {
        await insert(pool, 1);
        await expect(pool.transaction(() => pool.query(text))).rejects.toHaveProperty('severity');
        await insert(pool, 2);
      });
      expect(await stored()).toEqual([1, 2]);
    },
  );

  it('lets many clients listen for errors at once, with no warning of a leak', async () => {
    const [pool, warnings] = [open(), watchWarnings()];
    await pool.transaction(async () => {
      const clients = await times(20, () => pool.connect());
      for (const client of clients) client.on('error', () => {});
      for (const client of clients) client.release();
    });
    expect(warnings()).toEqual([]);
  });

  it('finishes, with its hook, though the pool is ended meanwhile', async () => {
    const pool = open({ max: 1 });
    let ended;
    await pool.transaction(async () => {
      pool.leasehold.afterCommit(() => insert(pool, 2));
      ended = pool.end();
      await insert(pool, 1);
    });
    await ended;
    expect(await stored()).toEqual([1, 2]);
    await expect(pool.transaction(() => {})).rejects.toMatchObject({ name: 'PoolClosedError' });
  });

  it.runIf(CAN_PIPELINE)("never sends a query in a batch of other callers'", async () => {
    const pool = open({ max: 2, leasehold: { batchQueries: true } });
    const count = () => valueOf(pool, 'select count(*)::int from notes');
    await times(50, count);
    const inside = pool.transaction(() =>
      insert(pool, 1)
        .then(() => times(40, count))
        .then((seen) => Promise.reject(seen)),
    );
    const [seen, outside] = await Promise.all([inside.catch((all) => all), times(400, count)]);
    expect([new Set(seen), new Set(outside)]).toEqual([new Set([1]), new Set([0])]);
  });

  it('warns of a failed hook, unless the pool underneath has an error listener', async () => {
    const [pool, warnings] = [open(), watchWarnings()];
    await pool.transaction(() => pool.leasehold.afterCommit(fail));
    const heard = vi.fn();
    await pool.transaction(() => pool.leasehold.on('error', heard).afterCommit(fail));
    expect([warnings(), heard.mock.calls]).toEqual([[expect.stringContaining(FAILURE.message)], [[FAILURE]]]);
  });
});

describe('pool.withSettings', () => {
  const TENANT = "select coalesce(current_setting('app.tenant', true), '') as tenant";
  const as = (pool, tenant, work) => pool.withSettings({ 'app.tenant': tenant }, work);

  it('reaches a callback, a cursor and a client that was borrowed before it, and holds no connection', async () => {
    const pool = open({ max: 2 });
    const client = await pool.connect();
    const seen = await as(pool, 'a', async () => [
      pool.leasehold.stat().busy,
      await new Promise((resolve) => pool.query('select 1', () => resolve(valueOf(pool, TENANT)))),
      (await client.query(new Cursor(TENANT)).read(2))[0].tenant,
    ]);
    expect([...seen, await valueOf(client, TENANT)]).toEqual([1, 'a', 'a', '']);
    client.release();
  });

  it("does not reach a connection's set-up, though a tracer has that run as its caller", async () => {
    const { connect } = pg.Pool.prototype;
    const traced = vi.spyOn(pg.Pool.prototype, 'connect').mockImplementation(function (...args) {
      return connect.apply(this, args);
    });
    onTestFinished(() => traced.mockRestore());
    const seen = [];
    const pool = open({ onConnect: async (client) => seen.push(await valueOf(client, TENANT)) });
    seen.push(await as(pool, 'a', () => valueOf(pool, TENANT)));
    expect([seen, traced.mock.calls.length]).toEqual([['', 'a'], 1]);
  });
});

describe('a write through the drop-in inside pool.leasehold.transaction', () => {
  it.each([
    ['pool.query', false, (pool) => insert(pool, 1)],
    ['pool.query, under a pin', true, (pool) => insert(pool, 1)],
    ['a client, under a pin', true, (pool) => pool.connect().then((db) => insert(db, 1).finally(db.release))],
  ])('is warned of, given %s', async (_, isPinned, write) => {
    const [pool, warnings] = [open(), watchWarnings()];
    if (isPinned) await pool.leasehold.pin();
    await pool.leasehold.transaction((db) => insert(db, 2).then(() => pool.query('select 1')));
    await pool.leasehold.transaction(() => pool.leasehold.afterCommit(() => insert(pool, 3)));
    await pool.transaction(() => insert(pool, 4));
    expect(warnings()).toEqual([]);
    await pool.leasehold.transaction(() => write(pool));
    expect(warnings()).toEqual([expect.stringMatching(/this INSERT .* Use pool\.transaction\(\)/)]);
  });

  it('is warned of once, by a code of its own, and gives the client no method that it lacks', async () => {
    const pool = open();
    watchWarnings();
    await pool.leasehold.transaction(async () => {
      const client = await pool.connect();
      expect(client.execute).toBeUndefined();
      for (const n of [1, 2]) await insert(client, n);
      client.release();
    });
    expect(process.emitWarning.mock.calls).toEqual([
      [expect.any(String), { type: 'LeaseholdWarning', code: 'LEASEHOLD_OUTSIDE_TRANSACTION' }],
    ]);
  });
});

describe('the leasehold option', () => {
  it('replica refuses writes', async () => {
    const pool = open({ leasehold: { replica: true } });
    await expect(insert(pool, 1)).rejects.toThrow(ReadOnlyError);
    await expect(pool.transaction(() => insert(pool, 1))).rejects.toThrow(ReadOnlyError);
    expect([await valueOf(pool, 'select 1'), await stored()]).toEqual([1, []]);
  });

  it('onCheckout and onCheckin run for each query, even with batchQueries', async () => {
    const [onCheckout, onCheckin] = [vi.fn(), vi.fn()];
    const pool = open({ max: 1, leasehold: { onCheckout, onCheckin, batchQueries: CAN_PIPELINE } });
    for (let round = 0; round < 2; round++) await times(10, () => pool.query('select 1'));
    await until(() => expect([onCheckout, onCheckin].map(({ mock }) => mock.calls.length)).toEqual([20, 20]));
  });

  it('onCheckout stops the query if it fails, as the warning for an acquire listener says', async () => {
    const setUp = (client) => client.query("select set_config('nonsense', 'a', false)");
    await expect(insert(open({ leasehold: { onCheckout: setUp } }), 1)).rejects.toMatchObject({
      code: '42704',
    });
    const warnings = watchWarnings();
    await insert(open().on('acquire', setUp), 2);
    expect([await stored(), warnings()]).toEqual([
      [2],
      [expect.stringMatching(/is lent all the same.*withSettings.*onCheckout/)],
    ]);
  });
});

describe("a client's lease", () => {
  it('has the name of the job that took it, and outlives that job', async () => {
    const pool = open({ max: 1, connectionTimeoutMillis: 20_000 });
    const client = await runAsOwner(() => pool.connect(), { name: 'nightly report' });
    expect(await valueOf(client, 'select 1')).toBe(1);
    expect(pool.leasehold.connections()).toMatchObject([{ owner: 'nightly report' }]);
    pool.leasehold.checkoutTimeoutMs = 1;
    for (const waiting of [() => pool.query('select 1'), () => pool.transaction(() => {})])
      await expect(waiting()).rejects.toThrow(/nightly report.*max or connectionTimeoutMillis/s);
    client.release();
  });

  it('does not turn AsyncLocalStorage on', async () => {
    const printed = await runProgram(`
      import { AsyncLocalStorage } from 'node:async_hooks';
      for (const name of ['run', 'enterWith']) AsyncLocalStorage.prototype[name] = () => process.exit(1);
      const pool = new Pool({ connectionString: process.env.DATABASE_URL });
      const client = await pool.connect();
      await Promise.all([client.query('begin; select 1; commit'), pool.query('select 1')]);
      client.release();
      await pool.end();
      console.log('done');`);
    expect(printed).toBe('done');
  });
});

describe('fake timers', () => {
  it.each([
    ['idle', async () => {}],
    ['idle, and min keeps its client', async (pool) => void (pool.options.min = 1)],
    [
      'full, and a caller waits',
      (pool) => pool.connect().then((client) => [client, pool.connect().catch(() => {})]),
    ],
    ['ending, and a client is out', (pool) => pool.connect().then((client) => [client, pool.end()])],
  ])("run out within sinon's limit of 1,000 while the pool is %s", async (_, bringAbout) => {
    useVirtualTime({ loopLimit: 1000 });
    watchWarnings();
    const pool = open({ max: 1 });
    await pool.query('select 1');
    const [client] = (await bringAbout(pool)) ?? [];
    onTestFinished(() => (vi.useRealTimers(), client?.release()));
    vi.runAllTimers();
    expect(vi.getTimerCount()).toBe(0);
  });
});
