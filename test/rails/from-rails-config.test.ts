import { inspect } from 'node:util';
import { describe, expect, test } from 'vitest';
import { ConfigError, createPool, fromRailsConfig } from '../../src/index.js';
import { fakeServer } from '../support/fake-server.js';

function errorOf(input) {
  try {
    fromRailsConfig(input);
  } catch (error) {
    expect(error).toBeInstanceOf(ConfigError);
    return error;
  }
  throw new Error('It was accepted.');
}

test("every key becomes its option, and the driver's keys are left alone", async () => {
  const entry = Object.freeze({
    ...{ adapter: 'postgresql', host: 'db', password: '<%= ENV["X"] %>', timeout: 5000, keepalives: 1 },
    ...{ variables: { statement_timeout: 500 }, replica: true, max_connections: 20, min_connections: 2 },
    ...{ checkout_timeout: 3, idle_timeout: 60, keepalive: 30, max_age: 1800 },
    ...{ reaping_frequency: 10, pool_jitter: 0.5 },
  });
  const options = {
    ...{ size: 20, minSize: 2, checkoutTimeoutMs: 3000, idleTimeoutMs: 60_000, keepaliveMs: 30_000 },
    ...{ maxAgeMs: 1_800_000, reapingFrequencyMs: 10_000, jitter: 0.5, replica: true },
  };
  expect(fromRailsConfig(entry)).toStrictEqual(options);
  await using pool = createPool({ adapter: fakeServer().adapter, ...fromRailsConfig(entry) });
  expect(pool.config).toMatchObject(options);
});

describe('values', () => {
  test.each([
    [{}, {}],
    [{ pool: '10' }, { size: 10 }],
    [{ pool: ' 10\r\n' }, { size: 10 }],
    [{ pool: '1_000' }, { size: 1000 }],
    [{ pool: 10n }, { size: 10 }],
    [{ pool: -1 }, { size: Infinity }],
    [{ pool: null }, {}],
    [{ pool: '' }, {}],
    [{ max_connections: '-1' }, { size: Infinity }],
    [{ max_connections: null }, { size: Infinity }],
    [{ max_connections: undefined }, {}],
    [{ max_connections: 7, pool: '7' }, { size: 7 }],
    [{ max_connections: 7, pool: null }, { size: 7 }],
    [{ min_connections: null, pool_jitter: null, checkout_timeout: null }, {}],
    [{ min_connections: 0 }, { minSize: 0 }],
    [{ checkout_timeout: 0 }, { checkoutTimeoutMs: 0 }],
    [{ checkout_timeout: '1.1' }, { checkoutTimeoutMs: 1100 }],
    [{ checkout_timeout: '.25' }, { checkoutTimeoutMs: 250 }],
    [{ checkout_timeout: 0.0004 }, { checkoutTimeoutMs: 0.4 }],
    [{ checkout_timeout: Infinity }, { checkoutTimeoutMs: Infinity }],
    [{ wait_timeout: 120 }, { checkoutTimeoutMs: 120_000 }],
    [{ wait_timeout: 2, checkout_timeout: 0 }, { checkoutTimeoutMs: 0 }],
    [{ wait_timeout: 2, checkout_timeout: null }, { checkoutTimeoutMs: 2000 }],
    [{ keepalive: null }, {}],
    [{ keepalive: true }, {}],
    [{ keepalive: 'off' }, { keepaliveMs: 0 }],
    [{ keepalive: 0 }, { keepaliveMs: 0 }],
    [{ verify_timeout: 2 }, { verifyAfterMs: 2000 }],
    [{ verify_timeout: '0' }, { verifyAfterMs: 0 }],
    [{ verify_timeout: null }, {}],
    [{ pool_jitter: '0' }, { jitter: 0 }],
  ])('%o gives %o', (entry, options) => expect(fromRailsConfig(entry)).toStrictEqual(options));

  test.each([null, 0, '0', -1, false, 'nil'])('%o turns a period off', async (off) => {
    const options = fromRailsConfig({ idle_timeout: off, max_age: off, reaping_frequency: off });
    await using pool = createPool({ adapter: fakeServer().adapter, ...options });
    const { idleTimeoutMs, maxAgeMs, reapingFrequencyMs } = pool.config;
    expect([idleTimeoutMs, maxAgeMs, reapingFrequencyMs]).toEqual([Infinity, Infinity, Infinity]);
  });

  test("MySQL's own wait_timeout does not have a checkout wait for hours", () => {
    expect(fromRailsConfig({ adapter: 'mysql2', wait_timeout: 28_800 })).toEqual({});
    expect(fromRailsConfig('trilogy://db/shop?wait_timeout=28800')).toEqual({});
    expect(fromRailsConfig({ adapter: 'mysql2', wait_timeout: 5 })).toEqual({ checkoutTimeoutMs: 5000 });
  });

  test.each([
    [{ pool: 0 }, /^pool must be a whole number from 1, or -1 for no limit, but got 0/],
    [{ pool: 2.5 }, /^pool must be a whole number/],
    [{ pool: 'ten' }, /^pool must be a whole number/],
    [{ pool: true }, /^pool must be a whole number/],
    [{ pool: 5, max_connections: 10 }, /pool \(5\) and max_connections \(10\).*keep only one/],
    [{ min_connections: -1 }, /^min_connections must be/],
    [{ checkout_timeout: '5s' }, /^checkout_timeout must be a number of seconds from 0, but got "5s"/],
    [{ checkout_timeout: '1,5' }, /^checkout_timeout must be a number of seconds/],
    [{ checkout_timeout: -1 }, /^checkout_timeout must be/],
    [{ idle_timeout: NaN }, /^idle_timeout must be/],
    [{ max_age: [60] }, /^max_age must be/],
    [{ pool_jitter: 20 }, /^pool_jitter must be a number from 0 to 1/],
    [{ pool: '<%= ENV.fetch("RAILS_MAX_THREADS") { 5 } %>' }, /^pool holds ERB.*Render database.yml/],
    [{ url: '<%= ENV["DATABASE_URL"] %>' }, /^url holds ERB/],
  ])('%o is refused by its own key', (entry, message) => expect(errorOf(entry).message).toMatch(message));
});

