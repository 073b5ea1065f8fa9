import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { LeaseEndedError } from '../../../src/index.js';
import { startTcpProxy } from '../../support/tcp-proxy.js';
import {
  calledBack,
  closeGate,
  failureOf,
  idOf,
  one,
  ours,
  server,
  stored,
  THOUSAND_ROWS,
  WAIT,
} from './setup.js';

const single = (options?) => ours.open({ connectionLimit: 1, ...options });

export function mistakes() {
  it('rolls back a transaction that was left open', async () => {
    const pool = single();
    const connection = await pool.getConnection();
    await connection.beginTransaction();
    await connection.query('insert into items values (1)');
    connection.release();
    await pool.query('commit');
    expect([await stored(), await idOf(pool)]).toEqual([[], connection.threadId]);
  });

  it("leaves a throw in getConnection's callback uncaught, and the connection with its borrower", async () => {
    const pool = single();
    const thrown = new Error('in a callback');
    const listeners = process.listeners('uncaughtException');
    process.removeAllListeners('uncaughtException');
    onTestFinished(() => listeners.forEach((each) => process.on('uncaughtException', each)));
    const uncaught = once(process, 'uncaughtException');
    const callback = vi.fn(() => {
      throw thrown;
    });
    pool.pool.getConnection(callback);
    expect(await uncaught).toEqual([thrown, 'uncaughtException']);
    const [[, connection]] = callback.mock.calls;
    expect(await calledBack((done) => connection.ping(done))).not.toContainEqual(expect.any(Error));
    connection.release();
    expect(callback).toHaveBeenCalledOnce();
  });

  it('refuses every call on a released connection, in both APIs', async () => {
    const pool = single();
    const released = await pool.getConnection();
    const INSERT = 'insert into items values (1)';
    const statement = await released.prepare(INSERT);
    const [, inner] = await calledBack((done) => released.connection.prepare(INSERT, done));
    released.release();
    const next = await pool.getConnection();
    const errors = [
      await failureOf(released.query(INSERT)),
      await failureOf(statement.execute([])),
      await failureOf(released.connection.promise().execute(INSERT)),
      (await calledBack((done) => released.connection.query(INSERT, done)))[0],
      (await calledBack((done) => inner.execute([], done)))[0],
    ];
    for (const finish of ['release', 'destroy', 'end']) await released[finish]();
    expect(errors.map((error) => error instanceof LeaseEndedError && !error.fatal)).toEqual(
      Array(5).fill(true),
    );
    expect([pool.leasehold.stat().busy, await idOf(next), await stored()]).toEqual([1, next.threadId, []]);
    next.release();
  });

  it("takes a borrower's listeners off", async () => {
    const pool = single();
    const first = await pool.getConnection();
    const heard = [];
    for (const emitter of [first, first.connection]) emitter.on('error', (error) => heard.push(error));
    first.release();
    const second = await pool.getConnection();
    const failed = once(second, 'error');
    await server.admin(`kill ${second.threadId}`);
    await failed;
    expect(heard).toEqual([]);
  });

  it.each([
    ['begin', 'left a transaction open'],
    ['set autocommit = 0', 'changed autocommit'],
    ['lock tables items write', 'left tables locked'],
    ['use other', 'changed the database'],
  ])('rejects pool.query("%s"), which it has to undo', async (sql, message) => {
    const pool = single();
    await expect(pool.query(sql)).rejects.toThrow(message);
    pool.on('acquire', () => {});
    await expect(pool.query(sql)).rejects.toThrow(message);
    await pool.query('insert into items values (1)');
    expect(await stored()).toEqual([1]);
  });

  it.each(['use other; select 1', 'select 1; set autocommit = 0'])(
    'lets the script "%s" change its session for its own use',
    async (sql) => {
      const pool = single({ multipleStatements: true });
      expect((await pool.query(sql))[0]).toHaveLength(2);
      await expect(pool.query('begin; select 1')).rejects.toThrow('left a transaction open');
      expect(await one(pool, 'select concat(database(), @@autocommit + 0)')).toBe('app1');
    },
  );

  it('tells the listener of a query without a callback once, whatever has failed', async () => {
    const { pool } = single();
    const errorsOf = async (sql) => {
      const errors = [];
      pool.query(sql).on('error', (error) => errors.push(error.code));
      await pool.promise().query('do 0');
      return errors;
    };
    expect([await errorsOf('begin'), await errorsOf('select * from missing')]).toEqual([
      ['LEASEHOLD_USAGE'],
      ['ER_NO_SUCH_TABLE'],
    ]);
  });

  it('runs an execute that has no callback', async () => {
    const pool = single();
    pool.pool.execute('insert into items values (?)', [1]);
    expect(await one(pool, 'select n from items')).toBe(1);
  });

  it('lets a query that was left running finish when the pool ends', async () => {
    const gate = await closeGate();
    const pool = single();
    const connection = await pool.getConnection();
    const written = connection.query(`insert into items select ${WAIT}`);
    await gate.reached();
    connection.release();
    const ended = pool.end();
    await sleep(600);
    await gate.open();
    await Promise.all([written, ended]);
    expect(await stored()).toEqual([2]);
  });

  it('warns of such a query if it has nobody to tell', async () => {
    const warned = once(process, 'warning');
    single().pool.query('begin');
    expect((await warned)[0].message).toContain('left a transaction open');
    single({ leasehold: { replica: true } }).pool.query('insert into items values (1)');
    expect((await once(process, 'warning'))[0].code).toBe('LEASEHOLD_READ_ONLY');
  });

  it('with autocommit off, answers a read and rejects a write that nobody can commit', async () => {
    const pool = single().on('connection', (connection) => connection.query('set autocommit = 0'));
    await expect(pool.query('insert into items values (1)')).rejects.toThrow('left a transaction open');
    expect(await one(pool, 'select count(*) from items')).toBe(0);
  });

  it('gives the next borrower a session that its listeners have set up, after a changeUser', async () => {
    const pool = single().on('connection', (connection) => connection.query('set @set_up = 1'));
    const connection = await pool.getConnection();
    await connection.changeUser({ database: 'other' });
    connection.release();
    expect(await one(pool, 'select concat(database(), @set_up)')).toBe('app1');
  });

  it('cancels a query that was left running once a caller needs its connection', async () => {
    const gate = await closeGate();
    const pool = single();
    const connection = await pool.getConnection();
    const abandoned = failureOf(connection.query(`select ${WAIT}`));
    await gate.reached();
    connection.release();
    expect(await one(pool, 'select 7')).toBe(7);
    await abandoned;
    await expect.poll(gate.waiting, { timeout: 30_000 }).toEqual([]);
  });

  it('does not lend a connection with a stream half read', async () => {
    const pool = single();
    const connection = await pool.getConnection();
    const stream = connection.connection.query(THOUSAND_ROWS).stream({ highWaterMark: 1 });
    await once(stream, 'readable');
    const failed = once(stream, 'error');
    connection.release();
    expect(await one(pool, 'select 7')).toBe(7);
    expect((await failed)[0]).toBeInstanceOf(LeaseEndedError);
  });

  it('fails the stream of pool.query when its connection is lost', async () => {
    const gate = await closeGate();
    const proxy = await startTcpProxy(server.port);
    onTestFinished(proxy.stop);
    const pool = single({ port: proxy.port });
    const read = failureOf(pool.pool.query(`select ${WAIT}`).stream().toArray());
    await gate.reached();
    proxy.cut();
    expect([(await read).fatal, await one(pool, 'select 7')]).toEqual([true, 7]);
  });

  it('does not lend an idle connection whose socket has gone silent', async () => {
    const proxy = await startTcpProxy(server.port);
    const pool = ours.open({ port: proxy.port, leasehold: { verifyAfterMs: 0, pingTimeoutMs: 100 } });
    const id = await idOf(pool);
    proxy.silence();
    expect(await idOf(pool)).not.toBe(id);
    await proxy.stop();
  });

  it('has callers wait for a server that is away for a moment', async () => {
    const socketPath = `${server.socketPath}.link`;
    fs.symlinkSync(server.socketPath, socketPath);
    const pool = single({ socketPath });
    (await pool.getConnection()).destroy();
    fs.rmSync(socketPath);
    const failed = new Promise((resolve) => pool.leasehold.on('error', resolve));
    const waiting = one(pool, 'select 7');
    expect((await failed).code).toBe('ENOENT');
    fs.symlinkSync(server.socketPath, socketPath);
    expect(await waiting).toBe(7);
  });

  it('says who holds a pool that stands still, with default options', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date', 'performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const pool = single();
    const stalls = [];
    pool.on('stall', ({ message }) => stalls.push(message));
    const holder = await pool.getConnection();
    await holder.query('select n from items');
    const waiting = one(pool, 'select 7');
    await vi.advanceTimersByTimeAsync(12_000);
    vi.useRealTimers();
    holder.release();
    expect([await waiting, stalls]).toEqual([7, [expect.stringContaining('select n from items')]]);
  });

  it('takes back a connection that was forgotten, unless it holds a named lock', async () => {
    const pool = ours.open({ connectionLimit: 2 });
    const leaks = [];
    pool.leasehold.on('leak', ({ statement }) => leaks.push(statement));
    const forget = async (sql) => void (await (await pool.getConnection()).query(sql));
    await forget(`do get_lock('leader', 0)`);
    await forget('select n from items');
    const collecting = setInterval(() => (globalThis.gc(), pool.leasehold.reap()), 20);
    onTestFinished(() => clearInterval(collecting));
    expect([await one(pool, `select is_free_lock('leader')`), leaks]).toEqual([0, ['select n from items']]);
  });

  it('says how to get a promise to one who awaits the callback API', () => {
    expect(() => single().pool.getConnection()).toThrow('call pool.promise().getConnection()');
  });

  it("calls back in the caller's async context", async () => {
    const { pool } = single();
    const context = new AsyncLocalStorage();
    const calls = {
      query: (done) => pool.query('do 0', done),
      failed: (done) => pool.query('select * from missing', done),
      execute: (done) => pool.execute('do 0', done),
      borrow: (done) => pool.getConnection((_, connection) => (connection.release(), done())),
      events: (done) => pool.query('select 1').on('result', done),
    };
    const seen = Object.entries(calls).map(
      ([name, call]) => new Promise((resolve) => context.run(name, call, () => resolve(context.getStore()))),
    );
    expect(await Promise.all(seen)).toEqual(Object.keys(calls));
  });
}
