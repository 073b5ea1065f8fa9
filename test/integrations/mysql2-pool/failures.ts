import { execFile } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'rolldown';
import { expect, it, onTestFinished, vi } from 'vitest';
import { createRegistry, LeaseEndedError } from '../../../src/index.js';
import { routingPool } from '../../../src/integrations/mysql2-pool/promise.js';
import { startTcpProxy } from '../../support/tcp-proxy.js';
import { runUntilSettled, useVirtualTime } from '../pg-pool/virtual-time.js';
import { calledBack, closeGate, failureOf, onBoth, one, ours, server, WAIT, warnings } from './setup.js';

const single = (options?) => ours.open({ connectionLimit: 1, ...options });
const pathOf = (relative) => fileURLToPath(new URL(`../../../${relative}`, import.meta.url));

/** What would have ended the process during this test. */
function uncaught() {
  const errors = [];
  for (const event of ['uncaughtException', 'unhandledRejection']) {
    const listeners = process.listeners(event);
    process.removeAllListeners(event).on(event, (error) => errors.push(error));
    onTestFinished(() => {
      process.removeAllListeners(event);
      for (const listener of listeners) process.on(event, listener);
    });
  }
  return errors;
}

/** Waits until a pool of one has dealt with all that it was given. */
const settled = (pool) => pool.query('select 1').then(() => setImmediate());

const APPLICATION = `
  import { createPool } from ${JSON.stringify(pathOf('src/integrations/mysql2-pool/promise.ts'))};
  const pool = createPool({ uri: process.env.DATABASE_URL, leasehold: { leakWarningMs: 60000 } });
  const SQL = "do get_lock('gate', 30)";
  const shop = {
    borrow: () => pool.getConnection(),
    ask: () => pool.query(SQL),
    run: () => pool.execute(SQL),
    transact: () => pool.transaction(() => new Promise(() => {})),
    borrowAndCallBack: () => pool.pool.getConnection(() => {}),
    askAndCallBack: () => pool.pool.query(SQL, () => {}),
    runAndCallBack: () => pool.pool.execute(SQL, () => {}),
  };
  globalThis.held = Object.keys(shop).map((name) => shop[name]());
  while (pool.leasehold.stat().busy < held.length) await new Promise((resolve) => setTimeout(resolve, 5));
  console.log(JSON.stringify(pool.leasehold.connections().map(({ stack }) => stack)));
  process.exit();
`;

