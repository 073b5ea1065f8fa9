import { execFileSync } from 'node:child_process';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { networkInterfaces } from 'node:os';
import driver from 'mysql2';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { startMysql } from '../../support/mysql.js';
import { findBinary, hasServer } from '../../support/programs.js';
import { makeCertificates } from '../../support/certificates.js';
import { collectWarnings, poolFor, warnings } from '../../rails/support.js';
import { CAN_SEE_KEEPALIVE, secondsToProbe } from '../keepalive.js';
import { eventually, failureOf } from '../support.js';
import { openByHand } from './by-hand.js';

collectWarnings();

/** It came with the same version of mysql2 as pipelining, or before. */
const CAN_RESUME = 'pipelining' in new driver.ConnectionConfig({});

const HAS_IPV6 = Object.values(networkInterfaces()).some((list) =>
  list.some((each) => each.address === '::1'),
);

/** A list from the same authority that revokes nothing. */
function emptyListOf({ file }) {
  writeFileSync(file('revoked.txt'), '');
  execFileSync('openssl', 'ca -config openssl.cnf -gencrl -out empty.crl'.split(' '), {
    cwd: file(''),
    stdio: 'pipe',
  });
  return file('empty.crl');
}

describe.runIf(hasServer('mariadbd') && findBinary('openssl'))('an entry for MySQL', () => {
  let server, certificates;
  beforeAll(async () => {
    const { file } = (certificates = makeCertificates());
    const files = { ca: 'ca.crt', cert: 'server.crt', key: 'server.key' };
    server = await startMysql('mariadbd', {
      args: Object.entries(files).map(([part, name]) => `--ssl-${part}=${file(name)}`),
    });
    await server.admin(
      "create user carded identified by 'app-secret' require x509; grant all on app.* to carded",
    );
  });
  afterAll(async () => (await server?.stop(), certificates?.remove()));

  const entryWith = (keys = {}) => ({
    ...{ adapter: 'mysql2', host: '127.0.0.1', port: server.port, database: 'app' },
    ...{ username: 'app', password: 'app-secret', ...certificates.withPaths(keys) },
  });
  const rowOf = async (db, sql) => (await db.query({ sql, rowsAsArray: true }))[0][0];
  const ask = async (entry, sql = 'select 1') =>
    poolFor(mysql2Adapter, entry).withConnection((db) => rowOf(db, sql));
  const isEncrypted = async (entry) => (await ask(entry, "show status like 'Ssl_cipher'"))[1] !== '';

  /** Leads to the server from another loopback address. `edit` may change the server's greeting. */
  async function relay(host, edit = (greeting) => greeting) {
    const relaying = createServer((client) => {
      const upstream = connect(server.port, '127.0.0.1').on('error', () => client.destroy());
      upstream.once('data', (greeting) => (client.write(edit(greeting)), upstream.pipe(client)));
      client.on('error', () => upstream.destroy()).pipe(upstream);
    });
    await new Promise((resolve) => relaying.listen(0, host, resolve));
    onTestFinished(() => void relaying.close());
    return { host, port: relaying.address().port };
  }

  test('logs in as its user, and warns of nothing that Rails writes', async () => {
    const usual = { encoding: 'utf8mb4', pool: 5, timeout: 5000, reconnect: true };
    const url = server.url.replace('mysql:', 'trilogy:');
    for (const entry of [entryWith(usual), { url }, entryWith({ url, username: 'root', adapter: 'trilogy' })])
      expect(await ask(entry, 'select current_user(), database()')).toEqual(['app@%', 'app']);
    // Older versions of mysql2 give Node an IP address as the server's name.
    expect(warnings.filter((each) => !each.includes('RFC 6066'))).toEqual([]);
  });

  test.each([
    [{ host: 'localhost' }, true],
    [{}, false],
    [{ adapter: 'trilogy' }, true],
  ])('with a socket and %o, whether it is used is %s', async (keys, isUsed) => {
    const [user] = await ask(entryWith({ socket: server.socketPath, ...keys }), 'select user()');
    expect(user).toBe(isUsed ? 'app@localhost' : 'app@127.0.0.1');
  });

  test('sets up each session, and again after a wipe', async () => {
    const entry = entryWith({
      ...{ encoding: 'utf8mb4', collation: 'utf8mb4_bin', wait_timeout: 700, init_command: 'set @mark = 7' },
      variables: {
        sql_mode: 'TRADITIONAL',
        max_join_size: '9_000',
        time_zone: '+02:00',
        default_master_connection: "i's\\",
      },
    });
    const pool = poolFor(mysql2Adapter, entry, { resetSession: true });
    const look = async (db) => {
      const names = '@@collation_connection, @@wait_timeout, @mark, @@max_join_size, @@time_zone';
      const seen = await rowOf(
        db,
        `select ${names}, @@default_master_connection, @@sql_mode like '%TRADITIONAL%'`,
      );
      await db.query("set time_zone = '+09:00', @mark = 0");
      return seen;
    };
    const wanted = ['utf8mb4_bin', 700, 7, 9000, '+02:00', "i's\\", 1];
    expect([await pool.withConnection(look), await pool.withConnection(look)]).toEqual([wanted, wanted]);
    expect(pool.connections().map(({ id }) => id)).toEqual([1]);
  });

  test.each([
    [{}, /STRICT_ALL_TABLES/],
    [{ strict: false }, /^(?!.*STRICT)/],
    [{ strict: ':default' }, /^(?!.*STRICT_ALL).*STRICT_TRANS/],
  ])('with %o has the sql_mode of Rails', async (keys, mode) => {
    expect((await ask(entryWith(keys), 'select @@sql_mode'))[0]).toMatch(mode);
  });

  test('keeps text whole in another encoding, and takes flags by name', async () => {
    const entry = entryWith({ encoding: 'latin1', flags: ['MULTI_STATEMENTS'] });
    expect(await ask(entry, "select 'é', length('é'); do 0")).toEqual([['é', 1]]);
  });

  test.each([
    [{}, true],
    [{ ssl_mode: 'disabled' }, false],
    [{ ssl_mode: ':required' }, true],
    [{ ssl_mode: 'SSL_MODE_VERIFY_CA', sslcapath: 'authorities' }, true],
    [{ ssl_mode: 'verify_identity', sslca: 'ca.crt' }, true],
    [{ sslca: 'stranger.crt', sslverify: false }, true],
    [{ ssl_mode: 'required', sslverify: true, sslca: 'stranger.crt', sslcapath: 'authorities' }, true],
    [{ username: 'carded', sslcert: 'client.crt', sslkey: 'client.key' }, true],
  ])('with %o connects, and whether it is encrypted is %s', async (keys, encrypted) => {
    expect(await isEncrypted(entryWith(keys))).toBe(encrypted);
  });

  test.each([
    { sslca: 'stranger.crt' },
    { sslverify: true },
    { sslverify: true, ssl_mode: 'required' },
    { 'ssl-verify-server-cert': 1, ssl_mode: 'preferred' },
    { ssl_mode: 'verify_ca' },
    { ssl: true },
  ])('with %o trusts no unknown certificate', (keys) =>
    expect(ask(entryWith(keys))).rejects.toThrow(/certificate/),
  );

  test.runIf(process.platform === 'linux')(
    "checks the host's address for verify_identity alone",
    async () => {
      const entry = entryWith({ ...(await relay('127.0.0.2')), sslca: 'ca.crt' });
      // With a list of revoked certificates, it is the adapter that starts TLS.
      for (const keys of [entry, { ...entry, sslcrl: emptyListOf(certificates) }]) {
        await expect(ask({ ...keys, ssl_mode: 'verify_identity' })).rejects.toThrow(/127\.0\.0\.2/);
        expect(await isEncrypted({ ...keys, ssl_mode: 'verify_ca' })).toBe(true);
      }
    },
  );

  const verifyingUrl = ({ host, port }) =>
    `mysql://app:app-secret@${host}:${port}/app?ssl-mode=VERIFY_IDENTITY&ssl-ca=${certificates.file('ca.crt')}`;

  test('goes to the port of a URL whose address it is to check', async () => {
    expect(await isEncrypted(verifyingUrl({ host: '127.0.0.1', port: server.port }))).toBe(true);
  });

  test.runIf(HAS_IPV6)("checks the certificate against a URL's IPv6 address", async () => {
    const { port } = await relay('::1');
    await expect(ask(verifyingUrl({ host: '[::1]', port }))).rejects.toThrow(/::1/);
  });

  test.runIf(CAN_SEE_KEEPALIVE).each([
    ['within a minute', {}, (seconds) => seconds > 10 && seconds <= 60],
    ['when the user says', { keepAliveInitialDelay: 300_000 }, (seconds) => seconds > 200 && seconds <= 300],
    ['never if the user says so', { enableKeepAlive: false }, (seconds) => seconds === undefined],
  ])('has TCP probe a silent socket whose address is checked %s', async (_, options, isRight) => {
    const address = await relay('127.0.0.1');
    await openByHand(mysql2Adapter({ uri: verifyingUrl(address), ...options }));
    await eventually(() => expect(secondsToProbe(address.port).map(isRight)).toEqual([true]));
  });

  test("fails a query with its socket's error, where the adapter has started TLS", async () => {
    const entry = { ...entryWith({ sslca: 'ca.crt' }), sslcrl: emptyListOf(certificates) };
    const [{ db, broken }, cut] = [await openByHand(mysql2Adapter(entry)), new Error('The cable was cut.')];
    const failed = failureOf(() => db.query('do 0'));
    db.connection.stream.destroy(cut);
    expect(await failed).toBe(cut);
    expect(broken).toHaveBeenCalledWith(cut);
  });

  test("has TLS asked for in a URL's query, or among mysql2's own options", async () => {
    for (const source of [
      `${server.url}?ssl-mode=REQUIRED&timezone=Z`,
      { ...server.options, ssl_mode: 'required' },
    ])
      expect(await isEncrypted(source)).toBe(true);
    expect(await isEncrypted(server.url)).toBe(false);
    expect(warnings).toEqual([]);
  });

  test("honours the spellings of MySQL's own client in a URL", async () => {
    const urlWith = (keys) => `${server.url}?${new URLSearchParams(certificates.withPaths(keys))}`;
    await expect(ask(urlWith({ 'ssl-ca': 'stranger.crt' }))).rejects.toThrow(/certificate/);
    const suite = 'TLS_CHACHA20_POLY1305_SHA256';
    const shown = async (keys, name) => (await ask(urlWith(keys), `show status like 'Ssl_${name}'`))[1];
    expect(await shown({ 'tls-ciphersuites': suite }, 'cipher')).toBe(suite);
    expect(await shown({ 'tls-version': 'TLSv1.2' }, 'version')).toBe('TLSv1.2');
  });

  test('refuses a revoked certificate, and takes another', async () => {
    const entry = entryWith({ sslca: 'ca.crt', sslcrl: 'revoked.crl', ssl_mode: 'verify_identity' });
    await expect(ask(entry)).rejects.toThrow(/revoked/);
    expect(await isEncrypted({ ...entry, sslcrl: emptyListOf(certificates) })).toBe(true);
  });

  test.each([
    [(url) => `${url}?ssl-fips-mode=ON`, /"ssl-fips-mode".*ignored/],
    [(url) => `${url}?verifyServerCertificate=true`, /"verifyServerCertificate".*ignored.*ssl-mode/],
    [(url) => `${url}?ssl-mode=REQUIRED&ssl={}`, /"ssl" in the URL is ignored/],
    [(url) => `${url}?ssl-mode=DISABLED&sslverify=true`, /"sslverify" is ignored/],
    [
      (uri) => ({ uri, ssl: { rejectUnauthorized: false, checkServerIdentity() {} } }),
      /"ssl.checkServerIdentity"/,
    ],
  ])('warns of a wish for TLS that it does not honour, case %#', async (sourceOf, warning) => {
    await ask(sourceOf(server.url));
    expect(warnings).toContainEqual(expect.stringMatching(warning));
  });

  test.runIf(CAN_RESUME).each(['ssl-mode=REQUIRED', 'ssl={"rejectUnauthorized":false}'])(
    'resumes the TLS session of a URL with %s',
    async (query) => {
      const pool = poolFor(mysql2Adapter, `${server.url}?${query}`);
      const isResumed = () => pool.withConnection((db) => db.connection.stream.isSessionReused());
      expect(await isResumed()).toBe(false);
      await pool.disconnect();
      expect(await isResumed()).toBe(true);
    },
  );

  test('ends a query with the client certificate that has replaced that of its connection', async () => {
    await server.admin(`create user renewed require x509; grant all on app.* to renewed`);
    const install = (name) => {
      for (const part of ['crt', 'key'])
        copyFileSync(certificates.file(`${name}.${part}`), certificates.file(`current.${part}`));
    };
    install('client');
    const entry = entryWith({
      username: 'renewed',
      password: '',
      sslcert: 'current.crt',
      sslkey: 'current.key',
    });
    await poolFor(mysql2Adapter, entry, { queryTimeoutMs: 300 }).withConnection(async (db) => {
      install('stranger');
      // The server now refuses the old certificate in the handshake, as it does one that has expired.
      const authority = readFileSync(certificates.file('ca.crt'));
      const trust = (pem) => (writeFileSync(certificates.file('ca.crt'), pem), server.admin('flush ssl'));
      onTestFinished(() => trust(authority));
      await trust(readFileSync(certificates.file('stranger.crt')));
      await expect(db.query('do benchmark(1e12, sha2(rand(), 256))')).rejects.toThrow(/queryTimeoutMs/);
      const running = () =>
        server.admin(`select id from information_schema.processlist where info like 'do bench%'`);
      await eventually(async () => expect(await running()).toEqual([]));
    });
  });

  test('does without TLS only if it did not ask for it', async () => {
    const withoutTls = await relay('127.0.0.1', (greeting) => {
      // After the version come an id, a salt and a filler, and then the flags, of which 0x0800 offers TLS.
      greeting[greeting.indexOf(0, 5) + 15] &= ~0x08;
      return greeting;
    });
    expect(await isEncrypted(entryWith(withoutTls))).toBe(false);
    for (const keys of [{ ssl_mode: 'required' }, { sslca: 'ca.crt' }])
      await expect(ask(entryWith({ ...withoutTls, ...keys }))).rejects.toThrow(/does not support secure/);
  });

  test('names what it cannot honour', async () => {
    for (const keys of [
      { default_file: 'my.cnf' },
      { tls_peer_fingerprint: 'AB' },
      { ssl_mode: 4 },
      { flags: 2 },
    ])
      expect(() => mysql2Adapter(entryWith(keys))).toThrow(`"${Object.keys(keys)[0]}" cannot be honoured`);
    await expect(ask(entryWith({ variables: { no_such: 1 } }))).rejects.toThrow(/Unknown system variable/);
    await ask(entryWith({ read_timeout: 5 }));
    expect(warnings).toEqual([expect.stringMatching(/"read_timeout" is ignored/)]);
  });
});
