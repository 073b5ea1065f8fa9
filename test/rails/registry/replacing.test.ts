import { describe, expect, test } from 'vitest';
import {
  ConfigError,
  ConnectionNotEstablishedError,
  createRegistry,
  LeaseEndedError,
  runAsOwner,
} from '../../../src/index.js';
import {
  advance,
  deferred,
  fakeServer,
  never,
  onVirtualTime,
  sleep,
  watch,
} from '../../support/fake-server.js';

const setUp = onVirtualTime();
const READING = { role: 'reading' };

function established(config = {}) {
  const registry = createRegistry();
  const { pool, server } = setUp(config);
  return { registry, pool: registry.establish(pool), server };
}

describe('establish inside connectedTo', () => {
  test('takes the role and shard in force, unless the config names its own', async () => {
    const { registry, pool } = established();
    const { adapter } = fakeServer();
    const made = registry.connectedTo({ role: 'reading', shard: 'eu', preventWrites: false }, () =>
      [{}, { role: 'writing' }, { name: 'logs', shard: undefined }].map((key) =>
        registry.establish({ adapter, ...key }),
      ),
    );
    const keys = made.map(({ name, role, shard }) => ({ name, role, shard }));
    expect(keys.map((key) => Object.values(key).join(' '))).toEqual([
      'primary reading eu',
      'primary writing eu',
      'logs reading eu',
    ]);
    keys.forEach((key, index) => expect(registry.get(key)).toBe(made[index]));
    expect(registry.get()).toBe(pool);
    await registry.close();
  });

  test('does the same for a pool whose labels are the defaults', () => {
    const { registry, pool } = established();
    const [plain, labelled] = [setUp().pool, setUp({ role: 'analytics' }).pool];
    registry.connectedTo(READING, () => [plain, labelled].map((each) => registry.establish(each)));
    expect(registry.get()).toBe(pool);
    expect(registry.get(READING)).toBe(plain);
    expect(registry.get({ role: 'analytics' })).toBe(labelled);
  });
});

describe('one pool under two keys', () => {
  test('is listed once, and stays open until it has lost both', async () => {
    const { registry, pool } = established();
    registry.establish(pool, READING);
    expect([registry.get(READING) === pool, registry.pools().length]).toEqual([true, 1]);
    registry.establish(setUp().pool);
    await advance(60_000);
    await expect(registry.get(READING).withConnection(() => 'open')).resolves.toBe('open');
    await expect(registry.remove(READING)).resolves.toBe(true);
    await expect(pool.checkout()).rejects.toThrow(/is closed/);
  });

  test('loses one by remove(key), and both by remove(pool)', async () => {
    const { registry, pool } = established();
    for (const role of ['reading', 'analytics']) registry.establish(pool, { role });
    await expect(registry.remove()).resolves.toBe(true);
    await expect(pool.withConnection(() => 'open')).resolves.toBe('open');
    await expect(registry.remove(pool)).resolves.toBe(true);
    expect(registry.pools()).toEqual([]);
  });

  test('keeps a replaced key only for the blocks that had begun', async () => {
    const { registry, pool } = established();
    registry.establish(pool, READING);
    const next = setUp().pool;
    const earlier = pool.transaction(() => sleep(10).then(() => registry.get()));
    registry.establish(next);
    const later = pool.transaction(() => registry.get());
    await advance(10);
    expect([(await earlier) === pool, (await later) === next]).toEqual([true, true]);
  });

  test('a bad key changes nothing', () => {
    const { registry, pool } = established();
    expect(() => registry.establish(setUp().pool, 'reading')).toThrow(/must be \{ name, role, shard \}/);
    expect(() => registry.establish(setUp().pool, { rol: 'reading' })).toThrow(ConfigError);
    expect(registry.get()).toBe(pool);
  });
});

describe('a replaced pool', () => {
  test("is still the key's for its blocks, and for nobody else", async () => {
    const { registry, pool } = established();
    const next = setUp().pool;
    const afterwards = deferred();
    const seen = await pool.withConnection(async () => {
      registry.establish(next);
      const late = afterwards.promise.then(() => registry.get());
      return { inside: registry.get(), ownJob: await runAsOwner(() => registry.get()), late };
    });
    afterwards.resolve();
    expect([seen.inside, seen.ownJob, await seen.late, registry.get()].map((each) => each === pool)).toEqual([
      true,
      false,
      false,
      false,
    ]);
  });

  test('waits for a transaction however long it takes, and then takes a forgotten lease', async () => {
    const { registry, pool, server } = established();
    const forgotten = await pool.checkout();
    const slow = watch(
      pool.transaction(() => sleep(600_000).then(() => registry.get().proxy().query('last'))),
    );
    await advance();
    registry.establish(setUp().pool);
    await advance(600_000);
    expect([slow.value, server.opened[1].log]).toEqual(['2:last', ['begin', 'last', 'commit']]);
    await advance(10_100);
    expect(server.open).toEqual([]);
    expect(() => forgotten.connection).toThrow(LeaseEndedError);
  });

  test.each([
    [{ timeoutMs: 50 }, 50],
    [undefined, 10_000],
  ])('is cut off by close(%o) after %i ms', async (options, ms) => {
    const { registry, pool, server } = established();
    const stuck = watch(pool.transaction(() => sleep(1e6)));
    await advance();
    registry.establish(setUp().pool);
    const closing = watch(registry.close(options));
    await advance(ms - 1);
    expect([closing.state, server.open]).toEqual(['pending', [1]]);
    await advance(2);
    expect([closing.state, server.open]).toEqual(['resolved', []]);
    await advance(1e6);
    expect(stuck.error).toBeInstanceOf(LeaseEndedError);
  });

  test('and a removed one too is kept for its transaction', async () => {
    const { registry, pool } = established();
    const seen = await pool.transaction(() => (void registry.remove(), registry.get()));
    expect(seen).toBe(pool);
    expect(() => registry.get()).toThrow(ConnectionNotEstablishedError);
  });
});

test.each([
  [{ timeoutMs: 50 }, 150],
  [{ timeoutMs: 59_950 }, 60_000],
  [undefined, 60_000],
])('a second pool.close(%o) brings the deadline forward, and never back', async (options, dueMs) => {
  const { pool } = setUp();
  void pool.withConnection(never);
  await advance();
  const closing = watch(pool.close({ timeoutMs: 60_000 }));
  await advance(100);
  void pool.close(options);
  await advance(dueMs - 101);
  expect(closing.state).toBe('pending');
  await advance(2);
  expect(closing.state).toBe('resolved');
});
