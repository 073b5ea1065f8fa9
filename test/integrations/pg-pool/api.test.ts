import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { inspect } from 'node:util';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { PoolClosedError, runAsOwner, UsageError } from '../../../src/index.js';
import { attachInspector } from '../../../src/inspect/index.js';
import { Pool } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import { calledBack, counts, kill, open, pidOf, server, times, until, useServer, valueOf } from './setup.js';

useServer();

describe('the class', () => {
  it('is a pg.Pool that can be extended, or wrapped in a proxy', async () => {
    class Shouting extends Pool {
      query(text) {
        return super.query(text.toUpperCase());
      }
    }
    const pool = new Proxy(new Shouting(server.options), {});
    expect(pool).toBeInstanceOf(pg.Pool);
    expect([await valueOf(pool, "select 'a'"), pool.totalCount]).toEqual(['A', 1]);
    await pool.end();
  });

  const asTenant = (client) => client.query("set app.tenant = 'a'").then(() => client);
  it.each([
    [
      'a callback',
      (connect) => (callback) =>
        connect((_, client) => asTenant(client).then(() => callback(undefined, client))),
    ],
    ['a promise', (connect) => () => connect().then(asTenant)],
  ])('queries through a connect that was overridden to answer by %s', async (_, wrap) => {
    const pool = open();
    pool.connect = wrap(pool.connect.bind(pool));
    expect(await valueOf(pool, 'show app.tenant')).toBe('a');
    expect(counts(pool)).toEqual({ total: 1, idle: 1, waiting: 0 });
  });

  it('has no enumerable method or count, as pg.Pool has none', () => {
    expect(Object.keys(Pool.prototype)).toEqual([]);
  });

  it('never turns on AsyncLocalStorage', async () => {
    const spies = ['run', 'enterWith'].map((method) => vi.spyOn(AsyncLocalStorage.prototype, method));
    onTestFinished(() => void vi.restoreAllMocks());
    const pool = open({ max: 1 });
    await times(3, () => pool.query('begin').catch(() => {}));
    (await pool.connect()).release(true);
    await pool.end();
    for (const spy of spies) expect(spy).not.toHaveBeenCalled();
  });

  it('lends clients that outlive the current owner', async () => {
    const pool = open();
    const client = await runAsOwner(() => pool.connect());
    expect(await valueOf(client, 'select 1')).toBe(1);
    client.release();
  });
});