export function failures() {
  it("refuses a caller in mysql2's words where prepareStackTrace gives no string", async () => {
    const pool = single({ waitForConnections: false });
    const holder = await pool.getConnection();
    const { prepareStackTrace } = Error;
    onTestFinished(() => void (Error.prepareStackTrace = prepareStackTrace));
    Error.prepareStackTrace = (_, sites) => sites;
    const { code } = await failureOf(pool.getConnection());
    holder.release();
    expect(code).toBe('POOL_CONNLIMIT');
  });

  it.each([
    ['begin', 'left a transaction open. It is rolled back'],
    ['set autocommit = 0', 'changed autocommit. That is undone'],
    ['lock tables items write', 'left tables locked. They are unlocked'],
    ['use other', 'changed the database. That is undone'],
  ])('with what to do in place of pool.query("%s")', async (sql, what) => {
    expect((await failureOf(single().query(sql))).message).toBe(
      `pool.query() ${what}, because the next pool.query() may get another connection, and this one may go to ` +
        'another caller. Hold one for all that belongs together: pool.transaction(), or pool.getConnection() with ' +
        'connection.release() in a finally.',
    );
  });

  it("with advice that has mysql2's names for the options", async () => {
    useVirtualTime();
    const pool = single({ queueLimit: 1, leasehold: { checkoutTimeoutMs: 2000 } });
    const holder = await pool.getConnection();
    const waiting = pool.getConnection();
    const full = await failureOf(pool.leasehold.checkout());
    const { error } = await runUntilSettled(waiting);
    holder.release();
    expect(full.message).toContain('raise connectionLimit or queueLimit.');
    expect(error.message).toContain('raise connectionLimit or leasehold.checkoutTimeoutMs.');
  });

  it("with mysql2's message in the stack too, if there is a stack", async () => {
    const { pool } = single({ waitForConnections: false });
    const holder = await pool.promise().getConnection();
    const refusal = async () => (await calledBack((done) => pool.getConnection(done)))[0];
    expect((await refusal()).stack).toMatch(/^QueueFullError: No connections available\.\n/);
    const { prepareStackTrace } = Error;
    Error.prepareStackTrace = () => undefined;
    const bare = await refusal().finally(() => (Error.prepareStackTrace = prepareStackTrace));
    holder.release();
    expect([bare.message, bare.stack]).toEqual(['No connections available.', undefined]);
  });

  it.each(['query', 'execute'])(
    'with the function that called %s, only under trace: true',
    async (method) => {
      const registry = createRegistry();
      onTestFinished(() => registry.close());
      registry.establish(ours.open());
      const beginWithoutAwaiting = (pool) => pool[method]('select * from missing');
      const pools = [ours.open({ trace: true }), ours.open(), routingPool(registry)];
      const errors = await Promise.all(pools.map((pool) => failureOf(beginWithoutAwaiting(pool))));
      expect(errors.map(({ stack }) => stack.includes('beginWithoutAwaiting'))).toEqual([true, false, false]);
    },
  );

  it("with the application's function as each holder, in a minified bundle", async () => {
    await closeGate();
    const folder = fs.mkdtempSync(join(tmpdir(), 'leasehold-bundle-'));
    onTestFinished(() => fs.rmSync(folder, { recursive: true }));
    const [input, file, modules] = ['application.js', 'bundle.mjs', 'node_modules'].map((name) =>
      join(folder, name),
    );
    fs.writeFileSync(input, APPLICATION);
    fs.symlinkSync(pathOf('node_modules'), modules, 'junction');
    await build({ input, platform: 'node', external: /^mysql2/, output: { file, minify: true } });
    const env = { ...process.env, DATABASE_URL: server.url };
    const { stdout } = await promisify(execFile)(process.execPath, [file], { env, timeout: 40_000 });
    const holders = JSON.parse(stdout).map((stack) => /at (?:Object\.)?(\S+)/.exec(stack)[1]);
    expect(holders.sort().join(' ')).toBe(
      'ask askAndCallBack borrow borrowAndCallBack run runAndCallBack transact',
    );
  });

  it('by a throw, for an execute that has no callback', async () => {
    const errors = uncaught();
    const pool = single();
    pool.pool.execute('do 0');
    pool.pool.execute('select * from missing');
    await settled(pool);
    expect(errors.map((error) => error?.code)).toEqual(['ER_NO_SUCH_TABLE']);
  });

  it('to nobody, for a query that nobody listens to, and an end that has no callback', async () => {
    const [errors, warned] = [uncaught(), warnings()];
    const pool = single();
    pool.pool.query('select * from missing');
    await settled(pool);
    pool.pool.end();
    await pool.end();
    await setImmediate();
    expect([errors, warned]).toEqual([[], []]);
  });

  it('to the listener of a refused query, and not as a warning too', async () => {
    const warned = warnings();
    const pool = single({ leasehold: { replica: true } });
    const heard = [];
    pool.pool.query('insert into items values (1)').on('error', ({ code }) => heard.push(code));
    await settled(pool);
    expect([heard, warned]).toEqual([['LEASEHOLD_READ_ONLY'], []]);
  });

  it('to the listener of a query that cannot be formatted, and leaves no listener behind', async () => {
    const pool = single();
    const [[connection]] = await Promise.all([once(pool, 'connection'), pool.query('do 0')]);
    const listeners = connection.listenerCount('error');
    const thrown = new Error('No text for this.');
    const value = {
      toSqlString() {
        throw thrown;
      },
    };
    const heard = vi.fn();
    const query = pool.pool.query('select ?', [value]).on('error', heard);
    await settled(pool);
    expect(heard.mock.calls).toEqual([[thrown]]);
    expect([query.listeners('error'), connection.listenerCount('error')]).toEqual([[heard], listeners]);
  });

  it('once, though the connection of a query that has timed out is then lost', async () => {
    const gate = await closeGate();
    const proxy = await startTcpProxy(server.port);
    onTestFinished(proxy.stop);
    const pool = single({ port: proxy.port });
    const codes = [];
    await new Promise((resolve) =>
      pool.pool.query({ sql: `select ${WAIT}`, timeout: 1 }, ({ code }) => resolve(codes.push(code))),
    );
    proxy.cut();
    await gate.open();
    await settled(pool);
    expect(codes).toEqual(['PROTOCOL_SEQUENCE_TIMEOUT']);
  });

  onBoth(
    "to a connection's listener, though the callback of its query has had the loss",
    async ({ open }) => {
      const proxy = await startTcpProxy(server.port);
      onTestFinished(proxy.stop);
      const heard = [];
      const pool = open({ port: proxy.port });
      pool.on('connection', (connection) => connection.on('error', ({ fatal }) => heard.push(fatal)));
      const connection = await pool.getConnection();
      proxy.silence();
      const failed = failureOf(connection.query('do 0'));
      await expect.poll(proxy.stalledSockets, { interval: 5, timeout: 30_000 }).toBe(1);
      proxy.cut();
      return [(await failed).fatal, heard];
    },
    [true, [true]],
  );

  it('to a borrower whose connection breaks as it is handed over', async () => {
    const pool = single();
    const [[connection]] = await Promise.all([once(pool, 'connection'), pool.query('do 0')]);
    const borrowed = pool.getConnection();
    connection.stream.emit('error', new Error('The network is down.'));
    expect(await failureOf(borrowed)).toBeInstanceOf(LeaseEndedError);
    expect(await one(pool, 'select 7')).toBe(7);
  });
}
