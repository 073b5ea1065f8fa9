import net from 'node:net';
import { inspect } from 'node:util';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { ConfigError, createPool, fromRailsConfig } from '../../../src/index.js';
import { pgAdapter, Pool } from '../../../src/integrations/pg-pool/index.js';
import { poolOn, server, useServer, valueOf } from '../pg/setup.js';

useServer('create database shop', 'create database "a@b"', `create user "me@work" password '4711#zebra'`);

/** Where the drivers tried to go. A misread URL could lead anywhere, so only our server is really dialled. */
let dialled;
let warnings;
beforeEach(() => {
  [dialled, warnings] = [[], []];
  const { connect } = net.Socket.prototype;
  vi.spyOn(net.Socket.prototype, 'connect').mockImplementation(function (...args) {
    const [first, second] = args.flat();
    const { host, port, path } = typeof first === 'object' ? first : { port: first, host: second };
    const place = path ?? (typeof port === 'string' ? port : `${host}:${port}`);
    dialled.push(place);
    const isOurs = place === `127.0.0.1:${server.port}` || place.startsWith(server.socketFolder);
    if (isOurs) return connect.apply(this, args);
    process.nextTick(() => this.destroy(new Error('not dialled')));
    return Object.assign(this, { connecting: true });
  });
  vi.spyOn(process, 'emitWarning').mockImplementation((message) => void warnings.push(message));
  vi.spyOn(console, 'error').mockImplementation(() => {});
});
afterEach(() => void vi.restoreAllMocks());

function dropIn(options) {
  const pool = new Pool(options);
  onTestFinished(() => pool.end());
  return pool;
}

const shopUrl = () => server.url.replace(/postgres$/, 'shop');
const databaseOf = (db) => valueOf(db, 'select current_database()');
const checkoutWith = (adapter) => poolOn(adapter).checkout();

const ENTRANCES = [
  ['the drop-in', 'postgres', (url) => dropIn({ connectionString: url }).connect()],
  ['pgAdapter', 'postgres', (url) => checkoutWith(pgAdapter(url))],
  ['a function for pgAdapter', 'postgres', (url) => checkoutWith(pgAdapter(async () => url))],
  ['mysql2Adapter', 'mysql', (url) => checkoutWith(mysql2Adapter(url))],
  ["mysql2's uri", 'mysql', (uri) => checkoutWith(mysql2Adapter({ uri }))],
  ['redisAdapter', 'redis', (url) => checkoutWith(redisAdapter(url))],
  ["redis' url", 'redis', (url) => checkoutWith(redisAdapter({ url }))],
];

const PASTES = [
  ' URL ',
  '\ufeffURL\r\n',
  '"URL"',
  "'URL';",
  '“URL”',
  'DATABASE_URL=URL',
  'export DATABASE_URL = "URL" # the shop',
  '"DATABASE_URL=URL"',
  'url: URL',
  "psql 'URL'",
];

