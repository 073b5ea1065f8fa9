import { chownSync, copyFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import {
  afterAll,
  afterEach,
  beforeAll,
  beforeEach,
  describe,
  expect,
  onTestFinished,
  test,
  vi,
} from 'vitest';
import { ConfigError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { server, until, useServer, valueOf } from './setup.js';
import { findBinary } from '../../support/programs.js';
import { makeCertificates } from '../../support/certificates.js';
import { collectWarnings, poolFor, warnings } from '../../rails/support.js';

useServer(
  'create database shop',
  "create user clerk password 'a+b @/zebra'",
  ...['carded', 'secretive', 'plain'].map((user) => `create user ${user} password '1234'`),
);
collectWarnings();
// No certificate of the person who runs the tests.
beforeEach(() => void vi.stubEnv('HOME', server.socketFolder));
afterEach(() => void vi.unstubAllEnvs());

const entryWith = (keys = {}) => ({
  ...{ adapter: 'postgresql', host: '127.0.0.1', port: server.port, database: 'shop' },
  ...{ username: 'clerk', password: 'a+b @/zebra', ...keys },
});
const urlWith = (query = '') => `postgresql://clerk:a+b%20%40%2Fzebra@127.0.0.1:${server.port}/shop?${query}`;
const ask = async (entry, sql) => poolFor(pgAdapter, entry).withConnection((db) => valueOf(db, sql));
const WHO = "select current_user || ' in ' || current_database()";
const IS_ENCRYPTED = 'select ssl from pg_stat_ssl where pid = pg_backend_pid()';

describe('an entry', () => {
  test('logs in as its user, and warns of nothing that Rails writes', async () => {
    const usual = {
      encoding: 'unicode',
      pool: 5,
      timeout: 5000,
      migrations_paths: 'db/m',
      schema_dump: false,
    };
    expect(await ask(entryWith({ ...usual, prepared_statements: false }), WHO)).toBe('clerk in shop');
    expect(warnings).toEqual([]);
  });

  test.each([
    ['a url alone', () => ({ url: urlWith() })],
    ['a url, which wins', () => entryWith({ url: urlWith(), username: 'postgres', database: 'postgres' })],
    ['a url that leaves out the login', () => entryWith({ url: 'postgres:///shop', database: 'postgres' })],
    ['a blank url', () => entryWith({ url: '' })],
    ['a merge key', () => ({ '<<': entryWith({ database: 'postgres' }), database: 'shop' })],
    [
      'symbols',
      () => Object.fromEntries(Object.entries(entryWith()).map(([key, value]) => [`:${key}`, value])),
    ],
    ['no adapter', () => entryWith({ adapter: undefined })],
    ["pg's own keys too", () => entryWith({ password: async () => 'a+b @/zebra', query_timeout: 20_000 })],
    ['a hostaddr', () => entryWith({ host: 'db.invalid', hostaddr: '127.0.0.1' })],
  ])('may have %s', async (_, entry) => {
    expect(await ask(entry(), WHO)).toBe('clerk in shop');
    expect(warnings).toEqual([]);
  });

  test('may come from a function, with a password that YAML took for a number', async () => {
    const pool = poolFor(() => pgAdapter(async () => entryWith({ username: 'plain', password: 1234 })), {});
    expect(await pool.withConnection((db) => valueOf(db, WHO))).toBe('plain in shop');
  });

  test('with no host takes the socket where libpq would find it', async () => {
    const name = `.s.PGSQL.${server.port}`;
    symlinkSync(join(server.socketFolder, name), join('/tmp', name));
    onTestFinished(() => rmSync(join('/tmp', name)));
    expect(await ask(entryWith({ host: null }), 'select inet_client_addr() is null')).toBe(true);
  });

  test('sets up each session, and again after a wipe', async () => {
    const note = "it's \\'; select 1 --";
    const entry = entryWith({
      ...{ schema_search_path: "'$user', Sales,public", min_messages: 'error', options: '-c lock_timeout=7' },
      variables: {
        statement_timeout: 9000,
        'app.note': note,
        jit: false,
        lock_timeout: ':default',
        work_mem: null,
      },
    });
    const names = [
      'search_path',
      'client_min_messages',
      'statement_timeout',
      'app.note',
      'jit',
      'lock_timeout',
    ];
    const pool = poolFor(pgAdapter, entry, { resetSession: true });
    const look = async (db) => {
      const seen = await valueOf(db, 'select array(select current_setting(unnest($1::text[])))', [names]);
      await db.query('set search_path = other; set statement_timeout = 0');
      return seen;
    };
    const wanted = ['"$user", Sales,public', 'error', '9s', note, 'off', '7ms'];
    expect([await pool.withConnection(look), await pool.withConnection(look)]).toEqual([wanted, wanted]);
    expect(pool.connections().map(({ id }) => id)).toEqual([1]);
  });

  test("has its keys read in a URL's query too", async () => {
    for (const source of [urlWith('schema_search_path=sales'), { url: urlWith('schema_search_path=sales') }])
      expect(await ask(source, 'show search_path')).toBe('sales');
  });

  test("with a variable that the server lacks fails with the server's error, and leaves no session", async () => {
    const entry = entryWith({ application_name: 'doomed', variables: { no_such_thing: 1 } });
    await expect(ask(entry, WHO)).rejects.toThrow(/unrecognized configuration parameter "no_such_thing"/);
    await until(async () =>
      expect(await server.query("select from pg_stat_activity where application_name = 'doomed'")).toEqual(
        [],
      ),
    );
  });

  test.each([
    [{ adapter: 'mysql2' }, /mysql2Adapter/],
    [{ url: 'mysql2://app:zebra@db.invalid/shop' }, /mysql2Adapter/],
    [{ password: '<%= ENV["zebra"] %>' }, /password holds ERB/],
    [{ variables: { a: '<%= 1 %>' } }, /variables.a holds ERB/],
    [{ variables: { 'a; drop': 1 } }, /"variables".*not a setting's name/],
    [{ variables: 'a=1' }, /variables must be a mapping/],
    [{ port: 'many' }, /port must be a whole number/],
    [{ sslmode: 'requre' }, /"sslmode".*one of disable/],
    [{ sslmode: 'require', ssl: false }, /"ssl".*contradicts/],
    [{ sslmode: 'verify-ca' }, /needs an sslrootcert/],
    [{ sslmode: 'require', sslrootcert: 'system' }, /"sslrootcert".*verify-full/],
    [{ sslcert: 'a.crt' }, /both sslcert and sslkey/],
    [{ sslmod: 'require' }, /"sslmod" cannot be honoured/],
    [{ adapter: undefined, username: undefined, tls: true }, /"tls" cannot be honoured/],
    [{ gssencmode: 'require' }, /"gssencmode"/],
    [{ channel_binding: 'require' }, /"channel_binding"/],
    [{ service: 'shop' }, /"service"/],
  ])('with %o is refused by that key', (keys, message) => {
    const attempt = () => pgAdapter(entryWith(keys));
    expect(attempt).toThrow(ConfigError);
    expect(attempt).toThrow(message);
    expect(attempt).not.toThrow(/zebra/);
  });

  test("is not a whole environment, which would lead to the driver's default database", () => {
    expect(() => pgAdapter({ primary: entryWith(), cache: entryWith() })).toThrow(
      /one of "primary", "cache"/,
    );
  });

  test.each([
    [{ tcp_user_timeout: 5 }, /"tcp_user_timeout" is ignored/],
    [{ encoding: 'latin1' }, /"encoding" is ignored/],
    [{ schema_serch_path: 'sales' }, /"schema_serch_path" is ignored/],
    [{ max_connections: 4711 }, /"max_connections".*fromRailsConfig/],
  ])('with %o is warned of once', async (keys, message) => {
    await poolFor(() => pgAdapter(entryWith(keys)), {}).ready();
    expect(warnings).toEqual([expect.stringMatching(message)]);
  });
});

describe('on a server without TLS', () => {
  test.each([
    { sslmode: 'require' },
    { requiressl: 1 },
    { sslmode: 'verify-full' },
    { ssl_min_protocol_version: 'TLSv1.3' },
  ])('%o does not connect', (keys) =>
    expect(ask(entryWith(keys), WHO)).rejects.toThrow(/does not support SSL/),
  );

  test("sslmode counts among pg's own options too", () =>
    expect(ask({ ...server.options, sslmode: 'require' }, WHO)).rejects.toThrow(/does not support SSL/));

  test('a Unix socket needs none, as in libpq', async () => {
    expect(await ask(entryWith({ host: server.socketFolder, sslmode: 'require' }), WHO)).toBe(
      'clerk in shop',
    );
  });
});

describe.runIf(findBinary('openssl'))('on a server with TLS', () => {
  let file, withPaths, remove;
  beforeAll(async () => {
    ({ file, withPaths, remove } = makeCertificates());
    const data = join(server.socketFolder, 'data');
    const { uid, gid } = statSync(data);
    for (const name of ['server.crt', 'server.key', 'ca.crt']) {
      copyFileSync(file(name), join(data, name));
      chownSync(join(data, name), uid, gid);
    }
    const rules = [
      'hostssl all carded all cert',
      'hostnossl all secretive all reject',
      'hostssl all plain all reject',
    ];
    writeFileSync(join(data, 'pg_hba.conf'), [...rules, 'host all all all password'].join('\n'));
    await server.query("alter system set ssl_ca_file = 'ca.crt'");
    await server.query('alter system set ssl = on');
    await server.restart();
  });
  afterAll(() => remove?.());

  const named = (host) => ({ host, hostaddr: '127.0.0.1' });
  const withFiles = (keys) => entryWith(withPaths(keys));

  test.each([
    [{}, true],
    [{ sslmode: 'disable' }, false],
    [{ sslmode: 'allow' }, false],
    [{ sslmode: 'allow', username: 'secretive', password: 1234 }, true],
    [{ sslmode: 'prefer', username: 'plain', password: 1234 }, false],
    [{ sslmode: 'require' }, true],
    [{ sslmode: 'verify-ca', sslrootcert: 'ca.crt', ...named('other.test') }, true],
    [{ sslmode: 'verify-full', sslrootcert: 'ca.crt' }, true],
    [{ sslmode: 'verify-full', sslrootcert: 'ca.crt', ...named('db.test') }, true],
    [{ username: 'carded', sslcert: 'client.crt', sslkey: 'locked.key', sslpassword: 'sesame' }, true],
  ])('%o connects, and whether it is encrypted is %s', async (keys, isEncrypted) => {
    expect(await ask(withFiles(keys), IS_ENCRYPTED)).toBe(isEncrypted);
  });

  test.each([
    [{ sslmode: 'verify-full' }, /certificate/],
    [{ sslrootcert: 'system' }, /certificate/],
    [{ sslmode: 'require', ssl: true }, /certificate/],
    [{ sslmode: 'require', sslrootcert: 'stranger.crt' }, /certificate/],
    [{ sslmode: 'prefer', sslrootcert: 'stranger.crt' }, /certificate/],
    [{ sslmode: 'verify-full', sslrootcert: 'ca.crt', ...named('other.test') }, /other\.test/],
    [{ sslmode: 'verify-ca', sslrootcert: 'ca.crt', sslcrl: 'revoked.crl' }, /revoked/],
    [{ sslmode: 'require', sslrootcert: 'missing.crt' }, /"sslrootcert".*ENOENT/],
    [{ sslcert: 'client.crt', sslkey: 'locked.key', sslpassword: 'zebra' }, /"sslkey".*password/],
    [{ sslmode: 'require', username: 'plain', password: 1234 }, /pg_hba/],
  ])('%o does not connect', async (keys, message) => {
    const error = await ask(withFiles(keys), WHO).catch((failure) => failure);
    expect(error.message).toMatch(message);
    expect(inspect(error, { depth: 9 })).not.toContain('zebra');
  });

  test("sslmode means what libpq says in an entry's url, and what pg says in pg's", async () => {
    expect(await ask({ url: urlWith('sslmode=require') }, IS_ENCRYPTED)).toBe(true);
    await expect(ask(urlWith('sslmode=verify-full&min_messages=log'), WHO)).rejects.toThrow(/certificate/);
  });

  test("libpq's environment variables fill in what the entry leaves out", async () => {
    vi.stubEnv('PGSSLMODE', 'verify-full');
    await expect(ask(entryWith(), WHO)).rejects.toThrow(/certificate/);
    vi.stubEnv('PGSSLROOTCERT', file('ca.crt'));
    expect(await ask(entryWith(), IS_ENCRYPTED)).toBe(true);
  });
});
