import { dirname } from 'node:path';
import { describe, expect, it } from 'vitest';
import { dialect } from '../../../src/adapters/mysql2/config/rails-entry.js';
import { pem, planner, useBareAccount, warnings } from '../planning.js';

const file = useBareAccount();
const planOf = planner(dialect);
const url = (query) => `mysql://app@db.test/shop?${query}`;
const entry = (keys?) => ({ adapter: 'mysql2', host: 'db.test', ...keys });
const optionsOf = async (source) => (await planOf(source)).options;
const warningsOf = async (source) => (await planOf(source), warnings.splice(0));

describe('an entry', () => {
  it.each([
    [{ encoding: 'UTF8MB3' }, { charset: 'utf8' }],
    [{ encoding: 'utf8mb3_bin' }, { charset: 'utf8mb3_bin' }],
    [
      { connect_timeout: 2, multi_statement: true },
      { connectTimeout: 2000, multipleStatements: true },
    ],
    [
      { enable_cleartext_plugin: 1, get_server_public_key: 0 },
      { enableCleartextPlugin: true, allowPublicKeyRetrieval: false },
    ],
    [{ connect_attrs: { app: 'shop' } }, { connectAttributes: { app: 'shop' } }],
    [{ flags: 'compress,  -ssl no_schema2' }, { flags: ['COMPRESS', '-SSL', 'NO_SCHEMA2'], compress: true }],
    [{ flags: ['-FOUND_ROWS'] }, { flags: ['-FOUND_ROWS'] }],
    [{ socket: '/run/a.sock' }, {}],
    [{ socket: '/run/a.sock', adapter: 'trilogy' }, { socketPath: '/run/a.sock' }],
    [
      { socket: '/run/a.sock', host: undefined },
      { socketPath: '/run/a.sock', host: undefined },
    ],
    [{ local_infile: false, timeout: 5000, secure_auth: true, automatic_close: true }, {}],
  ])('with %o gives mysql2 %o', async (keys, options) => {
    expect(await optionsOf(entry({ ssl_mode: 'disabled', ...keys }))).toEqual({
      host: 'db.test',
      ...options,
    });
    expect(warnings).toEqual([]);
  });

  it.each([
    [{}, []],
    [{ init_command: 'DO 1' }, ['DO 1']],
    [{ encoding: 'latin1' }, ["SET NAMES 'latin1'"]],
    [{ collation: 'latin1_bin' }, ["SET NAMES 'latin1' COLLATE 'latin1_bin'"]],
    [{ wait_timeout: 1.5, init_command: 'DO 1' }, ['DO 1', 'SET @@SESSION.wait_timeout = 2']],
    [{ variables: { a: '12', b: '1.5' } }, ['SET @@SESSION.a = 12, @@SESSION.b = 1.5']],
    [
      { variables: { a: ':default', b: '-10.25', c: false, d: '+02:00', e: '1 2', f: "it's", g: 'v1' } },
      [
        "SET @@SESSION.a = DEFAULT, @@SESSION.b = -10.25, @@SESSION.c = false, @@SESSION.d = '+02:00', " +
          "@@SESSION.e = '1 2', @@SESSION.f = _utf8mb4 X'69742773', @@SESSION.g = 'v1'",
      ],
    ],
  ])('with %o sets a session up by %j', async (keys, setUp) => {
    expect((await planOf(entry({ strict: ':default', ...keys }))).setUp).toEqual(setUp);
  });

  it.each([
    [entry(), /,STRICT_ALL_TABLES.*,NO_AUTO_VALUE_ON_ZERO/],
    [entry({ strict: 'not off' }), /,STRICT_ALL_TABLES/],
    [entry({ strict: 'normal' }), /,STRICT_ALL_TABLES/],
    [
      entry({ strict: 'Off' }),
      /REPLACE\(@@sql_mode, 'STRICT_TRANS_TABLES', ''\), 'STRICT_ALL_TABLES', ''\), 'TRADITIONAL'/,
    ],
    [{ username: 'app' }, /^$/],
  ])('%o has the mode %s', async (source, mode) => {
    expect((await planOf(source)).setUp.join()).toMatch(mode);
  });

  it.each([
    [{ default_group: 'a' }, '"default_group" cannot be honoured: mysql2 reads no my.cnf'],
    [{ flags: 2 }, '"flags" cannot be honoured: give their names'],
    [{ flags: true }, '"flags" cannot be honoured: give their names'],
    [{ flags: '2' }, '"flags" cannot be honoured: give their names'],
    [{ flags: 'compress ssl_verify_server_cert' }, '"flags" cannot be honoured: ask for TLS with ssl_mode'],
    [{ sslcert: 'a.crt' }, '"sslcert" cannot be honoured: give both'],
    [{ tls_key: 'a.key' }, '"tls_key" cannot be honoured: give both'],
    [{ tls_version: 'TLSv1.2,1.3' }, '"tls_version" cannot be honoured'],
  ])('with %o is refused', async (keys, message) => {
    await expect(planOf(entry(keys))).rejects.toThrow(message);
  });
});