describe('a pasted URL', () => {
  it.each(PASTES)('logs in to the right database as %j', async (paste) => {
    const url = paste.replace(/\bURL/, shopUrl());
    expect(await databaseOf(dropIn({ connectionString: url }))).toBe('shop');
    expect(warnings).toEqual([]);
  });

  it.each(ENTRANCES)('leads %s to the right host', async (_, scheme, connectTo) => {
    for (const paste of PASTES) {
      const url = paste.replace(/\bURL/, `${scheme}://app:zebra@db.invalid:7/0`);
      await expect(connectTo(url)).rejects.toThrow('not dialled');
    }
    expect(new Set(dialled)).toEqual(new Set(['db.invalid:7']));
  });

  it.each(ENTRANCES)(
    'that cannot be read makes %s give the fix, and dial nothing',
    async (_, scheme, connectTo) => {
      const unescaped = [
        '4711#zebra',
        '4711/zebra',
        '4711?zebra',
        '4711?a=zebra',
        '#zebra',
        'a@b#zebra',
        'a@b/zebra',
      ];
      for (const [url, fix] of [
        ...unescaped.flatMap((password) => [
          [`${scheme}://app:${password}@db.invalid/0`, /encodeURIComponent/],
          [`${scheme}://app:${password}@db.invalid`, /encodeURIComponent/],
        ]),
        [`${scheme}://db.invalid/0?password=4711#zebra`, /encodeURIComponent/],
        [`${scheme}:/app:zebra@db.invalid/0`, /encodeURIComponent/],
        [`jdbc:${scheme}://app:zebra@db.invalid/0`, /Leave out "jdbc:"/],
        [`"jdbc:${scheme}://db.invalid/0?password=zebra"`, /Leave out "jdbc:"/],
        ['app:zebra@db.invalid/0', RegExp(`does not begin with ${scheme}://`)],
        ['host=db.invalid password=zebra', /does not begin with/],
        ['undefined', /does not begin with/],
        ['mongodb+srv://app:zebra@db.invalid/0', /is a mongodb URL/],
        ['file:./zebra.db', /sqliteAdapter/],
        scheme === 'mysql'
          ? ['postgresql://app:zebra@db.invalid/0', /pgAdapter from 'leasehold\/pg'/]
          : ['mysql://app:zebra@db.invalid/0', /mysql2Adapter from 'leasehold\/mysql2'/],
      ]) {
        const error = await connectTo(url).catch((failure) => failure);
        expect(error, url).toBeInstanceOf(ConfigError);
        expect(error.message, url).toMatch(fix);
        expect(inspect([error, warnings], { depth: 9, showHidden: true }), url).not.toContain('zebra');
      }
      expect(dialled).toEqual([]);
    },
  );

  it('is refused as a host or a database, which the error would quote', async () => {
    const url = 'postgres://app:zebra@db.invalid/0';
    await expect(dropIn({ host: url }).connect()).rejects.toThrow(/host holds a URL.*connectionString/);
    await expect(checkoutWith(mysql2Adapter({ database: url }))).rejects.toThrow(/database holds a URL.*uri/);
    await expect(checkoutWith(redisAdapter({ socket: { host: url } }))).rejects.toThrow(/host holds a URL/);
  });

  it('is taken in every unusual form that pg takes', async () => {
    const { password, port } = server.options;
    const place = `127.0.0.1:${port}`;
    for (const [connectionString, database] of [
      [`postgresql+asyncpg://postgres:${password}@${place}/shop#note`, 'shop'],
      [`postgis://postgres:${password}@${place}/a@b`, 'a@b'],
      [`postgres://me@work:4711%23zebra@${place}/shop?schema=public`, 'shop'],
      [`postgres://${place}/shop?user=me@work&password=4711%23zebra`, 'shop'],
      [`postgres://postgres:${password}@/shop?host=${server.socketFolder}&port=${port}`, 'shop'],
      [`socket:${server.socketFolder}?db=shop&user=postgres&password=${password}&port=${port}`, 'shop'],
      [new URL(shopUrl()), 'shop'],
    ]) {
      expect(await databaseOf(dropIn({ connectionString }))).toBe(database);
    }
    expect(warnings).toEqual([]);
  });

  it('may be a placeholder in a pool that never connects, as during a build', () => {
    expect(dropIn({ connectionString: 'placeholder' }).totalCount).toBe(0);
  });
});

