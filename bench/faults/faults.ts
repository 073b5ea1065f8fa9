import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { countingClient, outcomeOf, pidOf, served, valueOf, type Observation, type Stage } from './stage.js';

const KILL = 'select pg_terminate_backend($1, 5000)';

/** Leaves the only client as `text` left it, and sees what the next borrower finds. */
const releasedAfter =
  (text: string) =>
  async ({ open }: Stage) => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    await client.query(text).catch(() => {});
    client.release();
    const outcome = await outcomeOf(valueOf(pool, 'select now() = statement_timestamp()'));
    if (outcome.value === undefined) return served(outcome);
    return {
      endedWell: outcome.value === true,
      saw: `next query runs ${outcome.value ? 'outside' : 'inside'} it`,
    };
  };

/** Each uses pg.Pool's API alone, with default options but for `max`, and does not know which pool it has. */
export const faults: Record<string, (stage: Stage) => Promise<Observation>> = {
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

  'released in an open transaction': releasedAfter('begin'),
  'released in a failed transaction': releasedAfter('begin; select 1/0'),

  async 'released with a query in flight'({ open }) {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    client.query('select pg_sleep(60)').catch(() => {});
    client.release();
    return served(await outcomeOf(pidOf(pool)));
  },

  async 'query after release'({ open }) {
    const pool = open({ max: 1 });
    const first = await pool.connect();
    first.release();
    const second = await pool.connect();
    const { error } = await outcomeOf(first.query("set application_name = 'intruder'"));
    if ((await valueOf(second, 'show application_name')) === 'intruder') {
      return { endedWell: false, saw: "runs in the next borrower's lease" };
    }
    return { endedWell: error !== undefined, saw: error ? `rejects with ${error.name}` : 'no error' };
  },

  async 'second release'({ open }) {
    const pool = open({ max: 1 });
    const first = await pool.connect();
    first.release();
    await pool.connect();
    const { error } = await outcomeOf((async () => first.release())());
    if (pool.idleCount > 0) return { endedWell: false, saw: "frees the next borrower's client" };
    return { endedWell: error !== undefined, saw: error ? `throws ${error.name}` : 'no error' };
  },

  async 'listener left on a client'({ open }) {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    let heard = 0;
    client.on('notice', () => heard++).release();
    await pool.query("do $$ begin raise notice 'private'; end $$");
    return { endedWell: heard === 0, saw: `hears ${heard} of the next borrower's 1 notice` };
  },

  async 'firewall drops 10 idle sockets'({ open, firewall }) {
    const { port, silence } = await firewall();
    const pool = open({ port });
    await Promise.all(Array.from({ length: 10 }, () => pool.query('select pg_sleep(0.2)')));
    silence();
    await sleep(1500);
    return served(await outcomeOf(pidOf(pool)));
  },

  async '1 s outage under 50 callers'({ open, outage }) {
    const { count, Client } = countingClient();
    // The listener spares pg.Pool the crash of the first row.
    const pool = open({ Client }).on('error', () => {});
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
    count.connects = 0;
    await outage(1000);
    await sleep(1500);
    isRunning = false;
    await Promise.all(callers);
    return {
      endedWell: failures <= 20 && count.connects <= 60,
      saw: `${failures} failures, ${count.connects} connects`,
    };
  },

  async 'client never released'({ open }) {
    const pool = open({ max: 1 });
    let warnings = 0;
    process.on('warning', () => warnings++);
    await pool.connect().then(pidOf);
    setInterval(() => globalThis.gc!(), 200);
    const { endedWell, saw } = served(await outcomeOf(pidOf(pool)));
    return {
      endedWell: endedWell && warnings > 0,
      saw: `${saw}, ${warnings > 0 ? 'reported' : 'unreported'}`,
    };
  },

  async 'LISTEN client never released'({ open, admin }) {
    const pool = open({ max: 1 });
    const heard = new Promise((resolve) => {
      void pool.connect().then((client) => client.on('notification', resolve).query('listen news'));
    });
    setInterval(() => globalThis.gc!(), 200);
    await outcomeOf(pidOf(pool));
    await admin('notify news');
    return served(await outcomeOf(heard), 'notification');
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

  async 'SQL error in pool.query'({ open }) {
    const { count, Client } = countingClient();
    const pool = open({ Client });
    for (let query = 0; query < 10; query++) await pool.query('select 1/0').catch(() => {});
    return { endedWell: count.connects === 1, saw: `10 errors use ${count.connects} connection(s)` };
  },

  async 'callback had to wait'({ open }) {
    const pool = open({ max: 1 });
    const context = new AsyncLocalStorage<string>();
    const client = await pool.connect();
    const seen = new Promise((resolve) =>
      context.run('its own', () => pool.connect(() => resolve(context.getStore()))),
    );
    context.run("the releaser's", () => client.release());
    return { endedWell: (await seen) === 'its own', saw: `runs in ${(await seen) ?? 'no'} context` };
  },

  async 'end() with a caller waiting'({ open }) {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    const waiting = outcomeOf(pidOf(pool));
    void pool.end();
    client.release();
    return served(await waiting, 'caller');
  },
};
