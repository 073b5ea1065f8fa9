import { Socket } from 'node:net';
import { dirname } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { asReadByPg } from '../../../src/adapters/pg/config/as-read.js';
import { forFirstHost, hostListOf } from '../../../src/adapters/pg/config/host-list.js';
import { keepaliveOf } from '../../../src/adapters/pg/config/keepalive.js';
import { dialect } from '../../../src/adapters/pg/config/rails-entry.js';
import { pem, planner, stubEnv, useBareAccount, warnings } from '../planning.js';

const file = useBareAccount();
const planOf = planner(dialect);
const url = (query) => `postgres://app@db.test/shop?${query}`;
const entry = (keys) => ({ adapter: 'postgresql', host: 'db.test', ...keys });
const sslOf = async (source) => asReadByPg((await planOf(source)).options).ssl;
const warningsOf = async (source) => (await planOf(source), warnings.splice(0));
const saying = (...parts) => parts.map((part) => expect.stringContaining(part));

describe('a list of hosts', () => {
  const labelsOf = (options) => hostListOf(options)?.hosts.map(({ label }) => label);

  it.each([
    [{ host: 'a, b', port: '1 ,2' }, ['a:1', 'b:2']],
    [{ host: ['a', 'b'], port: 65535 }, ['a:65535', 'b:65535']],
    [{ host: 'a,', port: '5_433' }, ['a:5433', 'localhost:5433']],
    [{ hostaddr: '10.0.0.1,10.0.0.2' }, ['10.0.0.1:5432', '10.0.0.2:5432']],
    [{ host: '/run,a', hostaddr: '10.0.0.1,10.0.0.2' }, ['10.0.0.1:5432', 'a:5432']],
    [{ host: '/run/a,/run/b' }, ['/run/a:5432', '/run/b:5432']],
    [{ connectionString: 'postgres://u:p%40@a:1,[::1],%2Frun/shop' }, ['a:1', '::1:5432', '/run:5432']],
    [{ connectionString: 'postgres://a,b/shop', host: 'c', port: 9 }, ['a:5432', 'b:5432']],
    [{ connectionString: 'postgres://a/shop?host=b,c&port=1,2' }, ['b:1', 'c:2']],
    [{ connectionString: 'postgres://a,b/shop', url: 'postgres://c,d/shop' }, ['a:5432', 'b:5432']],
    [{ url: 'postgres://a,b/shop', port: 9 }, ['a:9', 'b:9']],
    [{ url: new URL('postgres:///shop?host=a,b') }, ['a:5432', 'b:5432']],
    [{ connectionString: 'socket:/run?db=shop', target_session_attrs: 'primary' }, ['/run:5432']],
    [{ connectionString: '/run', target_session_attrs: 'primary' }, ['/run:5432']],
    [{ host: 'a', load_balance_hosts: 'random' }, ['a:5432']],
    [{ host: 'a', target_session_attrs: '', load_balance_hosts: null }, undefined],
    [{ connectionString: 'postgres:///shop', host: 'a,b' }, undefined],
  ])('in %o is %j', (options, labels) => {
    expect(labelsOf(options)).toEqual(labels);
  });

  it('may come from the environment, which the options override', () => {
    stubEnv({ PGHOST: 'a,b', PGPORT: '1,2', PGTARGETSESSIONATTRS: 'standby', PGLOADBALANCEHOSTS: 'random' });
    expect([labelsOf({}), labelsOf({ connectionString: 'postgres://c,d/shop' })]).toEqual([
      ['a:1', 'b:2'],
      ['c:1', 'd:2'],
    ]);
    expect(hostListOf({})).toMatchObject({ target: 'standby', isRandom: true });
    const own = { target_session_attrs: 'read-only', load_balance_hosts: 'disable' };
    expect(hostListOf(own)).toMatchObject({ target: 'read-only', isRandom: false });
    expect(() => hostListOf({ host: 'a,b,c' })).toThrow('there are 3 hosts, but port lists 2');
  });

  it('is not a folder with a comma in its name', () => {
    expect(hostListOf({ host: dirname(file('a,b/.s.PGSQL.5432')) })).toBeUndefined();
  });

  it('gives each host the rest of the options, and the first stands for all', () => {
    const given = (options) => hostListOf(options).hosts.map((host) => host.given);
    expect(given({ host: 'a,b', hostaddr: ',10.0.0.2', port: '1,2', user: 'app' })).toEqual([
      { host: 'a', port: 1, user: 'app' },
      { host: 'b', port: 2, user: 'app', hostaddr: '10.0.0.2' },
    ]);
    const connectionString = 'postgresql://u:p@x/shop?host=a%26b,c&ghost=1&hostaddr=fe80::1%25eth0,&port=1';
    expect(given({ connectionString, port: 9, hostaddr: '10.0.0.9' })).toEqual([
      {
        connectionString: 'postgresql://u:p@localhost/shop?ghost=1&host=a%26b&port=1&hostaddr=fe80::1%25eth0',
      },
      { connectionString: 'postgresql://u:p@localhost/shop?ghost=1&host=c&port=1' },
    ]);
    const single = { host: 'a', target_session_attrs: 'primary' };
    expect([given(single)[0] === single, forFirstHost(single) === single]).toEqual([true, true]);
    expect(forFirstHost({ host: 'a,b', port: 'x,y' })).toEqual({ host: 'a', port: 5432 });
  });

  it.each([
    [
      { host: 'a,b', hostaddr: '10.0.0.1' },
      'there are 2 hosts, but hostaddr lists 1. Give one for each host.',
    ],
    [{ host: 'a', hostaddr: '10.0.0.1,10.0.0.2' }, 'there are 2 hosts, but host lists 1.'],
    ...['1,0', '1,65536', '1,1e3', '1,2.5', '1,+2'].map((port) => [
      { host: 'a,b', port },
      'each port must be a number',
    ]),
    [
      { target_session_attrs: 'master' },
      'read-write, read-only, primary, standby, prefer-standby, not "master".',
    ],
    [{ load_balance_hosts: 'a password' }, 'load_balance_hosts must be one of disable, random.'],
    [{ load_balance_hosts: true }, 'load_balance_hosts must be one of disable, random.'],
  ])('in %o is refused', (options, message) => {
    expect(() => hostListOf(options)).toThrow(message);
  });

  it('is refused by the name of the variable, if that is what is wrong', () => {
    stubEnv({ PGTARGETSESSIONATTRS: 'master' });
    expect(() => hostListOf({})).toThrow('PGTARGETSESSIONATTRS must be one of');
  });
});