describe('query', () => {
  it.each([
    ['text', ['select 7 as n']],
    ['text and values', ['select $1::int as n', [7]]],
    ['options', [{ name: 'echo', text: 'select $1::int as n', values: [7] }]],
    ['options and values', [{ text: 'select $1::int as n' }, [7]]],
  ])('takes %s, with a promise or a callback', async (_, args) => {
    const pool = open();
    expect((await pool.query(...args)).rows).toEqual([{ n: 7 }]);
    expect(counts(pool)).toEqual({ total: 1, idle: 1, waiting: 0 });
    const [error, result] = await calledBack((callback) =>
      expect(pool.query(...args, callback)).toBeUndefined(),
    );
    expect([error, result.rows]).toEqual([undefined, [{ n: 7 }]]);
  });

  it("sends a waiter's query before the last caller goes on, so that the connection does not stand idle", async () => {
    const pool = open({ max: 1 });
    let sent;
    pool.on('connect', (client) => (sent = vi.spyOn(client, 'query')));
    const [sentAtFirstAnswer] = await Promise.all([
      pool.query('select 1').then(() => sent.mock.calls.map(([text]) => text)),
      pool.query('select 2'),
    ]);
    expect(sentAtFirstAnswer).toEqual(['select 1', 'select 2']);
  });

  it("fails with pg's error, and a stack that leads to the caller", async () => {
    const pool = open();
    const placeOrder = async () => void (await pool.query('select 1/0'));
    const error = await placeOrder().catch((error) => error);
    expect(error).toBeInstanceOf(pg.DatabaseError);
    expect(error.stack).toContain('placeOrder');
    expect(await calledBack((callback) => pool.query('select 1/0', callback))).toMatchObject([
      { code: '22012' },
    ]);
  });

  it.each([[[null]], [[{}]], [['select $1', 'x']], [['select $1', [{ toPostgres: () => expect.fail() }]]]])(
    'rejects %j, and keeps the connection',
    async (args) => {
      const pool = open({ max: 1 });
      const pid = await pidOf(pool);
      await expect(pool.query(...args)).rejects.toThrow();
      expect(await pidOf(pool)).toBe(pid);
    },
  );

  it("rejects null in pg's words, and passes on a reason that is frozen or no error", async () => {
    const pool = open();
    await expect(pool.query(null)).rejects.toThrow('Client was passed a null or undefined query');
    for (const reason of ['enough', Object.freeze(new Error('enough'))])
      await expect(pool.query({ text: 'select', signal: AbortSignal.abort(reason) })).rejects.toBe(reason);
  });

  it('leaves the queue when its signal is aborted, and changes nothing in the reason', async () => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    const [controller, reason] = [new AbortController(), { message: 'enough' }];
    const waiting = pool.query({ text: 'select', signal: controller.signal });
    controller.abort(reason);
    await expect(waiting).rejects.toBe(reason);
    expect([Object.getOwnPropertyNames(reason), reason.message, pool.waitingCount]).toEqual([
      ['message'],
      'enough',
      0,
    ]);
    client.release();
  });

  it('leaves no listener on the connection', async () => {
    let connection;
    const pool = open().on('connect', (client) => (connection = client));
    await pool.query('select 1');
    const before = connection.listenerCount('error');
    await pool.query('select 1');
    expect(connection.listenerCount('error')).toBe(before);
  });

  it('fails for a cursor whose backend is killed', async () => {
    const pool = open();
    const pid = await pidOf(pool);
    const cursor = new Cursor('select generate_series(1, 3)');
    const failed = pool.query(cursor).catch((error) => error);
    await cursor.read(1);
    await kill(pid);
    expect(await failed).toBeInstanceOf(Error);
  });

  it('tells a callback that is given in place of the query', async () => {
    expect(await calledBack((callback) => open().query(callback))).toEqual([
      new UsageError('pool.query takes the query first, not a function.'),
    ]);
  });

  it('holds the client for a Query or a cursor until that is done', async () => {
    const pool = open();
    expect((await pool.query(new pg.Query('select 7 as n'))).rows).toEqual([{ n: 7 }]);
    const cursor = new Cursor('select generate_series(1, 3)');
    const done = pool.query(cursor);
    expect([(await cursor.read(2)).length, pool.idleCount]).toEqual([2, 0]);
    await cursor.close();
    await done;
    expect(counts(pool)).toEqual({ total: 1, idle: 1, waiting: 0 });
  });
});

