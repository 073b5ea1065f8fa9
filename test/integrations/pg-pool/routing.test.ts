import { once } from 'node:events';
import { inspect } from 'node:util';
import pg from 'pg';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import {
  ConnectionNotEstablishedError,
  createRegistry,
  PoolClosedError,
  ReadOnlyError,
} from '../../../src/index.js';
import { createPool as createMysqlPool } from '../../../src/integrations/mysql2-pool/index.js';
import { pgAdapter, routingPool } from '../../../src/integrations/pg-pool/index.js';
import { calledBack, counts, kill, open, pidOf, server, times, useServer, valueOf } from './setup.js';

// Each pool has its own application_name, and a note says which pool wrote it.
useServer("create table notes (n int, pool text default current_setting('application_name'))");
beforeEach(() => server.query('truncate notes'));

const FAILURE = new Error('changed its mind');
const fail = () => Promise.reject(FAILURE);
const named = (name, options?) => open({ application_name: name, ...options });
const nameOf = (db) => valueOf(db, 'show application_name');
const insert = (db, n) => db.query('insert into notes values ($1)', [n]);
const stored = async () =>
  (await server.query('select * from notes order by n')).map(({ n, pool }) => `${pool}${n}`);

/** Shards a, which is the default, and b. */
function setUp(options?) {
  const registry = createRegistry(options);
  onTestFinished(() => registry.close({ timeoutMs: 100 }));
  const [a, b] = [registry.establish(named('a')), registry.establish(named('b'), { shard: 'b' })];
  const on = (shard, work) => registry.connectedTo({ shard }, work);
  return { registry, a, b, on, pool: routingPool(registry) };
}

describe('a registry', () => {
  it('takes a drop-in, gives it back, and gets and removes the pool underneath', async () => {
    const { registry, a, b } = setUp();
    expect([a instanceof pg.Pool, registry.get() === a.leasehold]).toEqual([true, true]);
    expect(await registry.remove(b)).toBe(true);
    expect(registry.pools()).toEqual([a.leasehold]);
    await expect(b.query('select 1')).rejects.toThrow(PoolClosedError);
    await b.end();
  });

  it("goes by a drop-in's own labels, and else calls it by its first key", async () => {
    const { registry, b } = setUp();
    const replica = registry.establish(named('r', { leasehold: { role: 'reading' } }));
    expect(registry.get({ role: 'reading' })).toBe(replica.leasehold);
    registry.establish(b, { role: 'backup' });
    expect(registry.get({ role: 'backup' })).toMatchObject({ role: 'writing', shard: 'b' });
    await b.leasehold.close();
    await expect(b.query('select 1')).rejects.toThrow('shard "b"');
  });
});