it.each([
  [{}, true, 30_000],
  [{ connectionString: url('keepalives=0&keepalives_idle=5') }, false, 5000],
  [{ connectionString: url('keepalives=1&keepalives_idle=0') }, true, 30_000],
  [
    {
      connectionString: url('keepalives=0&keepalives_idle=5'),
      keepAlive: true,
      keepAliveInitialDelayMillis: 0,
    },
    true,
    0,
  ],
])('TCP keepalive with %o is %s, after %i ms', (config, keepAlive, keepAliveInitialDelayMillis) => {
  expect(keepaliveOf(config)).toEqual({ keepAlive, keepAliveInitialDelayMillis });
});

describe("libpq's keys in pg's own URL", () => {
  it('add to TLS what pg passes over, and keep what it reads', async () => {
    const lists = `sslcrl=${file('a.crl')}&sslcrldir=${dirname(file('lists/b.crl'))}`;
    const versions = 'ssl_min_protocol_version=TLSv1.2&ssl_max_protocol_version=TLSv1.3';
    const files = `sslrootcert=${file('ca.crt')}&sslcert=${file('app.crt')}&sslkey=${file('app.key')}`;
    const all = `sslmode=verify-full&${files}&${lists}&${versions}&sslpassword=sesame&sslnegotiation=direct`;
    expect(await sslOf(url(all))).toEqual({
      ...{ ca: pem('ca.crt'), cert: pem('app.crt'), key: pem('app.key'), passphrase: 'sesame' },
      ...{ crl: [pem('a.crl'), pem('lists/b.crl')], minVersion: 'TLSv1.2', maxVersion: 'TLSv1.3' },
    });
    expect([(await planOf(url(all))).options.sslnegotiation, warnings]).toEqual(['direct', []]);
  });

  it("take the system's authorities only where the name is checked", async () => {
    for (const query of ['sslrootcert=system', 'sslrootcert=system&sslmode=verify-full'])
      expect(await sslOf(url(query))).toEqual({});
    expect(await sslOf({ connectionString: url('sslrootcert=system'), ssl: { servername: 'a' } })).toEqual({
      servername: 'a',
    });
    await expect(planOf(url('sslrootcert=system&sslmode=require'))).rejects.toThrow(
      'use sslmode=verify-full',
    );
  });

  it.each([
    [
      'sslmode=verify-full&ssl_min_protocol_version=1.3',
      '"ssl_min_protocol_version" in the URL is ignored: it must be',
    ],
    ['sslmode=no-verify&sslcrl=a.crl', '"sslcrl" in the URL is ignored: no certificate is checked'],
    [
      'sslmode=verify-full&sslcrl=missing.crl',
      '"sslcrl" in the URL is ignored: the file that it names cannot be read',
    ],
    ['sslpassword=sesame', '"sslpassword" in the URL is ignored: the connection has no TLS'],
    ['host=/run&hostaddr=10.0.0.1&sslpassword=sesame', 'the connection has no TLS'],
    ['channel_binding=require', 'cannot insist on it. Use channel_binding=prefer'],
    ['statement_timeout=30s', '"statement_timeout" is taken as 30 ms'],
    ['lock_timeout=+2+min', '"lock_timeout" is taken as 2 ms'],
    ['idle_in_transaction_session_timeout=5msec', 'is taken as 5 ms'],
  ])('are warned of in ?%s', async (query, sentence) => {
    expect(await warningsOf(url(query))).toEqual(saying(sentence));
  });

  it.each([
    'host=/run&sslpassword=sesame',
    'sslpassword=&sslnegotiation=postgres',
    'statement_timeout=30000&lock_timeout=50+ms+&idle_in_transaction_session_timeout=10+',
    'channel_binding=prefer',
    'channel_binding=disable',
    'schema=public&pgbouncer=true&sslsni=1&gssencmode=prefer&keepalives=1&keepalives_idle=5',
  ])('are not warned of in ?%s', async (query) => {
    expect(await warningsOf(url(query))).toEqual([]);
  });

  it.each([
    ['require_auth=md5', 'pg cannot check that'],
    ['gssencmode=require', 'pg has no GSSAPI'],
    ['oauth_scope=a', 'pg has no OAuth'],
    ['scram_client_key=a', 'pg needs the password itself'],
    ['service=shop', 'pg reads no service file'],
    ['passfile=a', 'set the environment variable PGPASSFILE'],
    ['tcp_user_timeout=5', 'Node cannot set that'],
    ['sslcompression=1', 'Node does not compress'],
    ['sslsni=0', "pg always sends the server's name"],
    ['sslcertmode=disable', 'pg sends a certificate whenever'],
    ['sslkeylogfile=a', 'start Node with --tls-keylog'],
    ['max_protocol_version=3.2', 'pg speaks version 3.0'],
    ['username=app', 'use user'],
    ['dbname=shop', 'put the name after the host'],
    ['ssl=false', 'use sslmode=disable'],
    ['sslaccept=strict', 'use sslmode'],
    ['currentSchema=shop', 'use options=-c'],
    ['socket_timeout=5', 'use query_timeout'],
  ])('have ?%s ignored, with the fix', async (query, fix) => {
    expect(await warningsOf(url(query))).toEqual(
      saying(`"${query.split('=')[0]}" in the URL is ignored: ${fix}`),
    );
  });

  it.each([
    ['sslmode=verify-full&channel_binding=prefer', true],
    ['sslmode=verify-full&channel_binding=disable', undefined],
    ['sslmode=verify-full', undefined],
    ['channel_binding=prefer', false],
  ])('in ?%s have the login bound to TLS: %s', async (query, isBound) => {
    expect((await planOf(url(query))).options.enableChannelBinding).toBe(isBound);
  });

  it.each([
    [true, 'sslmode=disable', true],
    [true, 'sslmode=no-verify', true],
    [{ servername: 'a' }, 'sslmode=verify-full', true],
    [{ servername: 'a', minVersion: undefined }, 'sslmode=verify-full', true],
    [true, 'sslmode=verify-full', false],
    [false, 'sslmode=verify-full', false],
    ['no-verify', 'sslmode=no-verify', false],
    [{ rejectUnauthorized: false }, 'sslmode=no-verify', false],
    [{ require: true, ca: undefined }, 'sslmode=verify-full', false],
    [{ servername: 'a' }, '', false],
  ])('beside ssl: %o, in ?%s, are said to replace it: %s', async (ssl, query, isSaid) => {
    const said = await warningsOf({ connectionString: url(query), ssl });
    expect(said).toEqual(isSaid ? saying('the option "ssl" is ignored') : []);
  });

  it.each([
    ['a new socket', () => undefined],
    ['the socket that is given', (socket) => socket],
    ['the socket that a function makes', (socket) => () => socket],
  ])('have %s go to hostaddr, and leave the name to TLS', async (name, streamOf) => {
    const connect = vi.spyOn(Socket.prototype, 'connect').mockReturnThis();
    const socket = new Socket();
    const connectionString = url('hostaddr=10.0.0.1&port=6432');
    const { options } = await planOf({ connectionString, stream: streamOf(socket) });
    const used = options.stream({}).connect(6432, 'db.test');
    expect([connect.mock.calls, used === socket]).toEqual([
      [[{ host: '10.0.0.1', port: 6432 }]],
      name !== 'a new socket',
    ]);
    expect(asReadByPg(options).host).toBe('db.test');
  });
});

