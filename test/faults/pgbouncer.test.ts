import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { pgAdapter } from '../../src/adapters/pg/index.js';
import { borrow, eventually, failureOf, poolOf } from '../adapters/support.js';
import { startPgBouncer } from '../support/pgbouncer.js';
import { startPostgres } from '../support/postgres.js';
import { hasServer } from '../support/server-process.js';

const PROCESSES = ['first', 'second', 'third'];
const SIZE = 4;
const TRANSACTIONS = 40;
const SERVER_CONNECTIONS = 3;
const CLIENT_CONNECTIONS = PROCESSES.length * SIZE;

describe.runIf(hasServer('pgbouncer'))('through PgBouncer in transaction mode', () => {
  let postgres, bouncer;
  beforeAll(async () => {
    postgres = await startPostgres();
    await postgres.query('create table items (process text, index int, kind text)');
    bouncer = await startPgBouncer(postgres.url, {
      serverConnections: SERVER_CONNECTIONS,
      clientConnections: CLIENT_CONNECTIONS,
    });
  });
  afterAll(async () => {
    await bouncer?.stop();
    await postgres?.stop();
  });
  const activity = (condition) => postgres.query(`select pid from pg_stat_activity where ${condition}`);
  const selectOne = async (db) => (await db.query('select 1 as n')).rows[0].n;

  it('several processes share a few server connections, and keep their transactions apart', async () => {
    const script = fileURLToPath(new URL('pgbouncer-process.ts', import.meta.url));
    const run = (name) =>
      promisify(execFile)(
        process.execPath,
        ['--import', 'tsx', script, bouncer.url, name, SIZE, TRANSACTIONS],
        {
          timeout: 55_000,
        },
      );
    const outputs = await Promise.all(PROCESSES.map(run));

    const backends = new Set(outputs.flatMap(({ stdout }) => JSON.parse(stdout)));
    expect(backends.size).toBeLessThanOrEqual(SERVER_CONNECTIONS);
    expect(
      await postgres.query('select process, kind, count(*)::int from items group by 1, 2 order by 1'),
    ).toEqual(PROCESSES.map((process) => ({ process, kind: 'committed', count: TRANSACTIONS })));
    await eventually(async () => expect(await activity(`state like 'idle in transaction%'`)).toEqual([]));
  });

  it('a long query left running is cancelled on the server behind', async () => {
    const pool = poolOf(pgAdapter(bouncer.url));
    await borrow(pool, async (db) => {
      void db.query('select pg_sleep(600)');
      await eventually(async () => expect(await activity(`wait_event = 'PgSleep'`)).toHaveLength(1));
    });
    expect(await borrow(pool, selectOne)).toBe(1);
    await eventually(async () => expect(await activity(`wait_event = 'PgSleep'`)).toEqual([]));
  });

  it('a pool waits at max_client_conn until there is room', async () => {
    const adapter = pgAdapter(bouncer.url);
    const pool = poolOf(adapter);
    await pool.ready();
    await pool.disconnect();
    const crowd = poolOf(adapter, { size: CLIENT_CONNECTIONS });
    const leases = await Promise.all(Array.from({ length: CLIENT_CONNECTIONS }, () => crowd.checkout()));
    const waiting = borrow(pool, selectOne);
    await eventually(async () => {
      const late = await failureOf(() => pool.checkout({ timeoutMs: 100 }));
      expect(late.cause.message).toMatch(/max_client_conn/);
    });
    leases[0].discard();
    expect(await waiting).toBe(1);
  });

  it('a pool recovers from a restart of PgBouncer', async () => {
    const pool = poolOf(pgAdapter(bouncer.url));
    await pool.ready();
    const restarted = bouncer.restart();
    await eventually(() => expect(pool.isConnected()).toBe(false));
    expect(await borrow(pool, selectOne)).toBe(1);
    await restarted;
  });

  it("PgBouncer's refusal of a password is permanent", async () => {
    const adapter = pgAdapter(Object.assign(new URL(bouncer.url), { password: 'wrong' }).href);
    expect(adapter.isPermanent(await failureOf(() => poolOf(adapter).ready()))).toBe(true);
  });
});