describe('a routing pool', () => {
  it('is a pg.Pool whose every borrow goes where connectedTo says', async () => {
    const { pool, on, a, b } = setUp();
    const ways = [
      () => nameOf(pool),
      () =>
        calledBack((done) => pool.query('show application_name', done)).then(
          ([, { rows }]) => rows[0].application_name,
        ),
      () => pool.connect().then((client) => nameOf(client).finally(client.release)),
      () =>
        calledBack((done) => pool.connect(done)).then(([, client, release]) =>
          nameOf(client).finally(release),
        ),
      () => pool.transaction(() => nameOf(pool)),
    ];
    for (const way of ways) expect(await Promise.all([way(), on('b', way)])).toEqual(['a', 'b']);
    expect([pool instanceof pg.Pool, counts(pool)]).toEqual([true, { total: 2, idle: 2, waiting: 0 }]);
    expect([pool.leasehold === a.leasehold, on('b', () => pool.options) === b.options]).toEqual([true, true]);
  });

  it('fails as its caller expects where there is no pool, and finds one that is added', async () => {
    const { pool, on, registry } = setUp();
    const missing = expect.any(ConnectionNotEstablishedError);
    await on('c', async () => {
      for (const call of [() => nameOf(pool), () => pool.connect(), () => pool.transaction(fail)])
        await expect(call()).rejects.toEqual(missing);
      expect(await calledBack((done) => pool.query('select $1', [1], done))).toEqual([missing]);
      expect(await calledBack((done) => pool.connect(done))).toEqual([
        missing,
        undefined,
        expect.any(Function),
      ]);
      expect(pool.options.max).toBe(10);
      registry.establish({ adapter: pgAdapter({ ...server.options, application_name: 'c' }) });
      await pool.transaction(() => insert(pool, 1));
    });
    expect(await stored()).toEqual(['c1']);
  });

  it('stands for one name, and refuses what it cannot lend from', async () => {
    const { registry } = setUp();
    registry.establish(named('events'), { name: 'events' });
    registry.establish({ adapter: { connect: () => ({}), disconnect() {} }, name: 'cache' });
    expect(await nameOf(routingPool(registry, { name: 'events' }))).toBe('events');
    await expect(nameOf(routingPool(registry, { name: 'cache' }))).rejects.toThrow("another driver's");
    expect(() => registry.establish(routingPool(registry))).toThrow('A routing pool only leads');
    expect(() => routingPool(named('x'))).toThrow('a registry from createRegistry');
    expect(() => routingPool(registry, { role: 'reading' })).toThrow('give it to connectedTo');
  });

  it('says what is wrong with its arguments, or with the pool that it finds', async () => {
    const { registry } = setUp();
    expect(() => routingPool({})).toThrow(/^The first argument of routingPool must be/);
    expect(() => routingPool(registry, { shard: 'b' })).toThrow(/routingPool.*give it to connectedTo\(\)/);
    registry.establish({ adapter: { connect: () => ({}), disconnect() {} }, name: 'cache' });
    await expect(nameOf(routingPool(registry, { name: 'cache' }))).rejects.toThrow(
      'Pool "cache" is another driver\'s, so the routingPool of leasehold/pg cannot lend from it. Give each database a name of its own in the registry, and pass { name } to routingPool.',
    );
  });

  it("lends from another copy's drop-in, but not from its plain pool", async () => {
    vi.resetModules();
    const { createPool } = await import('../../../src/index.js');
    const copy = await import('../../../src/integrations/pg-pool/index.js');
    const { registry, pool, on } = setUp();
    registry.establish(new copy.Pool({ ...server.options, application_name: 'c' }), { shard: 'c' });
    registry.establish(createPool({ adapter: copy.pgAdapter(server.url) }), { shard: 'd' });
    expect(await on('c', () => nameOf(pool))).toBe('c');
    await expect(on('d', () => pool.query('select'))).rejects.toThrow(
      'is from another copy of leasehold, so routingPool cannot lend from it. Give establish() a pool of leasehold/pg instead.',
    );
  });

  it('shows a plain pool by one face, whose events it passes on once', async () => {
    const { registry, pool, on } = setUp();
    registry.establish({ adapter: pgAdapter(server.url) }, { shard: 'c' });
    const acquired = vi.fn();
    pool.on('acquire', acquired);
    await on('c', async () => {
      for (let round = 0; round < 3; round++) await nameOf(pool);
      expect(pool.options).toBe(pool.options);
    });
    expect(acquired).toHaveBeenCalledTimes(3);
  });

  it('refuses only a write that it routes itself, out of a transaction that it would have joined', async () => {
    const { registry, pool, on, a, b } = setUp();
    registry.establish(named('c'), { shard: 'c' });
    const events = registry.establish(named('events'), { name: 'events' });
    await events.transaction(() => insert(pool, 1));
    await a.leasehold.transaction(() => on('b', () => insert(pool, 2)));
    await pool.transaction(() => on('c', () => insert(b, 3)));
    expect(await stored()).toEqual(['a1', 'b2', 'b3']);
  });

  it("follows preventWrites and the registry's cap", async () => {
    const { pool, on, registry } = setUp({ maxConnections: 2 });
    await expect(registry.connectedTo({ preventWrites: true }, () => insert(pool, 1))).rejects.toThrow(
      ReadOnlyError,
    );
    const totals = await times(20, (n) =>
      on(n % 2 ? 'b' : 'default', () => nameOf(pool).then(() => pool.totalCount)),
    );
    expect([Math.max(...totals), await stored()]).toEqual([2, []]);
  });

  it('in a transaction reads elsewhere, but writes there only in a transaction of its own, or a hook', async () => {
    const { pool, on, b } = setUp();
    await pool.transaction(async () => {
      await insert(pool, 1);
      await insert(b, 2);
      await on('b', async () => {
        expect(await nameOf(pool)).toBe('b');
        await expect(insert(pool, 3)).rejects.toThrow(/in a transaction on Pool "primary".*afterCommit/);
        await pool.transaction(() => insert(pool, 4));
        pool.leasehold.afterCommit(() => insert(pool, 5));
      });
      expect(await stored()).toEqual(['b2', 'b4']);
    });
    expect(await stored()).toEqual(['a1', 'b2', 'b4', 'b5']);
  });

  it('keeps a transaction on its pool, with its retries, when the key is established again', async () => {
    const { pool, registry } = setUp();
    let attempts = 0;
    const work = async () => {
      await insert(pool, ++attempts);
      if (attempts === 1) registry.establish(named('new'));
      await insert(pool, 10 * attempts);
      if (attempts === 1) await pool.query('do $$ begin raise serialization_failure; end $$');
      pool.leasehold.afterCommit(() => insert(pool, 30));
    };
    await pool.transaction(work, { retries: 1 });
    await insert(pool, 40);
    expect(await stored()).toEqual(['a2', 'a20', 'new30', 'new40']);
  });

  it('has settings that reach each of its pools, and no other', async () => {
    const { pool, on, registry, a } = setUp();
    const other = registry.establish(named('events'), { name: 'events' });
    const tenantOf = (db) => valueOf(db, "select coalesce(current_setting('app.tenant', true), '')");
    const seen = await pool.withSettings({ 'app.tenant': 'outer' }, () => {
      registry.establish(named('c'), { shard: 'c' });
      const inner = a.withSettings({ 'app.tenant': 'inner' }, () => tenantOf(pool));
      return Promise.all([tenantOf(pool), on('c', () => tenantOf(pool)), inner, tenantOf(other)]);
    });
    expect([...seen, await tenantOf(pool)]).toEqual(['outer', 'outer', 'inner', '', '']);
  });

  it('emits the events of its pools, for as long as it is listened to', async () => {
    const { pool, on, b } = setUp();
    const [connected, acquired] = [vi.fn(), vi.fn()];
    const failed = once(pool.on('connect', connected).on('acquire', acquired), 'error');
    const [, pid] = [await pidOf(pool), await on('b', () => pidOf(pool))];
    await kill(pid);
    expect(await failed).toMatchObject([{ code: '57P01' }, {}]);
    await on('b', () => pidOf(pool.off('acquire', acquired)));
    expect([connected.mock.calls.length, acquired.mock.calls.length, b.listenerCount('acquire')]).toEqual([
      3, 2, 0,
    ]);
  });

  it('passes on each kind of event, sums each count, and shows no options when it is logged', async () => {
    const { pool, on, a } = setUp();
    const heard = [];
    for (const event of ['release', 'remove', 'stall']) pool.on(event, () => heard.push(event));
    const clients = [await pool.connect(), await on('b', () => pool.connect())];
    a.emit('stall', {});
    clients[0].release(true);
    clients[1].release();
    await once(pool, 'remove');
    expect([heard, counts(pool), pool.expiredCount]).toEqual([
      ['stall', 'release', 'release', 'remove'],
      { total: 1, idle: 1, waiting: 0 },
      0,
    ]);
    expect(inspect(pool)).not.toContain('options');
  });

  it("neither lends from another driver's drop-in, nor ends it", async () => {
    const { pool, on, registry } = setUp();
    const other = registry.establish(createMysqlPool({ stream: () => expect.unreachable() }), {
      shard: 'mysql',
    });
    await expect(on('mysql', () => pool.query('select 1'))).rejects.toThrow("is another driver's");
    const close = vi.spyOn(other.leasehold, 'close');
    await pool.end();
    expect(close).not.toHaveBeenCalled();
  });

  it('still lends to a transaction that is under way when it is ended', async () => {
    const { pool } = setUp();
    let ended;
    await pool.transaction(async () => {
      ended = pool.end();
      await insert(pool, 1);
    });
    await ended;
    expect(await stored()).toEqual(['a1']);
  });

  it('ends its own pools, once', async () => {
    const { pool, on, registry, a } = setUp();
    const other = registry.establish(named('events'), { name: 'events' });
    await Promise.all([nameOf(pool), on('b', () => nameOf(pool))]);
    await pool.end();
    expect([pool.ended, pool.totalCount]).toEqual([true, 0]);
    await expect(nameOf(pool)).rejects.toThrow('Cannot use a pool after calling end');
    await expect(pool.end()).rejects.toThrow('more than once');
    expect(await nameOf(other)).toBe('events');
    await a.end();
  });
});
