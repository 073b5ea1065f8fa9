import { AsyncLocalStorage } from 'node:async_hooks';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { LeaseEndedError } from '../../../src/index.js';
import { backend, collectGarbage, counts, kill, open, pidOf, until, useServer, valueOf } from './setup.js';

useServer('create table writes ()');

describe('a killed backend', () => {
  it('does no harm when idle, with no error listener', async () => {
    const pool = open();
    await kill(await pidOf(pool));
    await until(() => expect(pool.totalCount).toBe(0));
    expect(await valueOf(pool, 'select 1')).toBe(1);
  });

  it('gives no warning when idle, and is heard once by an end listener of the set-up', async () => {
    const [warn, ended] = [vi.spyOn(process, 'emitWarning'), vi.fn()];
    onTestFinished(() => warn.mockRestore());
    const pool = open().on('connect', (client) => client.on('end', ended));
    await kill(await pidOf(pool));
    await until(() => expect(ended).toHaveBeenCalled());
    expect([ended.mock.calls.length, warn.mock.calls]).toEqual([1, []]);
  });

  it('fails only its borrower, who can still release it', async () => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    await kill(await pidOf(client));
    expect(await valueOf(pool, 'select 1')).toBe(1);
    await expect(pidOf(client)).rejects.toMatchObject({ cause: { code: '57P01' } });
    client.release();
    expect(counts(pool)).toEqual({ total: 1, idle: 1, waiting: 0 });
  });

  it("is heard by its borrower's error and end listeners, and by no earlier borrower's", async () => {
    const pool = open({ max: 1 });
    const heard = [];
    const earlier = await pool.connect();
    earlier.on('end', () => heard.push('earlier'));
    earlier.release();
    const client = await pool.connect();
    client.once('error', ({ code }) => heard.push(code)).on('end', () => heard.push('end'));
    await kill(await pidOf(client));
    await until(() => expect(heard).toEqual(['57P01', 'end']));
  });

  it('fails the query in flight, which is not retried', async () => {
    const pool = open();
    await pool.query('create sequence attempts');
    const fatal = "select nextval('attempts'), pg_terminate_backend(pg_backend_pid())";
    await expect(pool.query(fatal)).rejects.toMatchObject({ code: '57P01' });
    expect(pool.totalCount).toBe(0);
    expect(await valueOf(pool, "select nextval('attempts')::int")).toBe(2);
  });
});

describe('a careless borrower', () => {
  it.each([
    ['an open transaction', (client) => client.query('begin')],
    ['a failed transaction', (client) => client.query('begin; select 1/0').catch(() => {})],
    ['a query in flight', (client) => void client.query('begin; select pg_sleep(600)')],
  ])('does not pass on %s', async (_, use) => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    await use(client);
    client.release();
    expect(await valueOf(pool, 'select now() = statement_timestamp()')).toBe(true);
  });

  it('cannot reach the next lease with a query or a second release', async () => {
    const pool = open({ max: 1 });
    const first = await pool.connect();
    first.release();
    const second = await pool.connect();
    const onRelease = vi.fn();
    pool.on('release', onRelease);
    await expect(first.query("set application_name = 'intruder'")).rejects.toThrow(LeaseEndedError);
    expect(() => first.release()).toThrow(LeaseEndedError);
    expect(() => first.release(true)).toThrow('already been released');
    expect([await valueOf(second, 'show application_name'), pool.idleCount]).toEqual(['', 0]);
    expect(onRelease).not.toHaveBeenCalled();
    second.release();
  });

  it('does not hear the next borrower', async () => {
    const pool = open({ max: 1 });
    const onNotice = vi.fn();
    const notice = "do $$ begin raise notice 'x'; end $$";
    const client = await pool.connect();
    await client.on('notice', onNotice).query(notice);
    client.release();
    await pool.query(notice);
    expect(onNotice).toHaveBeenCalledOnce();
  });

  it('loses a client that it forgot to a waiter, and is reported, while a LISTEN client is left alone', async () => {
    const pool = open({ max: 2 });
    const [leaks, heard] = [[], []];
    pool.leasehold.on('leak', ({ reason }) => leaks.push(reason));
    await pool
      .connect()
      .then((client) => client.on('notification', ({ payload }) => heard.push(payload)).query('listen news'));
    const pid = await pool.connect().then(async (client) => (await client.query('begin'), pidOf(client)));
    let nextPid;
    void pidOf(pool).then((value) => (nextPid = value));
    await until(async () => (await collectGarbage(), expect(nextPid).toBe(pid)));
    expect(await backend(pid)).toMatchObject({ state: 'idle' });
    await pool.query("notify news, 'still here'");
    await until(() => expect(heard).toEqual(['still here']));
    expect(leaks).toEqual(['forgotten']);
  });
});

describe('an error in query', () => {
  it('keeps the connection, idle by the time the caller hears', async () => {
    const pool = open();
    const pid = await pidOf(pool);
    for (let round = 0; round < 20; round++) {
      await expect(pool.query('select 1/0')).rejects.toMatchObject({ code: '22012' });
      expect(counts(pool)).toEqual({ total: 1, idle: 1, waiting: 0 });
    }
    expect(await pidOf(pool)).toBe(pid);
  });

  it('replaces the connection if its server has turned read-only', async () => {
    const pool = open();
    await pool.query('set default_transaction_read_only = on');
    await expect(pool.query('insert into writes select')).rejects.toMatchObject({ code: '25006' });
    expect((await pool.query('insert into writes select')).rowCount).toBe(1);
  });
});

describe('a callback that had to wait', () => {
  it.each([
    ['connect', (pool, callback) => pool.connect((_, __, done) => (callback(), done()))],
    ['query', (pool, callback) => pool.query('select 1', callback)],
    ['a failed query', (pool, callback) => pool.query('select 1/0', callback)],
    ['end', (pool, callback) => pool.end(callback)],
  ])('for %s runs in its own async context', async (_, call) => {
    const pool = open({ max: 1 });
    const context = new AsyncLocalStorage();
    const client = await context.run('opener', () => pool.connect());
    const seen = new Promise((resolve) => context.run('own', call, pool, () => resolve(context.getStore())));
    context.run('releaser', () => client.release());
    expect(await seen).toBe('own');
  });
});

describe('the comparison', () => {
  it('prints what it saw on each pool', async () => {
    const { stdout } = await promisify(execFile)(process.execPath, [
      '--import',
      'tsx',
      'bench/faults/compare.ts',
      'idle backend',
    ]);
    expect(stdout).toMatch(
      /idle backend killed +\| BAD process crashes: Unhandled 'error' event +\| ok +next query served/,
    );
  });
});