describe('a misplaced key', () => {
  it.each([
    [{ leakWarningMs: 5 }, /"leakWarningMs".*leasehold: \{ leakWarningMs \}/],
    [{ size: 20 }, /"size".*\{ max \}/],
    [{ connectionLimit: 20 }, /"connectionLimit".*\{ max \}/],
    [{ idleTimeout: 20 }, /"idleTimeout".*idleTimeoutMillis/],
    [{ onCheckout() {} }, /leasehold: \{ onCheckout \}/],
    [{ jitter: 0 }, /only createPool takes jitter/],
    [{ conectionString: 'zebra' }, /"conectionString".*use connectionString/],
    [{ applicationName: 'zebra' }, /use application_name/],
    [{ username: 'zebra' }, /"username".*use user/],
    [{ sslmode: 'require' }, /"sslmode".*use ssl/],
    [{ keepAlive: 'false' }, /"keepAlive".*counts as true/],
    [{ url: 'postgres://app:zebra@db.invalid' }, /"url" is ignored.*connectionString/],
  ])('%o is warned of once by the drop-in, which runs on', async (options, warning) => {
    const pool = dropIn({ ...server.options, ...options });
    await Promise.all([databaseOf(pool), databaseOf(pool)]);
    expect(warnings).toEqual([expect.stringMatching(warning)]);
    expect(warnings[0]).not.toContain('zebra');
  });

  it.each([
    ['connection_limit=20', /"connection_limit" in the URL.*\{ max \}/],
    ['pool_timeout=20', /"pool_timeout".*connectionTimeoutMillis/],
    ['schema=sales', /"schema".*search_path/],
    ['sslMode=require', /"sslMode".*use sslmode/],
  ])('?%s is warned of by the drop-in, which runs on', async (query, warning) => {
    expect(await databaseOf(dropIn({ connectionString: `${shopUrl()}?${query}` }))).toBe('shop');
    expect(warnings).toEqual([expect.stringMatching(warning)]);
  });

  it.each([
    [() => pgAdapter({ max: 20 }), /^pgAdapter.*"max".*size to createPool/],
    [() => pgAdapter({ resetSession: true }), /"resetSession".*second argument/],
    [() => pgAdapter('postgres://db.invalid/0?pool=7'), /"pool" in the URL.*size/],
    [() => mysql2Adapter({ connectionLimit: 20 }), /^mysql2Adapter.*"connectionLimit".*size/],
    [() => mysql2Adapter('mysql://db.invalid/0?connection_limit=20'), /"connection_limit".*size/],
    [() => mysql2Adapter('mysql://db.invalid/0?password=zebra'), /"password".*user:password@/],
    [() => redisAdapter({ host: 'db.invalid' }), /^redisAdapter.*"host".*socket/],
    [() => redisAdapter('redis://db.invalid?db=2'), /"db" in the URL/],
  ])('is warned of by %s', async (make, warning) => {
    await make();
    expect(warnings).toEqual([expect.stringMatching(warning)]);
  });

  it("that holds the URL, with no other place given, does not lead to the driver's default", async () => {
    expect(await databaseOf(dropIn({ url: shopUrl() }))).toBe('shop');
    await checkoutWith(mysql2Adapter({ connectionString: 'mysql://db.invalid:7/0' })).catch(() => {});
    await checkoutWith(redisAdapter({ connectionString: 'redis://db.invalid:8' })).catch(() => {});
    expect(dialled.slice(1)).toEqual(['db.invalid:7', 'db.invalid:8']);
    expect(warnings.map((each) => /taken for the URL.*use (\w+)/.exec(each)[1])).toEqual([
      'connectionString',
      'uri',
      'url',
    ]);
  });

  it("is not one that fromRailsConfig reads, nor a library's own", async () => {
    const url = `${shopUrl()}?pool=3&checkout_timeout=20`;
    await poolOn(pgAdapter(url), fromRailsConfig(url)).ready();
    await databaseOf(dropIn({ ...server.options, max: 2, min: 1, tenant: 7, ssl: false, size: undefined }));
    expect(warnings).toEqual([]);
  });
});

describe('a number', () => {
  it.each([0, '0', ' 0 ', ''])('max: %j gives the default', (max) => {
    expect(dropIn({ max }).leasehold.size).toBe(10);
  });

  it('minSize has a limit', () => {
    const withMin = (minSize) => createPool({ adapter: pgAdapter(server.url), size: Infinity, minSize });
    expect(withMin(10_000).config.minSize).toBe(10_000);
    expect(() => withMin(1e9)).toThrow(/^minSize must be a whole number from 0 to 10000/);
  });
});