it.each([
  [{ hostname: 'a' }, 'use host'],
  [{ pwd: 'a' }, 'use password'],
  [{ databaseName: 'a' }, 'use database'],
  [{ rejectUnauthorized: false }, 'use ssl'],
  [{ searchPath: 'a' }, "use options: '-c search_path"],
  [{ keepalives: 1 }, 'use keepAlive.'],
  [{ keepalives_idle: 1 }, 'use keepAliveInitialDelayMillis'],
  [{ allowExitOnIdle: true }, 'let the pool decide'],
  [{ statement_timeout: '5s' }, 'is taken as 5 ms'],
])("%o among pg's options is warned of", async (options, fix) => {
  expect(await warningsOf({ host: 'db.test', ...options })).toEqual(saying(fix));
});

describe("libpq's environment variable", () => {
  const SECURE = 'sslmode=verify-full';

  it.each([
    ['PGSSLMODE', 'verify', 'pg does not know its value', ['disable', 'allow', 'require']],
    ['PGREQUIRESSL', '1', 'use PGSSLMODE', ['0']],
    ['PGSSLNEGOTIATION', 'direct', 'set PGSSLMODE too', ['postgres']],
    ['PGSSLROOTCERT', 'system', 'put sslrootcert in the URL'],
    ['PGSSLCERT', 'a', 'put sslcert in the URL'],
    ['PGSSLKEY', 'a', 'put sslkey in the URL'],
    ['PGSSLCRL', 'a', 'put sslcrl in the URL'],
    ['PGSSLCRLDIR', 'a', 'put sslcrldir in the URL'],
    ['PGSSLMINPROTOCOLVERSION', 'a', 'put ssl_min_protocol_version in the URL'],
    ['PGSSLMAXPROTOCOLVERSION', 'a', 'put ssl_max_protocol_version in the URL'],
    ['PGSSLCOMPRESSION', '1', 'Node does not compress', ['0']],
    ['PGSSLSNI', '0', 'pg always sends', ['1']],
    ['PGSSLCERTMODE', 'require', 'pg sends a certificate', ['allow']],
    ['PGCHANNELBINDING', 'require', 'pg cannot insist', ['prefer', 'disable']],
    ['PGREQUIREAUTH', 'md5', 'pg cannot check that'],
    ['PGREQUIREPEER', 'postgres', 'pg cannot check that'],
    ['PGGSSENCMODE', 'require', 'pg has no GSSAPI', ['disable', 'prefer']],
    ['PGKRBSRVNAME', 'a', 'pg has no GSSAPI'],
    ['PGGSSLIB', 'a', 'pg has no GSSAPI'],
    ['PGGSSDELEGATION', '1', 'pg has no GSSAPI', ['0']],
    ['PGSERVICE', 'shop', 'pg reads no service file'],
    ['PGHOSTADDR', '10.0.0.1', 'put hostaddr in the URL'],
    ['PGCONNECT_TIMEOUT', '5', 'use connectionTimeoutMillis', ['0']],
    ['PGCLIENTENCODING', 'LATIN1', 'pg speaks UTF-8', ['UTF8', 'utf-8', 'unicode', 'auto']],
    ['PGMINPROTOCOLVERSION', '3.2', 'pg speaks version 3.0', ['3.0']],
    ['PGTZ', 'UTC', "use options: '-c timezone="],
    ['PGDATESTYLE', 'ISO', "use options: '-c datestyle="],
    ['PGGEQO', 'off', "use options: '-c geqo="],
  ])(
    '%s=%s is warned of, and a value that asks for nothing is not',
    async (name, value, fix, harmless = []) => {
      stubEnv({ [name]: value });
      expect(await warningsOf(url(''))).toEqual(saying(`variable ${name} is ignored: ${fix}`));
      for (const each of [...harmless, '']) {
        stubEnv({ [name]: each });
        expect(await warningsOf(url(''))).toEqual([]);
      }
    },
  );

  it.each([
    [
      { PGSSLMODE: 'verify', PGREQUIRESSL: '1', PGSSLNEGOTIATION: 'direct', PGSSLROOTCERT: 'system' },
      url(SECURE),
    ],
    [
      { PGSSLROOTCERT: 'a', PGSSLCERT: 'a', PGSSLKEY: 'a', PGSSLCRL: 'a', PGSSLCRLDIR: 'a' },
      { host: 'db.test', ssl: { ca: 'a', cert: 'a', key: 'a', crl: 'a' } },
    ],
    [
      { PGSSLMINPROTOCOLVERSION: 'a', PGSSLMAXPROTOCOLVERSION: 'a' },
      { host: 'db.test', ssl: { minVersion: 'TLSv1.2', maxVersion: 'TLSv1.3' } },
    ],
    ...[url('sslmode=disable'), url('ssl=0'), url('host=/run'), { host: 'db.test', ssl: false }].map(
      (source) => [{ PGSSLCERT: 'a' }, source],
    ),
    [{ PGCHANNELBINDING: 'require' }, url('channel_binding=disable')],
    [{ PGHOSTADDR: '10.0.0.1' }, url('hostaddr=10.0.0.2')],
    [{ PGHOSTADDR: '10.0.0.1' }, { hostaddr: '10.0.0.2' }],
    [{ PGCONNECT_TIMEOUT: '5' }, { connectionTimeoutMillis: 5000 }],
    [{ PGTZ: 'UTC' }, url('options=-c%20TimeZone%3DUTC')],
    [{ PGTZ: 'UTC' }, { options: '-c timezone=UTC' }],
    [{ PGTZ: 'UTC', PGOPTIONS: '-c timezone=UTC' }, url('')],
  ])('in %o is not warned of, as %o says the same or overrides it', async (variables, source) => {
    stubEnv(variables);
    expect(await warningsOf(source)).toEqual([]);
  });

  it.each([
    [{ PGSSLROOTCERT: 'system' }, url('sslmode=no-verify')],
    [{ PGSSLROOTCERT: 'ca.crt' }, url(SECURE)],
    [{ PGTZ: 'UTC', PGOPTIONS: '-c timezone=UTC' }, url('options=-c%20geqo%3Doff')],
  ])('in %o is warned of, as %s does not live up to it', async (variables, source) => {
    stubEnv(variables);
    expect(await warningsOf(source)).toEqual(saying(Object.keys(variables)[0]));
  });
});

