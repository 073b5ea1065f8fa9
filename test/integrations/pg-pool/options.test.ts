import { once } from 'node:events';
import { inspect } from 'node:util';
import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError } from '../../../src/index.js';
import { Pool } from '../../../src/integrations/pg-pool/index.js';
import {
  counts,
  open,
  pidOf,
  proxied,
  runProgram,
  server,
  times,
  until,
  useServer,
  valueOf,
} from './setup.js';

useServer();

describe('the options', () => {
  it.each([
    [undefined],
    [{ max: 3, min: 5, idleTimeoutMillis: 0, maxUses: 7, maxLifetimeSeconds: 0.5, allowExitOnIdle: true }],
    [{ max: '3', idleTimeoutMillis: null, connectionTimeoutMillis: '200', application_name: 'shop' }],
    [{ max: NaN, min: undefined, idleTimeoutMillis: NaN, connectionTimeoutMillis: 0 }],
    [{ poolSize: 2.5, password: 'secret' }],
  ])("read as pg.Pool's do, given %o", (given) => {
    const [ours, theirs] = [new Pool(given), new pg.Pool(given)];
    expect(ours.options).toEqual(theirs.options);
    expect([ours.options.password, ours.Client]).toEqual([theirs.options.password, theirs.Client]);
    expect(ours.leasehold.size).toBe(Math.ceil(theirs.options.max));
  });

  it.each([
    [{ max: -1 }, /^max must/],
    [{ min: 'few' }, /^min must/],
    [{ idleTimeoutMillis: '10s' }, /^idleTimeoutMillis must/],
    [{ onConnect: 'set x' }, /^onConnect must/],
    [{ leasehold: { size: 3 } }, /"size".*max/],
    ['postgres://me:secret@db/shop', /connectionString/],
    [new URL('postgres://db/shop'), /^The argument of Pool must be an object/],
    [{ maxUses: {} }, /^maxUses must be a number from 0/],
    ...['verify', 'log', 'Client'].map((key) => [{ [key]: 'yes' }, new RegExp(`^${key} must`)]),
    [{ leasehold: { batchQueries: 'often' } }, /^leasehold.batchQueries must/],
    [{ leasehold: { nonsense: 1 } }, /"nonsense"/],
    [{ max: true }, /^max must be a number from 0/],
    [{ connectionTimeoutMillis: -1 }, /^connectionTimeoutMillis must/],
    [{ leasehold: { resetSession: 1 } }, /^leasehold: resetSession must/],
    [{ leasehold: { preparedStatements: 1 } }, /^leasehold.preparedStatements must/],
    [{ leasehold: { jitter: 1 } }, 'only createPool takes jitter'],
    [{ Client: class {}, leasehold: { batchQueries: true } }, /or later, or leave batchQueries out\.$/],
    ...Object.entries({
      minSize: 'min',
      checkoutTimeoutMs: 'connectionTimeoutMillis',
      connectTimeoutMs: 'connectionTimeoutMillis',
      idleTimeoutMs: 'idleTimeoutMillis',
      maxAgeMs: 'maxLifetimeSeconds',
      maxUses: 'maxUses',
      onConnect: 'onConnect',
    }).map(([ours, theirs]) => [{ leasehold: { [ours]: 1 } }, `use new Pool({ ${theirs} })`]),
  ])('are refused, by the name that was given, in %o', (given, message) => {
    expect(() => new Pool(given)).toThrow(ConfigError);
    expect(() => new Pool(given)).toThrow(message);
  });

  it('that nothing will read get a warning, which says where they belong', () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    open({ max: 2, poolSize: 2, min: 1, maxUses: 9, idleTimeoutMillis: 1, maxLifetimeSeconds: 1 });
    open({ connectionLimit: 2, maxWaiting: 1, resetSession: true, allowExitOnIdel: true });
    expect(warn.mock.calls.map(([message]) => message)).toEqual([
      'Pool: the option "connectionLimit" is ignored: use new Pool({ max }).',
      'Pool: the option "maxWaiting" is ignored: use new Pool({ leasehold: { maxWaiting } }).',
      'Pool: the option "resetSession" is ignored: use new Pool({ leasehold: { resetSession } }).',
      'Pool: the option "allowExitOnIdel" is ignored: use allowExitOnIdle.',
    ]);
  });

  it('under leasehold reach the pool underneath', () => {
    const hook = () => {};
    const leasehold = {
      ...{
        name: 'shop',
        role: 'reading',
        shard: 'b',
        replica: true,
        maxWaiting: 1,
        queueTargetMs: 2,
        leakWarningMs: 3,
      },
      ...{
        reclaimForgotten: false,
        verifyAfterMs: 4,
        pingTimeoutMs: 5,
        keepaliveMs: 6,
        retryFirstConnect: true,
      },
      ...{ onCheckout: hook, onCheckin: hook },
    };
    expect(open({ leasehold }).leasehold.config).toMatchObject(leasehold);
  });

  it('come from the PG variables', async () => {
    onTestFinished(() => void vi.unstubAllEnvs());
    for (const [key, value] of Object.entries(server.options))
      vi.stubEnv(`PG${key.toUpperCase()}`, `${value}`);
    const pool = new Pool();
    expect(await valueOf(pool, 'select current_user')).toBe('postgres');
    await pool.end();
  });

  it('reach the client, which may be of a subclass', async () => {
    class Client extends pg.Client {}
    const types = { getTypeParser: () => (text) => `<${text}>` };
    const client = await open({ Client, types, application_name: 'shop' }).connect();
    expect(client).toBeInstanceOf(Client);
    expect(await valueOf(client, 'show application_name')).toBe('<shop>');
    client.release();
  });

  it('are read again for each connection, and so is a password function', async () => {
    const pool = open({ password: 'stale', maxUses: 1 });
    await expect(pidOf(pool)).rejects.toMatchObject({ code: '28P01' });
    pool.options.password = vi.fn(async () => server.options.password);
    expect(await pidOf(pool)).not.toBe(await pidOf(pool));
    expect(pool.options.password).toHaveBeenCalledTimes(2);
  });

  it('are not shown with the pool, as they may hold a password', async () => {
    const pool = open({ connectionString: server.url });
    await pidOf(pool);
    expect(inspect(pool, { depth: 20 }) + JSON.stringify(pool)).not.toContain(server.options.password);
  });
});