describe('URLs', () => {
  test.each([
    'postgres://app:p%40ss@db:5432/shop?sslmode=require&pool=8',
    'postgresql:///shop?host=/var/run/postgresql&pool=8',
    'postgres://app@one:5432,two:5432/shop?pool=8',
    'postgres://app:what?now@[::1]/shop?pool=8#notes',
    ' mysql2://db/shop?pool=3&pool=%38\n',
    'sqlite3:db/shop.sqlite3?pool=8',
    'sqlite3::memory:?pool=8&idle_timeout=&max_age',
    new URL('postgres://db/shop?pool=8'),
  ])('%o gives its size', (url) => {
    expect(fromRailsConfig(url)).toStrictEqual({ size: 8 });
    expect(fromRailsConfig({ url })).toStrictEqual({ size: 8 });
  });

  test("the URL's keys win over the entry's, and the entry's others stay", () => {
    const url = 'postgres://db/shop?pool=8&keepalive=false&max_age=';
    const options = fromRailsConfig({ url, max_connections: 3, keepalive: 5, max_age: 60 });
    expect(options).toStrictEqual({ size: 8, keepaliveMs: 0, maxAgeMs: 60_000 });
  });

  test.each([null, '', undefined, 'postgres://db/shop'])('a url of %o leaves the entry as it is', (url) => {
    expect(fromRailsConfig({ url, pool: 3 })).toStrictEqual({ size: 3 });
  });

  test.each([
    '//app:hunter2@db/shop',
    'postgres://app:hunter2@db/shop?pool=many',
    { url: 'app hunter2' },
    { pool: 'postgres://app:hunter2@db' },
  ])('the error for %o shows no password', (input) => {
    expect(inspect(errorOf(input))).not.toContain('hunter2');
  });
});

describe('shapes', () => {
  test('a merge key that the parser left is followed, and what is nearer wins', () => {
    const merged = [{ pool: 3, '<<': { max_age: 1, pool: 2 } }, { pool: 4 }];
    expect(fromRailsConfig({ '<<': merged })).toEqual({ size: 3, maxAgeMs: 1000 });
    expect(fromRailsConfig({ pool: 9, '<<': merged[1] })).toEqual({ size: 9 });
  });

  test('keys written as Ruby symbols are read', () => {
    expect(fromRailsConfig({ ':pool': 3 })).toEqual({ size: 3 });
  });

  test('a whole file, or an environment with several databases, names the entries to pick from', () => {
    const production = { primary: { database: 'shop' }, animals: { '<<': { adapter: 'mysql2' } } };
    expect(errorOf({ test: { pool: 1 }, production }).message).toMatch(/one of "test", "production"/);
    expect(errorOf(production).message).toMatch(/one of "primary", "animals"/);
  });

  test.each([undefined, null, 5, '', 'production', 'production:\n  pool: 5', [[]], new Map()])(
    '%o is not an entry',
    (input) => expect(errorOf(input).message).toMatch(/must be one entry of a parsed database.yml/),
  );
});
