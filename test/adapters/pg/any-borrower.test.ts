import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { beforeAll, describe, expect, it, vi } from 'vitest';
import { createPool, runAsOwner } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { careless, changing, echo, plain, SCHEMA, sessionState } from './borrower-actions.js';
import { poolOn, proxied, server, useServer, valueOf } from './setup.js';

useServer(SCHEMA);

const ignore = () => {};
const attempt = async (action) => action();
const onConnect = (db) => db.query('set search_path = public, shop');
let fresh;

beforeAll(async () => {
  const pool = createPool({ adapter: pgAdapter(server.url), onConnect });
  fresh = await pool.withConnection(sessionState).finally(() => pool.close());
});

describe("resetSession: 'auto'", () => {
  const auto = (url = server.url) => pgAdapter(url, { resetSession: 'auto' });
  const run = (pool, action) => pool.withConnection(action).catch(ignore);

  it('does not wipe after what cannot change the session', async () => {
    const setUp = vi.fn(onConnect);
    const pool = poolOn(auto(), { onConnect: setUp });
    for (const [name, action] of Object.entries(plain)) {
      await run(pool, action);
      await run(pool, ignore);
      expect(setUp, name).toHaveBeenCalledOnce();
    }
    expect(await pool.withConnection(sessionState)).toEqual(fresh);
  });

  it('sends nothing at the checkin of a plain lease, also after a wipe', async () => {
    const { proxy, url } = await proxied();
    const pool = poolOn(auto(url), { onConnect, verifyAfterMs: Infinity });
    await run(pool, changing['set role tenant']);
    const sent = await pool.withConnection(async (db) => (await db.query(echo('a')), proxy.bytesSent()));
    await run(pool, ignore);
    expect(proxy.bytesSent()).toBe(sent);
  });

  it('wipes after each thing that does change it', async () => {
    const pool = poolOn(auto(), { onConnect });
    for (const [name, action] of Object.entries(changing)) {
      await run(pool, action);
      expect(await pool.withConnection(sessionState), name).toEqual(fresh);
      // Looking causes a wipe too, so the proof that the action left something is another lease.
      const left = await pool.withConnection((db) =>
        attempt(() => action(db))
          .catch(ignore)
          .then(() => sessionState(db)),
      );
      expect(left, name).not.toEqual(fresh);
    }
  });

  it('wipes after a named query that onConnect has prepared, and whose text is not sent again', async () => {
    const setTenant = (value) => ({
      name: 'set',
      text: "select set_config('app.tenant', $1, false)",
      values: [value],
    });
    const pool = poolOn(auto(), { onConnect: (db) => db.query(setTenant('nobody')) });
    await pool.withConnection((db) => db.query(setTenant('a')));
    expect(await pool.withConnection((db) => valueOf(db, 'show app.tenant'))).toBe('nobody');
  });

  it("wipes the rows left in onConnect's temporary table", async () => {
    const pool = poolOn(auto(), { onConnect: (db) => db.query('create temp table basket (n int)') });
    await pool.withConnection((db) => db.query('insert into basket values (1)'));
    expect(await pool.withConnection((db) => valueOf(db, 'select count(*)::int from basket'))).toBe(0);
  });
});

describe('whatever one borrower does, and however it leaves,', () => {
  const actions = { ...plain, ...changing, ...careless };
  const failure = new Error('on purpose');
  const exits = {
    returns: (pool, work) => pool.withConnection(work),
    commits: (pool, work) => pool.transaction(work),
    'rolls back': (pool, work) => pool.transaction((db) => work(db).then(() => Promise.reject(failure))),
    'releases in a callback': async (pool, work) => {
      const lease = await pool.checkout();
      await work(lease.connection);
      lease.connection.query('select 1/0', () => lease[Symbol.dispose]());
      setTimeout(() => lease[Symbol.dispose](), 50);
    },
    'writes behind the back of pg': (pool, work) =>
      pool.withConnection((db) => work(db).then(() => db.connection.query('set role tenant'))),
    'is robbed': (pool, work) => runAsOwner(async () => work((await pool.checkout()).connection)),
  };
  const namesOf = (group) => fc.constantFrom(...Object.keys(group));
  const step = fc.record({
    action: fc.oneof(...[plain, changing, careless].map(namesOf)),
    isAwaited: fc.boolean(),
  });
  const story = fc.record({ steps: fc.array(step, { minLength: 1, maxLength: 5 }), exit: namesOf(exits) });

  async function check(resetSession, pipeline, { steps, exit }) {
    const adapter = pgAdapter({ ...server.options, pipeline }, { resetSession });
    const pool = createPool({
      adapter,
      onConnect,
      size: 1,
      checkoutTimeoutMs: 20_000,
      pingTimeoutMs: 30_000,
    });
    const leftovers = [];
    const work = async (db) => {
      for (const { action, isAwaited } of steps) {
        const done = attempt(() => actions[action](db, (each) => leftovers.push(each))).catch(ignore);
        // Behind an open cursor it would never be done.
        if (isAwaited) await Promise.race([done, sleep(60)]);
      }
    };
    try {
      const first = exits[exit](pool.on('leak', ignore), work).catch(ignore);
      await sleep(0);
      await pool.withConnection(async (db) => {
        const answers = Promise.all([valueOf(db, "select 'a'"), valueOf(db, echo('b'))]);
        for (const leftover of leftovers) attempt(leftover).catch(ignore);
        expect(await answers).toEqual(['a', 'b']);
        expect(await valueOf(db, 'select (now() = statement_timestamp())::text')).toBe('true');
        if (resetSession || exit === 'is robbed') expect(await sessionState(db)).toEqual(fresh);
      });
      await first;
    } finally {
      await pool.close({ timeoutMs: 100 });
    }
  }

  it('the next gets its own answers, and with resetSession a fresh session', async () => {
    const isDeep = import.meta.env.MODE === 'deep';
    // Most of a run is spent waiting, so several go side by side.
    const lanes = [false, true, 'auto', 'auto'].flatMap((mode) =>
      [false, false, false, true].map((pipeline) => [mode, pipeline]),
    );
    await Promise.all(
      lanes.map(([resetSession, pipeline], lane) =>
        fc.assert(
          fc.asyncProperty(fc.constant({ resetSession, pipeline }), story, (_, told) =>
            check(resetSession, pipeline, told),
          ),
          isDeep ? { numRuns: 150, endOnFailure: true } : { numRuns: 6, seed: lane },
        ),
      ),
    );
  }, 600_000);
});