describe('each option', () => {
  it('max is 10 by default', async () => {
    const pool = open();
    const clients = await times(10, () => pool.connect());
    const eleventh = pidOf(pool);
    expect(counts(pool)).toEqual({ total: 10, idle: 0, waiting: 1 });
    for (const client of clients) client.release();
    await eleventh;
  });

  it('idleTimeoutMillis closes idle clients, down to min', async () => {
    const pool = open({ idleTimeoutMillis: 30, min: 1 });
    for (const client of await times(3, () => pool.connect())) client.release();
    await until(() => expect(pool.totalCount).toBe(1));
    await pool.leasehold.flush(0);
    expect(pool.totalCount).toBe(1);
  });

  it('max and min may be changed while the pool runs', async () => {
    const pool = open({ max: 1 });
    const first = await pool.connect();
    const second = pool.connect();
    Object.assign(pool.options, { max: 2, min: 2 });
    for (const client of [await second, first]) client.release();
    await pool.leasehold.flush(0);
    expect(() => (pool.options.max = -1)).toThrow(ConfigError);
    expect([pool.totalCount, pool.options.max]).toEqual([2, 2]);
  });

  it('min opens nothing by itself', async () => {
    const pool = open({ min: 3, maxLifetimeSeconds: 0.2 });
    const onConnect = vi.fn();
    await pidOf(pool.on('connect', onConnect));
    await once(pool, 'remove');
    expect([onConnect.mock.calls.length, pool.totalCount]).toEqual([1, 0]);
  });

  it('maxUses replaces a client after that many borrows', async () => {
    const pool = open({ maxUses: 2 });
    const pids = [await pidOf(pool), await pidOf(pool)];
    expect([pids[1], pool.totalCount]).toEqual([pids[0], 0]);
    expect(await pidOf(pool)).not.toBe(pids[0]);
  });

  it('maxLifetimeSeconds lets a borrower finish, and counts its client as expired', async () => {
    const pool = open({ maxLifetimeSeconds: 0.3 });
    const client = await pool.connect();
    await until(() => expect(pool.expiredCount).toBe(1));
    await pidOf(client);
    client.release();
    expect([pool.expiredCount, pool.totalCount]).toEqual([0, 0]);
  });

  it('connectionTimeoutMillis bounds a wait for a full pool', async () => {
    const pool = open({ max: 1, connectionTimeoutMillis: 1000 });
    const client = await until(() => pool.connect());
    await expect(pidOf(pool)).rejects.toThrow(/^timeout exceeded when trying to connect.*raise max/);
    expect(pool.waitingCount).toBe(0);
    client.release();
  });

  it('connectionTimeoutMillis bounds a connect that is never answered', async () => {
    const { proxy } = await proxied();
    proxy.stopAnswering();
    await expect(open({ port: proxy.port, connectionTimeoutMillis: 50 }).connect()).rejects.toThrow(
      'timeout',
    );
    await until(() => expect(proxy.openSockets()).toBe(0));
  });

  it('connectionTimeoutMillis may be longer than a timer can be', async () => {
    expect(await valueOf(open({ connectionTimeoutMillis: 2 ** 32 }), 'select 1')).toBe(1);
  });

  it('onConnect, the connect event and verify run in that order, once for each connection', async () => {
    const steps = [];
    const pool = open({
      onConnect: async (client) => steps.push(await valueOf(client, "select 'onConnect'")),
      verify: (client, done) => client.query('select 1', (error) => (steps.push('verify'), done(error))),
    });
    pool.on('connect', () => steps.push('connect'));
    await pidOf(pool);
    await pidOf(pool);
    expect(steps).toEqual(['onConnect', 'connect', 'verify']);
  });

  const refusal = new Error('refused');
  it.each([
    ['onConnect', () => Promise.reject(refusal)],
    ['verify', (_, done) => done(refusal)],
  ])('a failure of %s goes to the caller, and costs the connection', async (key, hook) => {
    const pool = open({ [key]: hook });
    await expect(pool.connect()).rejects.toBe(refusal);
    expect(pool.totalCount).toBe(0);
  });

  it('a client that fails onConnect is announced neither as connected nor as removed', async () => {
    const heard = vi.fn();
    const pool = open({ onConnect: () => Promise.reject(refusal) })
      .on('connect', heard)
      .on('remove', heard);
    await expect(pool.connect()).rejects.toBe(refusal);
    await pool.end();
    expect(heard).not.toHaveBeenCalled();
  });

  it('log is what pool.log calls, even if it was set later', () => {
    const pool = open();
    pool.options.log = vi.fn();
    pool.log('hello', 1);
    expect(pool.options.log.mock.calls).toEqual([['hello', 1]]);
  });

  it.each([
    [{ allowExitOnIdle: true }, [false, true]],
    [{}, [true, true]],
    [{ onConnect: (client) => client.unref() }, [false, false]],
  ])('%o has a socket keep the process alive while idle and while lent: %j', async (options, expected) => {
    let socket;
    const pool = open(options).on('connect', (client) => (socket = client.connection.stream));
    await pool.query('select 1');
    const whileIdle = socket._handle.hasRef();
    const client = await pool.connect();
    expect([whileIdle, socket._handle.hasRef()]).toEqual(expected);
    client.release();
  });

  it('log is told of connects and removals', async () => {
    const log = vi.fn();
    const pool = open({ log });
    await pidOf(pool);
    await pool.end();
    expect(log.mock.calls.join()).toMatch(/connected.*removed/);
  });

  it('Promise makes the promises', async () => {
    class Own extends Promise {}
    const ending = new Pool({ Promise: Own }).end();
    expect(ending).toBeInstanceOf(Own);
    await ending;
  });

  it.each([
    [true, 60_000, '1'],
    [false, 200, '0'],
  ])(
    'allowExitOnIdle: %s decides whether the process outlasts its idle clients',
    async (allow, idleMs, left) => {
      const printed = await runProgram(`
      const options = { allowExitOnIdle: ${allow}, idleTimeoutMillis: ${idleMs} };
      const pool = new Pool({ connectionString: process.env.DATABASE_URL, ...options });
      await pool.query('select 1');
      await pool.query('select pg_sleep(0.05)');
      process.on('exit', () => console.log(pool.totalCount));`);
      expect(printed).toBe(left);
    },
  );

  it('leasehold passes options to the pool underneath', async () => {
    const pool = open({ leasehold: { name: 'shop', leakWarningMs: 20 } });
    const leak = new Promise((resolve) => pool.leasehold.on('leak', resolve));
    const client = await pool.connect();
    expect(await leak).toMatchObject({
      reason: 'held-too-long',
      stack: expect.stringContaining('options.test'),
    });
    expect([pool.leasehold.name, pool.leasehold.stat().busy]).toEqual(['shop', 1]);
    client.release();
  });
});
