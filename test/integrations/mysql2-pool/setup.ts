import mysql from 'mysql2';
import promised from 'mysql2/promise';
import { afterAll, afterEach, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import dropIn from '../../../src/integrations/mysql2-pool/index.js';
import promisedDropIn from '../../../src/integrations/mysql2-pool/promise.js';
import { mysql as kind } from '../../adapters/databases/mysql.js';
import { startMysql } from '../../support/mysql.js';

export const { program } = kind;
export const server = {} as Awaited<ReturnType<typeof startMysql>>;

export function useServer() {
  beforeAll(async () => {
    Object.assign(server, await startMysql(program));
    await server.admin(`create table app.items (n int primary key);
      create database other; grant all on other.* to app; create table other.items (n int primary key)`);
  });
  afterEach(() => server.admin('delete from app.items; delete from other.items'));
  afterAll(() => server.stop());
}

/** The rows as a connection outside the pool sees them. */
export const stored = async (database = 'app') =>
  (await server.admin(`select n from ${database}.items order by n`)).map(({ n }) => n);

export const one = async (db, sql, values?) => Object.values((await db.query(sql, values))[0][0])[0];
export const idOf = (db) => one(db, 'select connection_id()');
export const THOUSAND_ROWS = `select a.d * 100 + b.d * 10 + c.d as n from ${[...'abc']
  .map((name) => `(${[...'0123456789'].map((d) => `select ${d} as d`).join(' union ')}) ${name}`)
  .join(', ')} order by n`;

/** What a callback is given. */
export const calledBack = (call) => new Promise<unknown[]>((resolve) => call((...values) => resolve(values)));
export const failureOf = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );
export const summary = ({ message, code, fatal }) => ({ message, code, fatal });

/** The messages of the process warnings during this test. */
export function warnings() {
  const messages = [];
  const warn = vi.spyOn(process, 'emitWarning');
  warn.mockImplementation((warning) => void messages.push(warning.message ?? warning));
  onTestFinished(() => warn.mockRestore());
  return messages;
}

/** Has every query that runs `WAIT` wait until `open` is called. */
export const WAIT = `get_lock('gate', 30) + release_lock('gate')`;
export async function closeGate() {
  const holder = await promised.createConnection(server.options);
  await holder.query(`do get_lock('gate', 30)`);
  onTestFinished(() => holder.destroy());
  const waiting = () =>
    server.admin(`select id from information_schema.processlist where state = 'User lock'`);
  return {
    open: () => holder.query(`do release_lock('gate')`),
    waiting,
    async reached() {
      await expect.poll(waiting, { interval: 5, timeout: 30_000 }).not.toEqual([]);
      return (await waiting())[0].id;
    },
  };
}

function sideOf(callbacks, promises) {
  const ending = (made) => (onTestFinished(() => (made.promise?.() ?? made).end()?.catch(() => {})), made);
  return {
    callbacks,
    promises,
    openWithCallbacks: (options?) => ending(callbacks.createPool({ ...server.options, ...options })),
    open: (options?) => ending(promises.createPool({ ...server.options, ...options })),
    ending,
  };
}

export const ours = sideOf(dropIn, promisedDropIn);
const theirs = sideOf(mysql, promised);

/** Whether the installed mysql2 has the error codes, the `end` and the options of today's. */
export const isRecent = 'resetOnRelease' in mysql.createPool({}).config;

/** Runs one program on the drop-in and on mysql2's own pool. Both must see what is `expected`. */
export function onBoth(claim, run, expected, { needsRecent = false } = {}) {
  it(claim, async () => {
    const seen = await run(ours);
    expect(seen).toEqual(expected);
    if (needsRecent && !isRecent) return;
    await server.admin('delete from app.items');
    expect(await run(theirs)).toEqual(seen);
  });
}
