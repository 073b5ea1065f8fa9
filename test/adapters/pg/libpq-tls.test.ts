import { chownSync, copyFileSync, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import pg from 'pg';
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
import { pgAdapter, Pool } from '../../../src/integrations/pg-pool/index.js';
import { pidOf, server, until, useServer, valueOf } from './setup.js';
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
/** Has both the drop-in and `pgAdapter` answer. */
async function askBoth(options, sql) {
  const pool = new Pool(options);
  onTestFinished(() => pool.end());
  const answers = [valueOf(pool, sql), ask(options, sql)];
  return Promise.all(answers.map((answer) => answer.catch((error) => error.message)));
}
const twice = (value) =>
  [value, value].map((each) => (each instanceof RegExp ? expect.stringMatching(each) : each));
const WHO = "select current_user || ' in ' || current_database()";
const IS_ENCRYPTED = 'select ssl from pg_stat_ssl where pid = pg_backend_pid()';

describe('on a server without TLS', () => {
  test("a socket as an entry's host does not turn TLS off for its connectionString", async () => {
    const entry = entryWith({
      host: server.socketFolder,
      sslmode: 'verify-full',
      connectionString: urlWith(),
    });
    await expect(ask(entry, WHO)).rejects.toThrow(/does not support SSL/);
  });

  test('PGSSLNEGOTIATION=direct does not stand in the way of an entry that asks for TLS', async () => {
    vi.stubEnv('PGSSLNEGOTIATION', 'direct');
    const error = await ask(entryWith({ sslmode: 'require' }), WHO).catch((failure) => failure);
    // It got as far as the server, which has no TLS.
    expect(error.message).toMatch(/does not support SSL|secure TLS connection|ECONNRESET/);
  });

  test('PGREQUIRESSL holds for an entry', async () => {
    vi.stubEnv('PGREQUIRESSL', '1');
    await expect(ask(entryWith(), WHO)).rejects.toThrow(/does not support SSL/);
  });

  test.each([
    ...`channel_binding=require require_auth=scram-sha-256 requirepeer=postgres gssencmode=require requiressl=1
      service=shop passfile=none sslcrl=none sslcrldir=none sslpassword=zebra sslsni=0 sslcertmode=require
      ssl_min_protocol_version=TLSv1.3 sslkeylogfile=none tcp_user_timeout=5 oauth_client_secret=zebra
      connect_timeout=5 statement_timeout=9000s key_of_a_later_libpq=1 amp;sslmode=require`
      .split(/\s+/)
      .map((query) => [query, RegExp(`"${query.split('=')[0]}"`)]),
    ['application_name=a?sslmode=require', /put & before it/],
    ['password=a%2Bb%20%40%2Fzebra&zebra', /a key after the password/],
  ])("?%s in pg's own URL is warned of, and the program runs on", async (query, warning) => {
    expect(await askBoth({ connectionString: urlWith(query) }, WHO)).toEqual(twice('clerk in shop'));
    expect(warnings).toEqual(twice(warning));
    expect(warnings.join()).not.toContain('zebra');
  });

  test.each(
    `PGSSLMODE=verify_full PGREQUIRESSL=1 PGSSLROOTCERT=none PGSSLCERT=none PGSSLCRL=none PGSSLCRLDIR=none
    PGSSLMINPROTOCOLVERSION=TLSv1.3 PGCHANNELBINDING=require PGREQUIREAUTH=md5 PGGSSENCMODE=require PGSERVICE=shop
    PGHOSTADDR=127.0.0.1 PGTZ=UTC`.split(/\s+/),
  )('%s, which pg passes over, is warned of', async (assignment) => {
    const [name, value] = assignment.split('=');
    vi.stubEnv(name, value);
    expect(await askBoth({ connectionString: urlWith() }, WHO)).toEqual(twice('clerk in shop'));
    expect(warnings).toEqual(twice(RegExp(`${name} is ignored`)));
  });

  test('what asks for nothing is not warned of', async () => {
    vi.stubEnv('PGSSLROOTCERT', 'none').stubEnv('PGGSSENCMODE', 'disable');
    const query = 'sslmode=disable&gssencmode=disable&sslsni=1&channel_binding=prefer&pgbouncer=true';
    expect(await askBoth({ connectionString: urlWith(query) }, WHO)).toEqual(twice('clerk in shop'));
    expect(warnings).toEqual([]);
  });

  test('an option ssl that the URL turns off is warned of', async () => {
    await askBoth({ connectionString: urlWith('sslmode=disable'), ssl: true }, WHO);
    expect(warnings).toEqual(twice(/"ssl" is ignored/));
  });

  test.each(['sslcrl', 'require_auth', 'ssl_of_a_later_libpq'])(
    "%s among the drop-in's options is warned of",
    async (key) => {
      await new Pool({ ...server.options, [key]: 'none' }).end();
      expect(warnings).toEqual([expect.stringContaining(`"${key}" is ignored`)]);
    },
  );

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
    mkdirSync(file('lists'));
    copyFileSync(file('revoked.crl'), file('lists/1234abcd.r0'));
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
      'host all clerk all scram-sha-256',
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
    [{ sslrootcert: 'ca.crt', sslcrl: 'revoked.crl', sslcrldir: '/nonexistent' }, /"sslcrldir".*ENOENT/],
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

  test.each([
    ['PGSSLCRLDIR', () => file('lists'), /revoked/],
    ['PGSSLMAXPROTOCOLVERSION', () => 'TLSv1.1', /protocol/],
  ])('%s holds for an entry', async (name, value, message) => {
    vi.stubEnv(name, value());
    await expect(ask(withFiles({ sslrootcert: 'ca.crt' }), WHO)).rejects.toThrow(message);
  });

  // By a name, since older versions of pg check the certificate of an address against "localhost".
  const verified = (keys, host = 'db.test') => {
    const query = new URLSearchParams(
      withPaths({ sslmode: 'verify-full', sslrootcert: 'ca.crt', hostaddr: '127.0.0.1', ...keys }),
    );
    return { connectionString: urlWith(`${query}`).replace('@127.0.0.1', `@${host}`) };
  };
  const VERSION = 'select version from pg_stat_ssl where pid = pg_backend_pid()';

  test.each([
    [() => verified({ sslcrl: 'revoked.crl' }), /revoked/],
    [() => verified({ sslcrldir: file('lists') }), /revoked/],
    [() => verified({ ssl_max_protocol_version: 'TLSv1.2' }), 'TLSv1.2'],
    [
      () => verified({ user: 'carded', sslcert: 'client.crt', sslkey: 'locked.key', sslpassword: 'sesame' }),
      'TLSv1.3',
    ],
    [() => verified({}), 'TLSv1.3'],
    [() => verified({}, 'other.test'), /other\.test/],
    [() => verified({ sslrootcert: 'system' }), /certificate/],
  ])("%s is honoured in pg's own URL", async (options, outcome) => {
    expect(await askBoth(options(), VERSION)).toEqual(twice(outcome));
    expect(warnings).toEqual([]);
  });

  test('an authority in the option ssl that the URL replaces is warned of', async () => {
    await askBoth({ ...verified({}), ssl: { ca: 'another' } }, WHO);
    expect(warnings).toEqual(twice(/"ssl" is ignored/));
  });

  test('channel_binding in a URL binds the login', async () => {
    const send = vi.spyOn(pg.Connection.prototype, 'sendSASLInitialResponseMessage');
    expect(await askBoth(verified({ channel_binding: 'require' }), WHO)).toEqual(twice('clerk in shop'));
    expect(send.mock.calls.map(([mechanism]) => mechanism)).toEqual(twice('SCRAM-SHA-256-PLUS'));
    expect(warnings).toEqual(twice(/cannot insist/));
  });

  test('a query is cancelled on a connection that has outlived its certificate', async () => {
    // As the server sees it, a certificate of another authority is as bad as one that has expired.
    const install = (name) =>
      ['crt', 'key'].forEach((kind) => copyFileSync(file(`${name}.${kind}`), file(`own.${kind}`)));
    const trust = async (name) => {
      copyFileSync(file(`${name}.crt`), join(server.socketFolder, 'data', 'ca.crt'));
      await server.query('select pg_reload_conf()');
    };
    install('client');
    const keys = { sslcert: 'own.crt', sslkey: 'own.key' };
    const dropIn = new Pool(verified(keys));
    const leases = await Promise.all(
      [withFiles(keys), verified(keys)].map((source) => poolFor(pgAdapter, source).checkout()),
    );
    const client = await dropIn.connect();
    onTestFinished(() => (client.release(), dropIn.end()));
    await trust('stranger');
    onTestFinished(() => trust('ca'));
    await until(async () => expect(await askBoth(verified(keys), WHO)).not.toContain('clerk in shop'));
    install('stranger');

    for (const db of [client, ...leases.map((lease) => lease.connection)]) {
      const pid = await pidOf(db);
      await db.query({ text: 'select pg_sleep(600)', query_timeout: 20 }).catch(() => {});
      expect(await pidOf(db)).toBe(pid);
    }
    for (const lease of leases) lease.release();
  });
});
