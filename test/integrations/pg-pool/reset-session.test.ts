import pg from 'pg';
import { describe, expect, it, vi } from 'vitest';
import { ConfigError } from '../../../src/index.js';
import { collectGarbage, open, pidOf, until, useServer, valueOf } from './setup.js';

useServer('create role tenant');

const tenancy = "set app.tenant = 'a'; set search_path = 'mine'; reset lock_timeout; set role tenant";
const traces = `select coalesce(current_setting('app.tenant', true), '') as tenant, current_user as role,
  current_setting('search_path') as path, current_setting('lock_timeout') as lock,
  current_setting('work_mem') as memory, 1::int8 as one`;
const asSetUp = { tenant: '', role: 'postgres', path: 'shop', lock: '7s', memory: '5MB', one: 1 };

function openSetUp(leasehold?) {
  const onConnect = (client) => client.query("set search_path = 'shop'");
  return open({ max: 1, onConnect, leasehold }).on('connect', async (client) => {
    client.setTypeParser(pg.types.builtins.INT8, Number);
    await client.query("set work_mem = '5MB'");
    await client.query("set lock_timeout = '7s'");
  });
}

describe.each([true, 'auto'])('leasehold: { resetSession: %s }', (resetSession) => {
  it('wipes what a borrower set, and keeps what onConnect and connect listeners set up', async () => {
    const pool = openSetUp({ resetSession });
    const pid = await pidOf(pool);
    const client = await pool.connect();
    client.setTypeParser(pg.types.builtins.INT8, () => 'mine');
    await client.query(tenancy);
    client.release();
    expect((await pool.query(traces)).rows).toEqual([asSetUp]);
    await pool.query(tenancy);
    expect((await pool.query(traces)).rows).toEqual([asSetUp]);
    expect(await pidOf(pool)).toBe(pid);
  });

  it('keeps what the set-up last stored on the client', async () => {
    let setUps = 0;
    const pool = open({ max: 1, leasehold: { resetSession } }).on('connect', (client) => {
      client.setUps = ++setUps;
      if (setUps > 1) client.on('custom', () => {});
    });
    const pid = await pidOf(pool);
    await pool.query(tenancy);
    const client = await pool.connect();
    expect([setUps > 1, client.setUps, await pidOf(client)]).toEqual([true, setUps, pid]);
    client.release();
  });

  it("does not pile up a connect listener's own listeners and patches", async () => {
    const [heard, sent] = [vi.fn(), vi.fn()];
    const pool = open({ max: 1, leasehold: { resetSession } }).on('connect', (client) => {
      client.on('notice', ({ message }) => heard(message));
      const query = client.query.bind(client);
      client.query = (...args) => (sent(args[0]), query(...args));
    });
    for (let round = 0; round < 12; round++) await pool.query(tenancy);
    const text = "do $$ begin raise notice 'hello'; end $$";
    await pool.query(text);
    expect(heard.mock.calls).toEqual([['hello']]);
    expect(sent.mock.calls.filter(([each]) => each === text)).toHaveLength(1);
  });
});

it("leasehold: { resetSession: 'auto' } does not set a client up again after plain queries", async () => {
  const onConnect = vi.fn();
  const pool = openSetUp({ resetSession: 'auto' }).on('connect', onConnect);
  for (const value of [1, 2, 3]) expect(await valueOf(pool, 'select $1::int', [value])).toBe(value);
  expect(onConnect).toHaveBeenCalledOnce();
});

it('a bad resetSession is refused', () => {
  expect(() => open({ leasehold: { resetSession: 'always' } })).toThrow(ConfigError);
});

describe('without resetSession', () => {
  it('a session outlives its borrower, as in pg.Pool', async () => {
    const pool = openSetUp();
    await pool.query(tenancy);
    expect((await pool.query(traces)).rows).toMatchObject([{ tenant: 'a', role: 'tenant' }]);
  });

  it('a forgotten client is replaced by one that is set up', async () => {
    const pool = openSetUp();
    const events = [];
    pool.on('connect', () => events.push('connect')).on('remove', () => events.push('remove'));
    pool.leasehold.on('leak', () => {});
    await pool.connect().then(async (client) => void (await client.query(tenancy)));
    const waiter = pool.query(traces);
    await until(async () => {
      await collectGarbage();
      await pool.leasehold.reap();
      expect(pool.waitingCount).toBe(0);
    });
    expect((await waiter).rows).toEqual([asSetUp]);
    expect(events).toEqual(['connect', 'remove', 'connect']);
  });
});

it('a forgotten client is closed if any one hook has set it up, unless wipes were asked for', async () => {
  const pools = [
    open({ max: 1, onConnect() {} }),
    open({ max: 1, verify: (_, done) => done() }),
    open({ max: 1 }).on('connect', () => {}),
    open({ max: 1, onConnect() {}, leasehold: { resetSession: true } }),
    open({ max: 1 }),
  ];
  for (const pool of pools) pool.leasehold.on('leak', () => {});
  const pids = await Promise.all(pools.map((pool) => pool.connect().then(pidOf)));
  let areKept;
  void Promise.all(pools.map(async (pool, n) => (await pidOf(pool)) === pids[n])).then(
    (all) => (areKept = all),
  );
  await until(async () => {
    await collectGarbage();
    await Promise.all(pools.map((pool) => pool.leasehold.reap()));
    expect(areKept).toBeDefined();
  });
  expect(areKept).toEqual([false, false, false, true, true]);
});

it('a client that was set up is kept after an ordinary rollback', async () => {
  const pool = openSetUp();
  const pid = await pidOf(pool);
  await expect(pool.query('begin')).rejects.toThrow('rolled back');
  expect(await pidOf(pool)).toBe(pid);
});
