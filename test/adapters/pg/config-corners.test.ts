import { rmSync, writeFileSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { asReadByPg } from '../../../src/adapters/pg/config/as-read.js';
import { hostListOf } from '../../../src/adapters/pg/config/host-list.js';
import { dialect } from '../../../src/adapters/pg/config/rails-entry.js';
import { pgAdapter, Pool } from '../../../src/integrations/pg-pool/index.js';
import { freePort } from '../../support/server-process.js';
import { pem, planner, stubEnv, useBareAccount, warnings } from '../planning.js';

const file = useBareAccount();
const planOf = planner(dialect);
const url = (query) => `postgres://app@db.test/shop?${query}`;
const entry = (keys) => ({ adapter: 'postgresql', host: 'db.test', ...keys });
const optionsOf = async (source) => (await planOf(source)).options;
const warningsOf = async (source) => (await planOf(source), warnings.splice(0));

describe('a list of hosts', () => {
  const labelsOf = (options) => hostListOf(options)?.hosts.map(({ label }) => label);

  it.each([
    [{ connectionString: '?host=a,b' }, { connectionString: 'postgres://localhost?host=a&port=5432' }],
    [{ url: 'postgres://u@a:1,b/shop' }, { url: 'postgres://u@localhost/shop?host=a&port=1' }],
    [
      { connectionString: ' "postgres://a,b/shop" ' },
      { connectionString: 'postgres://localhost/shop?host=a&port=5432' },
    ],
  ])('in %o gives its first host %o', (options, given) => {
    expect(hostListOf(options).hosts[0].given).toEqual(given);
  });

  it("is found in a URL under another driver's key", () => {
    expect(labelsOf({ databaseUrl: 'postgres://a,b/shop' })).toEqual(['a:5432', 'b:5432']);
  });

  it('takes a single PGPORT for each host', () => {
    stubEnv({ PGPORT: '7' });
    expect(labelsOf({ host: 'a,b' })).toEqual(['a:7', 'b:7']);
  });

  it('is a list even if a relative path of that name exists, as only an absolute one is a socket', () => {
    const host = relative('.', dirname(file('a,b/.s.PGSQL.5432')));
    expect(labelsOf({ host })).toHaveLength(2);
  });

  it('keeps a folder with a comma in its name as one host', () => {
    const host = dirname(file('a,b/.s.PGSQL.5432'));
    expect(labelsOf({ host, target_session_attrs: 'primary' })).toEqual([`${host}:5432`]);
  });

  it("leaves the port of a single host to pg's own reading", () => {
    const options = { host: 'a', port: '5433/tcp', target_session_attrs: 'primary' };
    expect(asReadByPg(hostListOf(options).hosts[0].given).port).toBe(5433);
  });

  it.each([
    [{ connectionString: 'postgres://a,[::1]5432/shop' }, 'each port must be a number'],
    [{ url: 'mysql://a,b/shop' }, 'pgAdapter: the URL (url) is a mysql URL.'],
    [{ connectionString: 'mysql://a,b/shop' }, 'pgAdapter: the URL (connectionString) is a mysql URL.'],
  ])('in %o is refused', (options, message) => {
    expect(() => hostListOf(options)).toThrow(message);
  });

  it('is refused by the name of the variable that stands in for a null', () => {
    stubEnv({ PGLOADBALANCEHOSTS: 'yes' });
    expect(() => hostListOf({ load_balance_hosts: null })).toThrow(
      'pgAdapter: PGLOADBALANCEHOSTS must be one of disable, random, not "yes".',
    );
  });
});

describe("pg's own options", () => {
  it("are refused in the adapter's name if the URL is not valid", async () => {
    await expect(planOf('postgres://app@db.test:port/shop')).rejects.toThrow(
      /^pgAdapter: the URL is not valid/,
    );
  });

  it('are left as they are if the URL has nothing to add to TLS', async () => {
    const connectionString = url('sslmode=verify-full&sslpassword=');
    expect(await optionsOf(connectionString)).toStrictEqual({ connectionString });
  });

  it('get only those settings of TLS that the URL has', async () => {
    expect(await optionsOf(url('sslmode=verify-full&sslpassword=sesame'))).toStrictEqual({
      connectionString: url('sslpassword=sesame'),
      ssl: { passphrase: 'sesame' },
    });
  });

  it('have channel_binding=require taken as prefer, in so many words', async () => {
    expect(await warningsOf(url('sslmode=verify-full&channel_binding=require'))).toEqual([
      'pgAdapter: "channel_binding" in the URL is taken as prefer: pg binds the login to TLS if the server offers ' +
        'that, and cannot insist on it. Use channel_binding=prefer, with sslmode=verify-full.',
    ]);
  });

  it('have no timeout said to be taken as a number that it does not begin with', async () => {
    expect(await warningsOf(url('statement_timeout=PT30S'))).toEqual([]);
  });

  it.each(['disabled', 'disallow'])('have PGSSLMODE=%s warned of', async (PGSSLMODE) => {
    stubEnv({ PGSSLMODE });
    expect(await warningsOf(url(''))).toEqual([
      'pgAdapter: the environment variable PGSSLMODE is ignored: pg does not know its value. Use verify-full.',
    ]);
  });

  it.each([
    ['username', 'use user'],
    ['channel_binding', 'use enableChannelBinding'],
  ])('have %s warned of by the drop-in, which reads no entry', async (key, fix) => {
    await new Pool({ host: 'db.test', [key]: 'prefer' }).end();
    expect(warnings).toEqual([expect.stringContaining(`"${key}" is ignored: ${fix}.`)]);
  });
});

it.each([
  [{ preparedStatements: 'yes' }, /^pgAdapter: preparedStatements must be true, false or/],
  [{ preparedStatements: { max: 0 } }, /^pgAdapter: preparedStatements\.max must be/],
  ['fast', /^pgAdapter: /],
])("the adapter's options %o are refused in its name", (options, message) => {
  expect(() => pgAdapter(url(''), options)).toThrow(message);
});

describe('an entry', () => {
  it('may set the highest version of TLS', async () => {
    stubEnv({ PGSSLMAXPROTOCOLVERSION: 'TLSv1.3' });
    const { ssl } = await optionsOf(entry({ ssl_max_protocol_version: 'TLSv1.2' }));
    expect([ssl.minVersion, ssl.maxVersion]).toEqual([undefined, 'TLSv1.2']);
  });

  it.each(['PGSSLMODE', 'PGSSLMINPROTOCOLVERSION'])('is refused for a wrong %s', async (name) => {
    stubEnv({ [name]: 'nonsense' });
    await expect(planOf(entry({}))).rejects.toThrow(`pgAdapter: "${name}" cannot be honoured: it must be`);
  });

  it('reads the usual list of revoked certificates only beside an authority of its own', async () => {
    file('.postgresql/root.crl');
    expect((await optionsOf(entry({ sslmode: 'verify-full' }))).ssl.crl).toBeUndefined();
  });

  it('reads both PGSSLCRL and PGSSLCRLDIR', async () => {
    stubEnv({ PGSSLCRL: file('a.crl'), PGSSLCRLDIR: dirname(file('lists/b.crl')) });
    const { ssl } = await optionsOf(entry({ sslrootcert: file('ca.crt') }));
    expect(ssl.crl).toEqual([pem('a.crl'), pem('lists/b.crl')]);
  });

  it("is encrypted for requiressl alone among pg's own options", async () => {
    const { options, fallback } = await planOf({ host: 'db.test', requiressl: 1 });
    expect([options.ssl?.rejectUnauthorized, fallback]).toEqual([false, undefined]);
  });

  it('has nothing said of a mode that allows plain text, unless it has requiressl too', async () => {
    expect(await warningsOf(entry({ sslmode: 'prefer' }))).toEqual([]);
  });

  it('may leave TLS to its connectionString, or set it beside one that has none', async () => {
    const sslOf = async (keys) => asReadByPg(await optionsOf(entry(keys))).ssl;
    expect(await sslOf({ connectionString: url('sslmode=verify-full') })).toEqual({});
    expect(await sslOf({ connectionString: url('application_name=ssl'), sslmode: 'require' })).toMatchObject({
      rejectUnauthorized: false,
    });
    expect(await sslOf({ connectionString: url('') })).toBeUndefined();
  });

  it('says nothing of channel binding to pg unless it is asked for', async () => {
    expect(await optionsOf(entry({}))).not.toHaveProperty('enableChannelBinding');
  });

  it('has an encoding warned of that only ends like UTF-8', async () => {
    expect(await warningsOf(entry({ encoding: 'AL32UTF8' }))).toEqual([
      expect.stringContaining('"encoding" is ignored'),
    ]);
  });

  it('keeps single quotes within the name of a schema', async () => {
    const { setUp } = await planOf(entry({ schema_search_path: `"the 'old' shop"` }));
    expect(setUp).toEqual([`SELECT pg_catalog.set_config('search_path', '"the ''old'' shop"', false)`]);
  });

  it.skipIf(process.platform === 'win32')(
    'with no host looks for the socket of its port, else of PGPORT',
    async () => {
      const port = await freePort();
      const hostOf = async (keys) => (await optionsOf(entry({ host: undefined, ...keys }))).host;
      stubEnv({ PGPORT: `${port}` });
      expect(await hostOf({})).toBeUndefined();
      writeFileSync(`/tmp/.s.PGSQL.${port}`, '');
      onTestFinished(() => rmSync(`/tmp/.s.PGSQL.${port}`));
      expect([await hostOf({}), await hostOf({ port: 1 })]).toEqual(['/tmp', undefined]);
      expect([
        await hostOf({ stream: () => {} }),
        await hostOf({ adapter: undefined, username: 'app' }),
      ]).toEqual([undefined, undefined]);
    },
  );
});
