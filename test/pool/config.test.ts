import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import * as leasehold from '../../src/index.js';
import { finiteCount } from '../../src/runtime/checks.js';
import { advance, fill, onVirtualTime } from '../support/fake-server.js';

const { ConfigError, createOwner, createPool, LeaseholdError, runAsOwner } = leasehold;
const setUp = onVirtualTime();

test('the defaults are the documented ones', () => {
  expect(setUp().pool.config).toMatchObject({
    size: 5,
    minSize: 0,
    checkoutTimeoutMs: 5000,
    maxWaiting: Infinity,
    idleTimeoutMs: 300_000,
    keepaliveMs: 600_000,
    maxAgeMs: Infinity,
    maxUses: Infinity,
    jitter: 0.2,
    reapingFrequencyMs: 20_000,
    verifyAfterMs: 1000,
    connectTimeoutMs: 10_000,
    pingTimeoutMs: 1000,
    queryTimeoutMs: Infinity,
    automaticReconnect: true,
    leakWarningMs: Infinity,
    reclaimForgotten: true,
    name: 'primary',
    role: 'writing',
    shard: 'default',
  });
});

test('numeric strings are numbers, and undefined is the default', () => {
  const { pool } = setUp({
    size: ' 12 ',
    checkoutTimeoutMs: '2.5e3',
    minSize: undefined,
    name: 'a',
    role: 'b',
    shard: 'c',
  });
  expect([pool.size, pool.checkoutTimeoutMs, pool.config.minSize]).toEqual([12, 2500, 0]);
  expect([pool.name, pool.role, pool.shard]).toEqual(['a', 'b', 'c']);
});

test('the reaper runs as often as the shortest feature that is on needs', () => {
  expect(setUp({ idleTimeoutMs: 0, maxAgeMs: 700, leakWarningMs: 900 }).pool.config.reapingFrequencyMs).toBe(
    700,
  );
});

test.each([
  [{ size: 0 }, /size must be a whole number from 1/],
  [{ size: 2.5 }, /size must be/],
  [{ size: '' }, /size must be/],
  [{ size: null }, /size must be/],
  [{ checkoutTimeoutMs: '5s' }, /checkoutTimeoutMs must be a number of milliseconds.*"5s"/],
  [{ idleTimeoutMs: -1 }, /idleTimeoutMs must be/],
  [{ maxAgeMs: NaN }, /maxAgeMs must be/],
  [{ jitter: 2 }, /jitter must be a number from 0 to 1/],
  [{ connectTimeoutMs: 0 }, /connectTimeoutMs must be .* above 0/],
  [{ onConnect: 'set x' }, /onConnect must be a function/],
  [{ automaticReconnect: 1 }, /true or false/],
  [{ minSize: 6 }, /minSize \(6\) is more than size \(5\): raise size/],
  [{ max: 10 }, /"max": use size/],
  [{ pool: 10 }, /"pool": use size/],
  [{ idleTimeoutMillis: 10 }, /use idleTimeoutMs/],
  [{ connectionString: 'postgres://u:secret@h' }, /give it to the adapter/],
  [{ adapter: undefined }, /adapter is required/],
  [{ adapter: { connect() {} } }, /adapter.disconnect must be a function/],
  [{ adapter: 'postgres://u:secret@h' }, /adapter must be an adapter.*a string/],
])('%o is refused at once, with the fix', (config, message) => {
  const create = () => createPool({ adapter: { connect() {}, disconnect() {} }, ...config });
  expect(create).toThrow(ConfigError);
  expect(create).toThrow(message);
  expect(create).not.toThrow(/secret/);
});

test('bad arguments are refused, and change no count', async () => {
  const { pool } = setUp({ minSize: 2 });
  await fill(pool, 2);
  const before = pool.stat();
  const rejections = [
    pool.checkout({ timeout: 5 }),
    pool.checkout({ timeoutMs: -1 }),
    pool.checkout({ signal: new AbortController() }),
    pool.checkout({ owner: {} }),
    pool.checkout(500),
    pool.withConnection('select 1'),
    pool.transaction(() => {}, { isolation: 'serializable; drop table t' }),
    pool.flush('soon'),
    pool.disconnect(true),
    pool.close({ timeoutMs: NaN }),
    runAsOwner(Promise.resolve()),
  ];
  for (const rejection of rejections) await expect(rejection).rejects.toBeInstanceOf(ConfigError);
  for (const call of [
    () => pool.resize(1),
    () => pool.resize('many'),
    () => (pool.checkoutTimeoutMs = -1),
    () => (pool.automaticReconnect = 'perhaps'),
    () => pool.on('acquire', () => {}),
    () => pool.on('close', undefined),
    () => pool.releaseConnection({}),
    () => createOwner({ alive: true }),
  ]) {
    expect(call).toThrow(ConfigError);
  }
  expect(pool.stat()).toEqual(before);
});