describe('connect', () => {
  it('gives a callback the client and its release', async () => {
    const pool = open();
    const [error, client, done] = await calledBack((callback) =>
      expect(pool.connect(callback)).toBeUndefined(),
    );
    expect([error, done]).toEqual([undefined, client.release]);
    expect(counts(pool)).toEqual({ total: 1, idle: 0, waiting: 0 });
    done();
    expect(pool.idleCount).toBe(1);
  });

  it('gives a callback the error, and a release that does nothing', async () => {
    const [error, client, done] = await calledBack((callback) =>
      open({ database: 'nowhere' }).connect(callback),
    );
    expect([error.code, client, done()]).toEqual(['3D000', undefined, undefined]);
  });

  it('counts a client that is connecting, and not its caller as waiting', async () => {
    const pool = open({ max: 2 });
    const queries = times(3, () => pidOf(pool));
    expect(counts(pool)).toEqual({ total: 2, idle: 0, waiting: 1 });
    await queries;
  });

  it.each([true, new Error('bad')])('closes a client that is released with %s', async (flag) => {
    const pool = open();
    const client = await pool.connect();
    const pid = await pidOf(client);
    client.release(flag);
    expect(pool.totalCount).toBe(0);
    expect(await pidOf(pool)).not.toBe(pid);
  });

  it("lets a borrower wrap its client's query and release, for that borrow alone", async () => {
    const pool = open();
    const client = await pool.connect();
    const { query, release } = client;
    const calls = [];
    client.query = (...args) => (calls.push(args[0]), query.apply(client, args));
    client.release = () => (
      calls.push('release'),
      Object.assign(client, { query, release }),
      release.apply(client)
    );
    await client.query('select 1');
    client.release();
    await pool.query('select 2');
    expect([calls, pool.totalCount]).toEqual([['select 1', 'release'], 1]);
  });

  it("refuses a second release in pg.Pool's words, also by a function that was kept", async () => {
    const client = await open().connect();
    const { release } = client;
    release();
    for (const again of [release, client.release])
      expect(again).toThrow(/^Release called on client which has already been released/);
    expect(release).toThrow(expect.objectContaining({ reason: 'released' }));
  });

  it("leaves Node's warning of too many listeners on", async () => {
    const client = await open().connect();
    expect(behindView(client).getMaxListeners()).toBe(new pg.Client().getMaxListeners());
    client.release();
  });

  it('gives a client that runs cursors, streams and COPY', async () => {
    const client = await open().connect();
    await client.query('create temp table t (n int)');
    await pipeline(Readable.from(['1\n2\n']), client.query(copyFrom('copy t from stdin')));
    expect(await client.query(new Cursor('table t')).read(9)).toEqual([{ n: 1 }, { n: 2 }]);
    expect(await client.query(new QueryStream('table t')).toArray()).toEqual([{ n: 1 }, { n: 2 }]);
    expect((await client.query(copyTo('copy t to stdout')).toArray()).join('')).toBe('1\n2\n');
    client.release();
  });
});

