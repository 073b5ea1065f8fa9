import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import pg from 'pg';
import { afterAll, beforeAll, onTestFinished, vi } from 'vitest';
import { createPool } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { startPostgres, type Postgres } from '../../support/postgres.js';
import { startTcpProxy } from '../../support/tcp-proxy.js';

/** The server of the file that is running. */
export let server: Postgres;

export function useServer(...statements) {
  beforeAll(async () => {
    server = await startPostgres();
    for (const statement of statements) await server.query(statement);
  });
  afterAll(() => server?.stop());
}

/** Older versions of pg ignore the option. */
export const CAN_PIPELINE = new pg.Client({ pipeline: true }).pipeline === true;

/** A pool of one, so that each borrower gets what the last one left. */
export function poolOn(adapter = pgAdapter(server.url), config = {}) {
  const pool = createPool({ adapter, size: 1, checkoutTimeoutMs: 20_000, pingTimeoutMs: 20_000, ...config });
  onTestFinished(() => pool.on('leak', () => {}).close({ timeoutMs: 100 }));
  return pool;
}

export async function proxied(options?) {
  const proxy = await startTcpProxy(server.port, options);
  onTestFinished(() => proxy.stop());
  return { proxy, url: proxy.reroute(server.url) };
}

export const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 10 });

/** The one value that a query gives, on a client or a pg pool. */
export const valueOf = async (db, text, values?) => Object.values((await db.query(text, values)).rows[0])[0];
export const pidOf = (db) => valueOf(db, 'select pg_backend_pid()');

/** What the next borrower's query gives. */
export const next = (pool, text) => pool.withConnection((db) => valueOf(db, text));

/** Runs `use` on a lease, releases it, and tells whether the next borrower gets the same backend. */
export async function isKeptAfter(pool, use) {
  const lease = await pool.checkout();
  const pid = await pidOf(lease.connection);
  await use(lease.connection);
  lease.release();
  return (await pool.withConnection(pidOf)) === pid;
}

export const series = (count) => `select generate_series(1, ${count}) as n`;
export const note = (db, text) => db.query('insert into notes values ($1)', [text]);
export const countOf = async (text) =>
  (await server.query('select from notes where text = $1', [text])).length;

export const backend = async (pid) =>
  (await server.query('select state, query from pg_stat_activity where pid = $1', [pid]))[0];
export const kill = (pid) => server.query('select pg_terminate_backend($1, 10000)', [pid]);

/** Runs a module in a process of its own, and gives what it printed once it has exited by itself. */
export async function runProgram(code, env = {}) {
  const from = (path) => JSON.stringify(new URL(`../../../src/${path}`, import.meta.url).href);
  const imports = `import { createPool } from ${from('index.ts')};
    import { Pool, pgAdapter } from ${from('integrations/pg-pool/index.ts')};`;
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--import', 'tsx', '--input-type=module', '--eval', imports + code],
    { env: { ...process.env, DATABASE_URL: server.url, ...env }, timeout: 40_000 },
  );
  return stdout.trim();
}

export async function collectGarbage() {
  for (let round = 0; round < 2; round++) {
    await new Promise(setImmediate);
    globalThis.gc();
  }
}
