import { setTimeout as sleep } from 'node:timers/promises';
import { outcomeOf, pidOf, served, times, type Fault, type Stage } from './stage.js';

const KILL = 'select pg_terminate_backend($1, 5000)';

/** Ends the long query that `giveUp` has given up, and says whether it was still running. */
async function afterGivingUp({ admin }: Stage, giveUp: (text: string) => Promise<unknown>) {
  const text = 'select pg_sleep(61)';
  await Promise.race([giveUp(text).catch(() => {}), sleep(1000)]);
  await sleep(500);
  const running = await admin(
    "select pg_terminate_backend(pid) from pg_stat_activity where query = $1 and state = 'active'",
    [text],
  );
  return { endedWell: running.length === 0, saw: running.length ? 'it runs on' : 'it ends on the server' };
}

/** What goes wrong with servers and networks. */
export const serverFaults: Record<string, Fault> = {
  async 'idle backend killed'({ open, admin }) {
    const pool = open();
    await admin(KILL, [await pidOf(pool)]);
    await sleep(100);
    return served(await outcomeOf(pidOf(pool)));
  },

  async 'leased backend killed'({ open, admin }) {
    const pool = open();
    const client = await pool.connect();
    await admin(KILL, [await pidOf(client)]);
    await sleep(100);
    client.release();
    return served(await outcomeOf(pidOf(pool)));
  },

  async 'firewall drops 10 idle sockets'({ open, firewall }) {
    const { port, silence } = await firewall();
    const pool = open({ port });
    await Promise.all(Array.from({ length: 10 }, () => pool.query('select pg_sleep(0.2)')));
    silence();
    await sleep(1500);
    return served(await outcomeOf(pidOf(pool)));
  },

  async '1 s outage under 50 callers'({ open, outage, sockets }) {
    // The listener spares pg.Pool the crash of 'idle backend killed'.
    const pool = open().on('error', () => {});
    let failures = 0;
    let isRunning = true;
    const callers = Array.from({ length: 50 }, async () => {
      while (isRunning)
        await pool.query('select 1').then(
          () => sleep(20),
          () => (failures++, sleep(20)),
        );
    });
    await sleep(500);
    sockets.opened = 0;
    await outage(1000);
    await sleep(1500);
    isRunning = false;
    await Promise.all(callers);
    return {
      endedWell: failures <= 20 && sockets.opened <= 60,
      saw: `${failures} failures, ${sockets.opened} connects`,
    };
  },

  async 'server demoted to read-only'({ open, admin }) {
    await admin('create table if not exists writes ()');
    const pool = open({ max: 1 });
    // As after a failover: this session stays with the old primary, and new ones reach the new one.
    await pool.query('set default_transaction_read_only = on');
    let failures = 0;
    for (let write = 0; write < 10; write++) {
      // Borrowed as an ORM does it: pg.Pool's own `query` closes a client after any error.
      const client = await pool.connect();
      await client.query('insert into writes select').catch(() => failures++);
      client.release();
    }
    return { endedWell: failures <= 1, saw: `${failures} of 10 writes fail` };
  },

  async 'busy socket goes silent'({ open, firewall }) {
    const { port, silence } = await firewall();
    const pool = open({ port, max: 1, query_timeout: 500 });
    const client = await pool.connect();
    silence();
    await outcomeOf(client.query('select 1').finally(() => client.release()));
    return served(await outcomeOf(pidOf(pool)));
  },

  "caller's signal aborts": (stage) =>
    afterGivingUp(stage, (text) =>
      stage
        .open()
        .on('error', () => {})
        .query({ text, signal: AbortSignal.timeout(200) }),
    ),

  'query_timeout on a held client': (stage) =>
    afterGivingUp(stage, async (text) => {
      const client = await stage.open({ query_timeout: 200 }).connect();
      await client.on('error', () => {}).query(text);
    }),

  async 'process frozen, socket dropped'({ open, firewall, freeze }) {
    const { port, silence } = await firewall();
    const pool = open({ port });
    await pidOf(pool);
    silence();
    freeze(600_000);
    await sleep(50);
    return served(await outcomeOf(pidOf(pool)));
  },

  async '100 callers before the server is up'({ open, outage, sockets }) {
    const isBack = outage(3000);
    await sleep(1000);
    const pool = open();
    const outcomes = await times(100, () => outcomeOf(pidOf(pool)));
    const [failures, connects] = [outcomes.filter(({ error }) => error).length, sockets.opened];
    await isBack;
    return { endedWell: connects <= 20, saw: `${failures} failures, ${connects} connects` };
  },

  async 'the same, with retryFirstConnect'({ open, outage }) {
    const isBack = outage(2000);
    await sleep(1000);
    const pool = open({ leasehold: { retryFirstConnect: true } });
    const outcome = await outcomeOf(times(100, () => pidOf(pool)));
    await isBack;
    return served(outcome, 'every caller');
  },

  async 'first of two hosts is silent'({ open, firewall, server }) {
    const silent = await firewall();
    silent.stopAnswering();
    const { user, password, host, port, database } = server;
    const hosts = `${host}:${silent.port},${host}:${port}`;
    const connectionString = `postgres://${user}:${password}@${hosts}/${database}?target_session_attrs=read-write`;
    return served(await outcomeOf((async () => pidOf(open({ connectionString })))()));
  },

  async '5 serializable updates of a row'({ open, admin, serializable }) {
    await admin('drop table if exists tally; create table tally as select 0 as count');
    const pool = open();
    const outcomes = await times(5, () =>
      outcomeOf(
        serializable(pool, async (db) => {
          await db.query('select count, pg_sleep(0.05) from tally');
          await db.query('update tally set count = count + 1');
        }),
      ),
    );
    const failures = outcomes.filter(({ error, hung }) => error ?? hung).length;
    return { endedWell: failures === 0, saw: `${failures} of 5 fail` };
  },

  async '150 tenants, room for 100'({ openTenants }) {
    let failures = 0;
    for (const pool of openTenants(150)) {
      const outcome = await outcomeOf(pool.query('select 1'));
      if (outcome.hung) return served(outcome, 'a query');
      if (outcome.error) failures++;
    }
    return { endedWell: failures === 0, saw: `${failures} of 150 fail` };
  },
};