describe('the events', () => {
  it("come in pg.Pool's order", async () => {
    async function record(pool) {
      const events = [];
      for (const event of ['connect', 'acquire', 'release', 'remove', 'error']) {
        pool.on(event, (...args) =>
          events.push([event, ...args.map((arg) => (arg instanceof pg.Client ? 'client' : arg))]),
        );
      }
      await pool.query('select 1');
      (await pool.connect()).release(true);
      await once(pool, 'remove');
      await pool.end();
      return events;
    }
    expect(await record(open())).toEqual(await record(new pg.Pool(server.options)));
  });

  it("give the borrower's client to acquire and release, and the connection to connect and remove", async () => {
    const pool = open();
    const seen = {};
    for (const event of ['connect', 'acquire', 'release', 'remove'])
      pool.on(event, (...args) => (seen[event] = args.at(-1)));
    const client = await pool.connect();
    client.release();
    await pool.end();
    expect([seen.acquire === client, seen.release === client, seen.connect === seen.remove]).toEqual([
      true,
      true,
      true,
    ]);
  });

  it("let a connect listener's unawaited queries and its listeners outlast a rollback", async () => {
    const notices = [];
    const pool = open({ max: 1 }).on('connect', async (client) => {
      client.on('notice', ({ message }) => notices.push(message));
      await client.query('select pg_sleep(0.05)');
      client.query("set search_path = 'shop'; listen own");
    });
    await expect(pool.query('begin')).rejects.toThrow('rolled back');
    await pool.query("do $$ begin raise notice '%', current_setting('search_path'); end $$");
    expect([notices, await valueOf(pool, 'select pg_listening_channels()')]).toEqual([['shop'], 'own']);
  });

  it('let a connect listener use the pool', async () => {
    const pool = open({ max: 1 });
    const inner = new Promise((resolve) => pool.on('connect', async () => resolve(await pidOf(pool))));
    expect(await pidOf(pool)).toBe(await inner);
  });

  it('report the error of an idle client, and not of a borrowed one', async () => {
    const pool = open();
    const onError = vi.fn();
    pool.on('error', onError);
    const borrowed = await pool.connect();
    const idlePid = await pidOf(pool);
    await kill(await pidOf(borrowed));
    await kill(idlePid);
    await until(() => expect(pool.totalCount).toBe(0));
    borrowed.release();
    expect(onError).toHaveBeenCalledOnce();
    const [error, client] = onError.mock.calls[0];
    expect([error.code, client.processID, error.client === client]).toEqual(['57P01', idlePid, true]);
    // Applications take the client out before they report the error.
    expect([Reflect.set(error, 'client', null), Reflect.deleteProperty(error, 'client')]).toEqual([
      true,
      true,
    ]);
  });

  it('give no release to a listener that was added while its pool.query ran', async () => {
    const [pool, released] = [open(), vi.fn()];
    await pool.query('select $1::int', [{ toPostgres: () => (pool.on('release', released), 1) }]);
    expect(released).not.toHaveBeenCalled();
  });

  it.each([
    ['throws', () => expect.fail('listener')],
    ['rejects', async () => expect.fail('listener')],
  ])('turn a listener that %s into a warning, and lose no client', async (_, listener) => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const pool = open().on('acquire', listener).on('release', listener).on('remove', listener);
    await pidOf(pool);
    expect(pool.idleCount).toBe(1);
    await pool.end();
    await until(() => expect(warn).toHaveBeenCalledTimes(3));
    expect(warn.mock.calls.at(-1)).toEqual([
      'A listener for "remove" of a pool failed. The pool goes on.',
      { type: 'LeaseholdWarning', code: 'LEASEHOLD_LISTENER', detail: expect.stringContaining('api.test') },
    ]);
  });

  it('turn a log function that throws into a warning, which shows nothing of what is no error', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const log = () => {
      throw { stack: 'hunter2' };
    };
    expect(await valueOf(open({ log }), 'select 1')).toBe(1);
    expect(warn.mock.calls[0]).toMatchObject([
      expect.stringContaining('The log function of a pool failed'),
      { detail: undefined },
    ]);
  });

  it("let a listener release the client of pool.query, and tell it of that query's error", async () => {
    const heard = [];
    const pool = open().on(
      'release',
      (error, client) => (client.release(), heard.push(error?.code, inspect(client))),
    );
    await pool.query('select');
    await pool.query('select 1/0').catch(() => {});
    expect(heard).toEqual([undefined, '[Ended view of Client]', '22012', '[Ended view of Client]']);
  });

  it('report the error of a client that is being pinged as that of an idle one, and hide the client in it', async () => {
    const pool = open({ leasehold: { verifyAfterMs: 0 } });
    const client = await pool.connect();
    const { stream } = behindView(client).connection;
    client.release();
    const [failed, next] = [once(pool, 'error'), pidOf(pool)];
    stream.destroy(new Error('cut'));
    const [error] = await failed;
    expect([error.message, Object.keys(error), await next]).toEqual(['cut', [], expect.any(Number)]);
  });
});

describe('end', () => {
  it('waits for a borrowed client, which goes on working', async () => {
    const pool = open();
    const client = await pool.connect();
    const ending = calledBack((callback) => expect(pool.end(callback)).toBeUndefined());
    await pidOf(client);
    expect([pool.ending, pool.ended]).toEqual([true, false]);
    client.release();
    await ending;
    expect([pool.ending, pool.ended, pool.totalCount]).toEqual([true, true, 0]);
  });

  it("refuses what comes later, in pg.Pool's words", async () => {
    const [ours, theirs] = [open(), new pg.Pool()];
    await Promise.all([ours.end(), theirs.end()]);
    for (const call of [(pool) => pool.connect(), (pool) => pool.query('select 1'), (pool) => pool.end()]) {
      await expect(call(ours)).rejects.toThrow(await call(theirs).catch(({ message }) => message));
    }
    expect(await calledBack((callback) => ours.end(callback))).toEqual([expect.any(PoolClosedError)]);
    expect(ours.ended).toBe(true);
  });
});

it('can be given to attachInspector itself', async () => {
  const pool = open();
  const events = [];
  onTestFinished(attachInspector(pool, ({ event }) => events.push(event?.type)));
  await pool.query('select 1');
  expect(events).toContain('CHECKOUT');
});