describe("an entry's TLS", () => {
  /** What each attempt would insist on. */
  async function attemptsOf(keys) {
    const { options, fallback } = await planOf(entry(keys));
    const demandOf = ({ ssl }) => {
      if (!ssl) return 'plain';
      const checksName =
        ssl.checkServerIdentity?.('localhost', { subject: { CN: 'localhost' } }) !== undefined;
      return ssl.rejectUnauthorized ? (checksName ? 'name' : 'authority') : 'encrypted';
    };
    return [options, fallback?.options].filter(Boolean).map(demandOf).join(', then ');
  }

  it.each([
    [{}, {}, 'encrypted, then plain'],
    [{ sslmode: 'allow' }, {}, 'plain, then encrypted'],
    [{ ssl_mode: 'verify-full' }, {}, 'name'],
    [{ requiressl: 1 }, {}, 'encrypted'],
    [{ sslpassword: 'sesame' }, {}, 'encrypted'],
    [{ sslpassword: 'sesame' }, { PGSSLMODE: 'verify-full' }, 'name'],
    [{ sslmode: 'require', ssl: true }, {}, 'name'],
    [{ sslmode: 'verify-ca', ssl: { ca: 'own' } }, {}, 'name'],
    [{ ssl: false }, { PGSSLMODE: 'require' }, 'plain'],
    [{ sslrootcert: 'system' }, {}, 'name'],
    [{ sslrootcert: 'system', sslmode: 'disable' }, {}, 'plain'],
    [{ sslmode: 'verify-full', host: '/run' }, {}, 'plain'],
    [{ sslmode: 'disable' }, { PGSSLMODE: 'nonsense' }, 'plain'],
    [{}, { PGSSLMODE: 'disable' }, 'plain'],
    [{}, { PGREQUIRESSL: '1' }, 'encrypted'],
    [{}, { PGREQUIRESSL: '01' }, 'encrypted, then plain'],
    [{ stream: () => {} }, {}, 'plain'],
    [{ adapter: undefined, username: 'app' }, {}, 'plain'],
    [{ sslcompression: false, sslsni: true, sslcertmode: 'allow' }, {}, 'encrypted, then plain'],
    [{ sslcompression: 0, sslsni: 1, gssencmode: 'prefer' }, {}, 'encrypted, then plain'],
  ])('with %o and the variables %o is %s', async (keys, variables, attempts) => {
    stubEnv(variables);
    expect(await attemptsOf(keys)).toBe(attempts);
  });

  it('falls back only for a refusal that the other way could mend', async () => {
    const failure = (message, code?) => Object.assign(new Error(message), { code });
    const errors = [
      failure('no pg_hba.conf entry', '28000'),
      failure('The server does not support SSL connections'),
      failure('role "app" does not exist', '28000'),
      failure('could not load pg_hba.conf', 'F0000'),
    ];
    const verdictsOf = async (sslmode) => errors.map((await planOf(entry({ sslmode }))).fallback.isFor);
    expect([await verdictsOf('prefer'), await verdictsOf('allow')]).toEqual([
      [true, true, false, false],
      [true, false, false, false],
    ]);
  });

  it("takes a file from the entry, else from libpq's variable, else from its usual place", async () => {
    const filesOf = async (keys?) => ((ssl) => [ssl.ca, ssl.crl])(await sslOf(entry(keys)));
    const holding = (...lists) => lists.map((names) => names?.map(pem));
    file('.postgresql/root.crl');
    stubEnv({ PGSSLCRLDIR: dirname(file('lists/a.crl')) });
    expect(await filesOf()).toEqual([undefined, undefined]);
    file('.postgresql/root.crt');
    expect(await filesOf()).toEqual(holding(['.postgresql/root.crt'], ['lists/a.crl']));
    stubEnv({ PGSSLCRLDIR: undefined });
    expect(await filesOf()).toEqual(holding(['.postgresql/root.crt'], ['.postgresql/root.crl']));
    stubEnv({ PGSSLROOTCERT: file('b.crt'), PGSSLCRL: file('b.crl') });
    expect(await filesOf()).toEqual(holding(['b.crt'], ['b.crl']));
    const named = {
      sslrootcert: file('c.crt'),
      sslcrl: file('c.crl'),
      sslcrldir: dirname(file('more/d.crl')),
    };
    expect(await filesOf(named)).toEqual(holding(['c.crt'], ['c.crl', 'more/d.crl']));
  });

  it("checks libpq's list of revoked certificates only where certificates are checked", async () => {
    stubEnv({ PGSSLCRL: file('a.crl') });
    const listOf = async (sslmode) => (await sslOf(entry({ sslmode }))).crl;
    expect([await listOf('require'), await listOf('verify-full')]).toEqual([undefined, [pem('a.crl')]]);
  });

  it("takes a client's certificate from the same places, and only with its key", async () => {
    file('.postgresql/postgresql.key');
    expect((await sslOf(entry({}))).key).toBeUndefined();
    file('.postgresql/postgresql.crt');
    await expect(planOf(entry({}))).rejects.toThrow('"~/.postgresql/postgresql.key" cannot be honoured');
    stubEnv({ PGSSLKEY: file('app.key') });
    await expect(planOf(entry({}))).rejects.toThrow('"PGSSLKEY" cannot be honoured');
    stubEnv({ PGSSLCERT: 'missing.crt' });
    await expect(planOf(entry({}))).rejects.toThrow('"PGSSLCERT" cannot be honoured');
  });

  it("has the entry's versions, and else those of the variables", async () => {
    stubEnv({ PGSSLMINPROTOCOLVERSION: 'TLSv1.1', PGSSLMAXPROTOCOLVERSION: 'TLSv1.3' });
    const ssl = await sslOf(entry({ ssl_min_protocol_version: 'TLSv1.2' }));
    expect(ssl).toMatchObject({ minVersion: 'TLSv1.2', maxVersion: 'TLSv1.3' });
  });

  it.each([
    [{ sslcert: 'a.crt' }, '"sslcert" cannot be honoured: give both'],
    [{ sslkey: 'a.key' }, '"sslkey" cannot be honoured: give both'],
    [{ sslmode: 'verify-ca' }, '"sslmode" cannot be honoured: verify-ca needs an sslrootcert'],
    [{ sslrootcert: 'system', sslmode: 'require' }, '"sslrootcert" cannot be honoured: anybody can get'],
    [{ sslcompression: 1 }, 'Node does not compress TLS'],
    [{ sslsni: 0 }, "pg always sends the server's name"],
    [{ sslcertmode: 'require' }, 'pg sends a certificate whenever'],
    [{ sslmode: 'require', connectionString: url('ssl=1') }, 'connectionString has settings of TLS too'],
    [{ sslmode: 'require', connectionString: url('port=1&ssl=1') }, '"sslmode" cannot be honoured'],
    [{ channel_binding: 'require' }, '"channel_binding" cannot be honoured: pg cannot insist'],
    [{ service: 'shop' }, 'pg reads no service file'],
    [{ passfile: 'a' }, 'set the environment variable PGPASSFILE'],
    [{ requirepeer: 'a' }, 'pg cannot check that'],
    [{ gssencmode: 'require' }, 'pg has no GSSAPI'],
  ])('is refused with %o', async (keys, message) => {
    await expect(planOf(entry(keys))).rejects.toThrow(message);
  });

  it.each(['disable', 'allow', 'prefer'])('has requiressl warned of beside sslmode %s', async (sslmode) => {
    const said = await warningsOf(entry({ requiressl: true, sslmode }));
    expect(said).toEqual(saying('"requiressl" is ignored: sslmode overrides it'));
    expect(await warningsOf(entry({ requiressl: true, sslmode: 'require' }))).toEqual([]);
  });
});

