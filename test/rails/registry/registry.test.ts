import { inspect } from 'node:util';
import { describe, expect, test } from 'vitest';
import {
  ConfigError,
  ConnectionNotEstablishedError,
  createOwner,
  createRegistry,
  ExclusiveConnectionTimeoutError,
  PoolClosedError,
  runAsOwner,
} from '../../../src/index.js';
import { advance, fakeServer, fill, onVirtualTime, sleep, watch } from '../../support/fake-server.js';

const setUp = onVirtualTime();

function registryOf(...configs) {
  const registry = createRegistry();
  const made = configs.map((config) => setUp(config, { requiresReloading: ({ id }) => id === 1 }));
  for (const { pool } of made) registry.establish(pool);
  return { registry, pools: made.map(({ pool }) => pool), servers: made.map(({ server }) => server) };
}

describe('establish and get', () => {
  test('a config becomes a pool that has opened nothing', async () => {
    await using registry = createRegistry();
    const server = fakeServer();
    const pool = registry.establish({ adapter: server.adapter, size: 3 });
    expect(registry.get()).toBe(pool);
    expect(pool.size).toBe(3);
    expect(server.calls.connect).toBe(0);
  });

  test('there is one pool for each name, role and shard', () => {
    const keys = [{}, { name: 'animals' }, { role: 'reading' }, { shard: 'eu' }];
    const { registry, pools } = registryOf(...keys);
    keys.forEach((key, index) => expect(registry.get(key)).toBe(pools[index]));
    expect(registry.pools().map((pool) => pools.indexOf(pool))).toEqual([0, 1, 2, 3]);
  });

  test('labels that look like parts of another key do not collide', () => {
    const { registry } = registryOf(
      { name: 'a" (role "b', role: 'c' },
      { name: 'a', role: 'b" (role "c' },
      { name: '__proto__' },
    );
    expect(registry.pools()).toHaveLength(3);
  });

  test('a missing pool is an error that lists the others, and never a fallback', () => {
    const { registry } = registryOf({});
    const get = () => registry.get({ role: 'reading' });
    expect(get).toThrow(ConnectionNotEstablishedError);
    expect(get).toThrow(/no pool "primary" \(role "reading".*establish.*It has "primary" \(role "writing"/);
    expect(() => createRegistry().get()).toThrow(/It is empty/);
  });

  test('the list in that error is short however many pools there are', () => {
    const { registry } = registryOf(...Array.from({ length: 25 }, (_, index) => ({ shard: `s${index}` })));
    expect(() => registry.get()).toThrow(/"s9"\) and 15 more\.$/);
  });

  test('a replaced pool lets its borrower finish, and then closes', async () => {
    const { registry, pools, servers } = registryOf({});
    const lease = await pools[0].checkout();
    const next = registry.establish(setUp().pool);
    expect(registry.get()).toBe(next);
    expect(registry.pools()).toHaveLength(1);
    await expect(pools[0].checkout()).rejects.toThrow(PoolClosedError);
    await expect(lease.connection.query('still mine')).resolves.toBe('1:still mine');
    lease.release();
    await advance();
    expect(servers[0].open).toEqual([]);
  });

  test('establishing the same pool again leaves it open', async () => {
    const { registry, pools } = registryOf({});
    registry.establish(pools[0]);
    await expect(registry.get().withConnection(() => 'open')).resolves.toBe('open');
  });

  test('a bad config or a closed pool replaces nothing', async () => {
    const { registry, pools } = registryOf({});
    const closed = setUp().pool;
    await closed.close();
    expect(() => registry.establish({ adapter: fakeServer().adapter, max: 3 })).toThrow(/use size/);
    expect(() => registry.establish(undefined)).toThrow(ConfigError);
    expect(() => registry.establish(closed)).toThrow(PoolClosedError);
    expect(registry.get()).toBe(pools[0]);
    await expect(pools[0].withConnection(() => 'open')).resolves.toBe('open');
  });

  test('a bad key names the fix', () => {
    const { registry } = registryOf({});
    expect(() => registry.get('primary')).toThrow(/must be \{ name, role, shard \}/);
    expect(() => registry.get({ database: 'x' })).toThrow(/the options are name, role, shard/);
    expect(() => registry.get({ shard: null })).toThrow(/shard must be a string/);
  });

  test("a logged registry shows nothing of its pools' adapters", () => {
    const registry = createRegistry();
    registry.establish(setUp({}, { password: 'hunter2' }).pool);
    expect(inspect(registry, { depth: null, showHidden: true })).not.toContain('hunter2');
  });
});

describe('remove', () => {
  test('takes the pool out at once, and resolves when it is closed', async () => {
    const { registry, pools, servers } = registryOf({}, { name: 'animals' });
    const lease = await pools[1].checkout();
    const removing = watch(registry.remove({ name: 'animals' }));
    expect(() => registry.get({ name: 'animals' })).toThrow(ConnectionNotEstablishedError);
    await advance(100);
    expect(removing.state).toBe('pending');
    lease.release();
    await advance();
    expect(removing.value).toBe(true);
    expect(servers[1].open).toEqual([]);
    await expect(registry.remove({ name: 'animals' })).resolves.toBe(false);
  });

  test('given a pool, removes that pool and never another of the same key', async () => {
    const { registry, pools } = registryOf({});
    await expect(registry.remove(setUp().pool)).resolves.toBe(false);
    await expect(registry.remove(pools[0])).resolves.toBe(true);
    expect(registry.pools()).toEqual([]);
  });
});

describe('connectedTo', () => {
  const ALL = [{}, { role: 'reading' }, { shard: 'eu' }, { role: 'reading', shard: 'eu' }];
  const where = ({ role, shard }) => `${role} ${shard}`;

  test('sets the defaults of get across awaits, apart from concurrent work', async () => {
    const { registry } = registryOf(...ALL);
    const look = () => sleep(10).then(() => where(registry.get()));
    const seen = Promise.all([...ALL.map((key) => registry.connectedTo(key, look)), look()]);
    await advance(10);
    expect(await seen).toEqual([
      'writing default',
      'reading default',
      'writing eu',
      'reading eu',
      'writing default',
    ]);
  });

  test('a nested call keeps what it leaves out, and an explicit key wins', () => {
    const { registry } = registryOf(...ALL);
    registry.connectedTo({ shard: 'eu' }, () => {
      registry.connectedTo({ role: 'reading', shard: undefined }, () => {
        expect(where(registry.get())).toBe('reading eu');
        expect(where(registry.get({ role: 'writing' }))).toBe('writing eu');
      });
      expect(where(registry.get())).toBe('writing eu');
    });
  });

  test('ends with a throw, reaches a new owner, and leaves other registries alone', async () => {
    const [one, other] = [registryOf(...ALL).registry, registryOf(...ALL).registry];
    const look = () => [where(one.get()), where(other.get())];
    expect(() => one.connectedTo({ role: 'reading' }, () => JSON.parse('{'))).toThrow(SyntaxError);
    expect(look()).toEqual(['writing default', 'writing default']);
    const seen = one.connectedTo({ role: 'reading' }, () =>
      other.connectedTo({ shard: 'eu' }, () => runAsOwner(look)),
    );
    expect(await seen).toEqual(['reading default', 'writing eu']);
  });

  test('bad arguments name the fix', () => {
    const registry = createRegistry();
    expect(() => registry.connectedTo({ name: 'animals' }, () => {})).toThrow(/give it to get\(\)/);
    expect(() => registry.connectedTo({ role: 'reading' })).toThrow(/must be a function/);
  });
});

describe('over all pools', () => {
  test("releaseConnections gives back this owner's sticky connections, and no other owner's", async () => {
    const { registry, pools } = registryOf({}, { role: 'reading' });
    const other = createOwner();
    await other.run(() => pools[0].connection());
    await runAsOwner(async () => {
      expect(registry.hasActiveConnections()).toBe(false);
      await Promise.all(pools.map((pool) => pool.connection()));
      expect(registry.hasActiveConnections()).toBe(true);
      expect(registry.releaseConnections()).toBe(true);
      expect(registry.hasActiveConnections()).toBe(false);
      expect(registry.releaseConnections()).toBe(false);
    });
    expect(pools.map((pool) => pool.stat().busy)).toEqual([1, 0]);
    expect(registry.releaseConnections(other)).toBe(true);
    expect(pools[0].stat().busy).toBe(0);
  });

  test('releaseConnections reaches a pool that has been replaced', async () => {
    const { registry, pools, servers } = registryOf({});
    const owner = createOwner();
    await owner.run(() => pools[0].connection());
    registry.establish(setUp().pool);
    expect(owner.run(() => registry.releaseConnections())).toBe(true);
    await advance();
    expect(servers[0].open).toEqual([]);
  });

  test.each([
    ['flushAll', []],
    ['disconnect', []],
    ['clearReloadableConnections', [2]],
  ])('%s reaches every pool, and leaves it usable', async (method, left) => {
    const { registry, pools, servers } = registryOf({}, { shard: 'eu' });
    for (const pool of pools) await fill(pool, 2);
    await registry[method]();
    expect(servers.map((server) => server.open)).toEqual([left, left]);
    await expect(registry.get().withConnection(() => 'open')).resolves.toBe('open');
  });

  test('a pool that cannot be collected holds up no other, and force takes it', async () => {
    const { registry, pools, servers } = registryOf({}, { shard: 'eu' });
    await pools[0].checkout();
    await fill(pools[1], 1);
    const gentle = watch(registry.disconnect());
    await advance();
    expect(servers[1].open).toEqual([]);
    await advance(10_100);
    expect(gentle.error).toBeInstanceOf(ExclusiveConnectionTimeoutError);
    const forced = watch(registry.disconnect({ force: true }));
    await advance(10_100);
    expect(forced.state).toBe('resolved');
    expect(servers[0].open).toEqual([]);
  });

  test('close closes every pool, and waits for one that was replaced', async () => {
    const { registry, pools, servers } = registryOf({}, { shard: 'eu' });
    const lease = await pools[0].checkout();
    await fill(pools[1], 1);
    registry.establish(setUp().pool);
    const closing = watch(registry.close());
    await advance(100);
    expect([closing.state, servers[1].open]).toEqual(['pending', []]);
    lease.release();
    await advance();
    expect([closing.state, servers[0].open]).toEqual(['resolved', []]);
    await expect(registry.get().checkout()).rejects.toThrow(PoolClosedError);
  });

  test('bad options are refused even with no pool', async () => {
    await expect(createRegistry().close({ timeout: 5 })).rejects.toThrow(/use timeoutMs/);
    await expect(createRegistry().disconnect({ force: 1 })).rejects.toThrow(ConfigError);
  });
});