test('the config that is read cannot change the pool', async () => {
  const { pool } = setUp();
  expect(() => (pool.config.size = 50)).toThrow(TypeError);
  await pool.resize(7);
  expect(pool.config.size).toBe(7);
});

test('durations past 2^31 ms do not fire at once', async () => {
  const long = 2 ** 31 + 1000;
  const { pool } = setUp({ idleTimeoutMs: long, reapingFrequencyMs: long, keepaliveMs: 0 });
  await fill(pool, 1);
  await advance(long - 1);
  expect(pool.stat().idle).toBe(1);
  await advance(1);
  expect(pool.stat().idle).toBe(0);
});

test('each error extends LeaseholdError, with its own name and a code of its own', () => {
  const errors = Object.entries(leasehold).filter(([name]) => name.endsWith('Error'));
  const instances = errors.map(([, Kind]) => new Kind('released'));
  expect(instances.map((error) => error.name)).toEqual(errors.map(([name]) => name));
  expect(instances.every((error) => error instanceof LeaseholdError)).toBe(true);
  expect(new Set(instances.map((error) => error.code)).size).toBe(errors.length);
});

test('a pool, a lease, an owner and a snapshot show no password', async () => {
  const adapter = { password: 'hunter2', connect: () => ({ password: 'hunter2' }), disconnect() {} };
  const { pool, events } = setUp({ adapter });
  const owner = createOwner();
  const lease = await pool.checkout({ owner });
  const shown = [pool, lease, owner, pool.connections(), events];
  expect(inspect(shown, { depth: 20, showHidden: true }) + JSON.stringify(shown)).not.toContain('hunter2');
  expect(inspect(pool)).toMatch(/Pool "primary".*busy: 1/s);
});

test.each(['isDirty', 'requiresReloading', 'isPermanent', 'isIrreplaceable'])(
  'an async %s is refused, as its promise would always count as yes',
  (member) => {
    expect(() => setUp({}, { [member]: async () => false })).toThrow(
      `adapter.${member} must give true or false at once`,
    );
  },
);

test('an async isAlive is refused, as its owner could never die', () => {
  expect(() => createOwner({ isAlive: async () => false })).toThrow(
    'isAlive must give true or false at once',
  );
});

test.each([
  [{ preventWrites: true }, 'use replica.'],
  [{ test_on_borrow: true }, 'use verifyAfterMs.'],
  [{ 'Pool Size': 1 }, 'use size.'],
  [{ prepared_statements: true }, 'as in pgAdapter(url, { preparedStatements: true }).'],
  [{ secondsSize: 1 }, 'the options are adapter, size'],
  [{ queueTargetMs: -1 }, 'queueTargetMs must be a number of milliseconds from 0'],
  [{ queryTimeoutMs: -1 }, 'queryTimeoutMs must be a number of milliseconds from 0'],
  [{ adapter: { connect() {}, disconnect() {}, activity: 1 } }, 'adapter.activity must be a function'],
  [{ adapter: { connect() {}, disconnect() {}, fenced: 1 } }, 'adapter.fenced must be true or false'],
  [{ inspect: { next: 1 } }, "inspect must be a function or an observer, such as an inspector's .inspect"],
])('the refusal of %o says "%s"', (config, words) => {
  expect(() => setUp(config)).toThrow(words);
});

test('minSize may be as much as 10000, and as much as size', () => {
  expect(setUp({ size: 10_000, minSize: 10_000 }).pool.config.minSize).toBe(10_000);
});

test('a count that must be finite is a whole number from 0', () => {
  expect([0, '7'].map((value) => finiteCount(value, 'port'))).toEqual([0, 7]);
  for (const value of [-1, 1.5, Infinity])
    expect(() => finiteCount(value, 'port')).toThrow(`port must be a whole number from 0, but got ${value}.`);
});