describe('an entry', () => {
  it("has its keys given to pg in pg's words", async () => {
    const keys = { connect_timeout: 2, keepalives: 0, keepalives_idle: 3, channel_binding: 'prefer' };
    expect((await planOf(entry(keys))).options).toMatchObject({
      ...{ connectionTimeoutMillis: 2000, keepAlive: false },
      ...{ keepAliveInitialDelayMillis: 3000, enableChannelBinding: true },
    });
    expect((await planOf(entry({ channel_binding: 'disable' }))).options.enableChannelBinding).toBe(false);
  });

  it('takes PGHOST only if it names no host', async () => {
    stubEnv({ PGHOST: 'other.test' });
    const hostOf = async (keys) => (await planOf(entry(keys))).options.host;
    expect([await hostOf({}), await hostOf({ host: undefined })]).toEqual(['db.test', 'other.test']);
  });

  it('sets a session up in one statement, and in none if there is nothing to set', async () => {
    const keys = { schema_order: `'$user', 'my app',public`, variables: { work_mem: ':default' } };
    expect((await planOf(entry(keys))).setUp).toEqual([
      `SELECT pg_catalog.set_config('search_path', '"$user","my app",public', false), ` +
        "pg_catalog.set_config('work_mem', NULL, false)",
    ]);
    expect((await planOf(entry({}))).setUp).toEqual([]);
  });

  it.each([
    [{ gsslib: 'a' }, ['"gsslib" is ignored: pg has no GSSAPI']],
    [{ keepalives_count: 3 }, ['"keepalives_count" is ignored: Node cannot set that']],
    [{ encoding: 'utf8mb4' }, ['"encoding" is ignored: pg speaks UTF-8']],
    [{ encoding: 'UTF-8', template: 'a', timeout: 5000, gssencmode: 'disable' }, []],
  ])('with %o is warned of: %j', async (keys, sentences) => {
    expect(await warningsOf(entry(keys))).toEqual(saying(...sentences));
  });
});