it("the keys of Rails count in a URL, and among mysql2's own options", async () => {
  expect(await planOf(url('encoding=latin1&connect_timeout=2'))).toMatchObject({
    options: { charset: 'latin1', connectTimeout: 2000 },
    setUp: ["SET NAMES 'latin1'"],
  });
  expect(await optionsOf({ host: 'db.test', username: 'app' })).toEqual({ host: 'db.test', user: 'app' });
  expect(warnings).toEqual([]);
});

it('a URL without a scheme is refused in the name of the adapter, with the scheme that it takes', async () => {
  await expect(planOf('db.test/shop')).rejects.toThrow(/^mysql2Adapter: .*mysql:\/\//);
});

describe('TLS', () => {
  /** What each attempt would insist on. */
  async function attemptsOf(source) {
    const { options, fallback } = await planOf(source);
    const demandOf = ({ ssl }) =>
      !ssl
        ? 'plain'
        : ssl.verifyIdentity
          ? 'name'
          : ssl.rejectUnauthorized === false
            ? 'encrypted'
            : 'authority';
    return [options, fallback?.options].filter(Boolean).map(demandOf).join(', then ');
  }

  it.each([
    [entry(), 'encrypted, then plain'],
    [entry({ ssl_mode: 'allow' }), 'encrypted, then plain'],
    [entry({ host: 'localhost', socket: '/run/a.sock' }), 'plain'],
    [entry({ host: 'localhost', socket: '/run/a.sock', ssl_mode: 'required' }), 'encrypted'],
    [entry({ sslverify: true }), 'name'],
    [entry({ sslverify: true, ssl_mode: 'verify_ca' }), 'authority'],
    [entry({ sslverify: false, sslca: 'missing.crt', sslcapath: 'missing' }), 'encrypted'],
    [entry({ sslverify: false }), 'encrypted, then plain'],
    [entry({ tls_passphrase: 'sesame' }), 'encrypted'],
    [entry({ ssl: true }), 'authority'],
    [entry({ ssl: true, ssl_mode: 'required' }), 'authority'],
    [entry({ ssl: false }), 'plain'],
    [entry({ stream: () => {} }), 'plain'],
    [entry({ uri: url('') }), 'plain'],
    [{ username: 'app' }, 'plain'],
  ])('with %o is %s', async (source, attempts) => {
    expect([await attemptsOf(source), warnings]).toEqual([attempts, []]);
  });

  it('is given up only for a server that has none', async () => {
    const { isFor } = (await planOf(entry())).fallback;
    expect([{ code: 'HANDSHAKE_NO_SSL_SUPPORT' }, { code: 'HANDSHAKE_SSL_ERROR' }].map(isFor)).toEqual([
      true,
      false,
    ]);
  });

  it.each(['tls_', 'ssl', 'ssl_', 'ssl-'])('has its files under names that begin with %s', async (start) => {
    const paths = {
      ca: file('a.crt'),
      capath: dirname(file('b/b.crt')),
      crl: file('a.crl'),
      crlpath: dirname(file('c/c.crl')),
    };
    const keys = Object.fromEntries(Object.entries(paths).map(([part, path]) => [start + part, path]));
    expect((await optionsOf(entry({ ...keys, sslverify: false, ssl_mode: 'verify_ca' }))).ssl).toEqual({
      rejectUnauthorized: true,
      ca: ['a.crt', 'b/b.crt'].map(pem),
      crl: ['a.crl', 'c/c.crl'].map(pem),
    });
  });

  it.each([
    [{ tls_version: 'TLSv1.3, TLSv1.1,TLSv1.2' }, { minVersion: 'TLSv1.1', maxVersion: 'TLSv1.3' }],
    [{ sslcipher: 'OLD' }, { ciphers: 'OLD' }],
    [{ tls_ciphersuites: 'NEW' }, { ciphers: 'NEW:DEFAULT' }],
    [{ tls_ciphersuites: 'NEW', sslcipher: 'OLD' }, { ciphers: 'NEW:OLD' }],
  ])('with %o has %o', async (keys, settings) => {
    expect((await optionsOf(entry(keys))).ssl).toEqual({ rejectUnauthorized: false, ...settings });
  });

  it.each([
    [{ host: '127.0.0.1' }, true],
    [{ host: undefined, uri: 'mysql://127.0.0.1/shop' }, true],
    [{ host: undefined, uri: 'mysql://[::1]/shop' }, true],
    [{ host: '', uri: 'mysql://127.0.0.1/shop' }, true],
    [{ host: undefined, uri: 'mysql://127.0.0.1/shop?socketPath=/run/a.sock' }, false],
    [{ host: undefined }, false],
    [{ host: 'db.test' }, false],
    [{ host: '127.0.0.1', ssl_mode: 'verify_ca' }, false],
    [{ host: '127.0.0.1', socketPath: '/run/a.sock' }, false],
  ])('with %o needs a socket that knows the address to check: %s', async (keys, needsOne) => {
    expect('stream' in (await optionsOf(entry({ ssl_mode: 'verify_identity', ...keys })))).toBe(needsOne);
  });

  it("goes over the user's own stream, also to an address", async () => {
    const stream = () => {};
    const options = await optionsOf(entry({ ssl_mode: 'verify_identity', host: '127.0.0.1', stream }));
    expect(options.stream).toBe(stream);
  });
});

it.each([
  [entry({ read_timeout: 5 }), '"read_timeout" is ignored: mysql2 has a timeout only for each query'],
  [entry({ local_infile: true }), '"local_infile" is ignored: use mysql2\'s infileStreamFactory'],
  [entry({ sslverify: true, ssl_mode: 'disabled' }), '"sslverify" is ignored: the mode turns TLS off'],
  [{ uri: url('ssl={}'), ssl: {} }, '"ssl" in the URL is ignored: the other settings of TLS count'],
  [
    { ssl: { require: true, checkServerIdentity: undefined, servername: 'a' } },
    '"ssl.servername" is ignored',
  ],
  [{ server: 'a' }, 'use host'],
  [{ pwd: 'a' }, 'use password'],
  [{ schema: 'a' }, 'use database'],
  [{ ca: 'a' }, 'use ssl'],
  [{ resetOnRelease: true }, 'use { resetSession: true }'],
  [{ socketpath: 'a' }, 'use socketPath'],
  [url('user=a'), 'write it as mysql://'],
  [url('useSSL=true'), 'use ssl={}'],
  [url('verifyServerCertificate=true'), 'use ssl-mode=VERIFY_IDENTITY'],
  [url('clientCertificateKeyStoreUrl=a'), 'use ssl-cert and ssl-key'],
  [url('enabledTLSProtocols=a'), 'use tls-version'],
  [url('enabledSSLCipherSuites=a'), 'use ssl-cipher'],
])('%o is warned of', async (source, sentence) => {
  expect(await warningsOf(source)).toEqual([expect.stringContaining(sentence)]);
});

it.each([[{ ssl: 'Amazon RDS' }], [{ ssl: null }], [url('ssl={}')], [{ uri: url(''), ssl: { ca: 'a' } }]])(
  '%o is not warned of',
  async (source) => {
    expect(await warningsOf(source)).toEqual([]);
  },
);
