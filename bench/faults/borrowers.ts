import { AsyncLocalStorage } from 'node:async_hooks';
import { outcomeOf, pidOf, served, valueOf, type Fault, type Stage } from './stage.js';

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

/** What borrowers get wrong. */
export const borrowerFaults: Record<string, Fault> = {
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

  async 'SQL error in pool.query'({ open, sockets }) {
    const pool = open();
    for (let query = 0; query < 10; query++) await pool.query('select 1/0').catch(() => {});
    return { endedWell: sockets.opened === 1, saw: `10 errors use ${sockets.opened} connection(s)` };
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
