import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Pool, PoolConnection, PoolOptions } from '../../../src/integrations/mysql2-pool/promise.js';
import { outcomeOf, served, times, type Observation, type Stage as PgStage } from '../stage.js';

/** What a fault is given. It does not know which pool it has. */
interface Stage extends Pick<PgStage, 'firewall' | 'outage'> {
  open(options?: PoolOptions): Pool;
}

const ONLY_ONE = { connectionLimit: 1 };

const valueOf = async (db: Pool | PoolConnection, sql: string) =>
  Object.values((await db.query(sql))[0][0])[0];

/** Releases the only connection as these statements left it. */
async function releasedAfter({ open }: Stage, ...statements: string[]): Promise<Pool> {
  const pool = open(ONLY_ONE);
  const connection = await pool.getConnection();
  for (const sql of statements) await connection.query(sql);
  connection.release();
  return pool;
}

/** Each uses default options but for those that it names. A pool that lacks an option goes without. */
export const faults: Record<string, (stage: Stage) => Promise<Observation>> = {
  async 'released in an open transaction'(stage) {
    await (await releasedAfter(stage, 'begin', 'insert into items values (1)')).query('commit');
    const endedWell = (await valueOf(stage.open(), 'select count(*) from items')) === 0;
    return { endedWell, saw: endedWell ? 'it is rolled back' : 'the next borrower commits it' };
  },

  async 'released with tables locked'(stage) {
    await releasedAfter(stage, 'lock tables items write');
    return served(await outcomeOf(stage.open().query('select * from items')), "another pool's read");
  },

  async 'released in another database'(stage) {
    const database = await valueOf(await releasedAfter(stage, 'use other'), 'select database()');
    return { endedWell: database === 'app', saw: `next query runs in ${database}` };
  },

  async 'released with a query in flight'({ open }) {
    const pool = open(ONLY_ONE);
    const connection = await pool.getConnection();
    connection.query('select sleep(20)').catch(() => {});
    connection.release();
    return served(await outcomeOf(pool.query('do 0')));
  },

  async 'query after release'({ open }) {
    const pool = open(ONLY_ONE);
    const first = await pool.getConnection();
    first.release();
    const second = await pool.getConnection();
    const { error } = await outcomeOf(first.query('set @intruder = 1'));
    if (await valueOf(second, 'select @intruder'))
      return { endedWell: false, saw: "runs in the next borrower's lease" };
    return { endedWell: error !== undefined, saw: error ? `rejects with ${error.name}` : 'no error' };
  },

  async 'second release'({ open }) {
    const pool = open({ connectionLimit: 2 });
    const first = await pool.getConnection();
    first.release();
    const second = await pool.getConnection();
    first.release();
    const endedWell = (await pool.getConnection()).threadId !== second.threadId;
    return { endedWell, saw: endedWell ? 'it does nothing' : 'two borrowers have one connection' };
  },

  async 'connection never released'({ open }) {
    const pool = open(ONLY_ONE);
    await pool.getConnection().then((connection) => connection.query('do 0'));
    setInterval(() => globalThis.gc!(), 200);
    return served(await outcomeOf(pool.query('do 0')));
  },

  async 'every connection held'({ open }) {
    const pool = open({ ...ONLY_ONE, leasehold: { checkoutTimeoutMs: 1000 } });
    const holder = await pool.getConnection();
    await holder.query('select n from items');
    const outcome = await outcomeOf(pool.query('do 0'));
    holder.release();
    const namesHolder = outcome.error?.message.includes('select n from items');
    return namesHolder ? { endedWell: true, saw: "times out, with the holder's statement" } : served(outcome);
  },

  async 'firewall drops 10 idle sockets'({ open, firewall }) {
    const { port, silence } = await firewall();
    const pool = open({ port });
    await times(10, () => pool.query('do sleep(0.2)'));
    silence();
    await sleep(1500);
    return served(await outcomeOf(pool.query('do 0')));
  },

  async '1 s outage under 50 callers'({ open, outage }) {
    const pool = open();
    let failures = 0;
    let isRunning = true;
    const callers = times(50, async () => {
      for (; isRunning; await sleep(20)) await pool.query('do 0').catch(() => failures++);
    });
    await sleep(500);
    await outage(1000);
    await sleep(1500);
    isRunning = false;
    await callers;
    return { endedWell: failures <= 20, saw: `${failures} failures` };
  },

  async "a stream's connection is lost"({ open, firewall }) {
    const { port, cut } = await firewall();
    const pool = open({ port });
    await pool.query('do 0');
    const read = outcomeOf(pool.pool.query('select sleep(20)').stream().toArray());
    await sleep(200);
    cut();
    const outcome = await read;
    return outcome.error ? { endedWell: true, saw: 'the stream fails' } : served(outcome, 'the stream');
  },

  async 'callback had to wait'({ open }) {
    const pool = open(ONLY_ONE);
    const context = new AsyncLocalStorage<string>();
    const holder = await pool.getConnection();
    const seen = new Promise((resolve) =>
      context.run('its own', () => pool.pool.getConnection(() => resolve(context.getStore()))),
    );
    context.run("the releaser's", () => holder.release());
    return { endedWell: (await seen) === 'its own', saw: `runs in ${(await seen) ?? 'no'} context` };
  },
};
