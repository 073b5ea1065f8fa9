import dns from 'node:dns';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { inspect } from 'node:util';
import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { tracedLinks } from '../../../src/adapters/pg/untraced.js';
import { ConfigError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import { pidOf, poolOn, proxied, runProgram, server, until, useServer, valueOf } from './setup.js';

const AWKWARD = 'p@ss:w/rd#?% é';

useServer(
  `create role awkward login password '${AWKWARD}'`,
  "create role crowded login password 'crowded' connection limit 0",
);

const userOf = (pool) => pool.withConnection((db) => valueOf(db, 'select current_user'));
const failureOf = (source) =>
  poolOn(pgAdapter(source))
    .checkout()
    .catch((error) => error);

/** A client of the adapter's, with no pool around it. */
async function connected(options, { isTraced = false } = {}) {
  const adapter = pgAdapter({ ...server.options, ...options });
  const link = { signal: new AbortController().signal, broken() {} };
  if (isTraced) tracedLinks.add(link);
  const client = await adapter.connect(link);
  onTestFinished(() => adapter.disconnect(client));
  return { adapter, client };
}

/** A subclass of pg's client, each instance of which is given to `change`. */
const clientWith = (change) =>
  class extends pg.Client {
    constructor(config) {
      super(config);
      change(this);
    }
  };

describe('the source', () => {
  const login = `awkward:${encodeURIComponent(AWKWARD)}`;

  it.each([
    ['an encoded password', () => `postgres://${login}@127.0.0.1:${server.port}/postgres`],
    ['sslmode', () => `postgresql://${login}@127.0.0.1:${server.port}/postgres?sslmode=disable`],
    ['an IPv6 address', () => `postgres://${login}@[::ffff:127.0.0.1]:${server.port}/postgres`],
    [
      'a socket in the query',
      () => `postgres://${login}@/postgres?host=${server.socketFolder}&port=${server.port}`,
    ],
    [
      'a socket as the host',
      () => `postgres://${login}@${encodeURIComponent(server.socketFolder)}:${server.port}/postgres`,
    ],
    ['a line break at the end', () => `postgres://${login}@127.0.0.1:${server.port}/postgres\n`],
  ])('may be a URL with %s', async (_, url) => {
    expect(await userOf(poolOn(pgAdapter(url())))).toBe('awkward');
  });

  it('may be left to the PG variables', async () => {
    onTestFinished(() => void vi.unstubAllEnvs());
    for (const [key, value] of Object.entries(server.options))
      vi.stubEnv(`PG${key.toUpperCase()}`, `${value}`);
    expect(await userOf(poolOn(pgAdapter()))).toBe('postgres');
  });

  it('may be a function that gives another user at each connect', async () => {
    const sources = [server.url, { ...server.options, user: 'awkward', password: async () => AWKWARD }];
    const pool = poolOn(
      pgAdapter(async () => sources.shift()),
      { maxUses: 1 },
    );
    expect([await userOf(pool), await userOf(pool)]).toEqual(['postgres', 'awkward']);
  });

  it('may name a subclass of Client', async () => {
    class Client extends pg.Client {}
    const pool = poolOn(pgAdapter({ ...server.options, Client }));
    expect(await pool.withConnection((db) => db instanceof Client)).toBe(true);
  });

  it('may not name a Client that hides the protocol', async () => {
    const error = await failureOf({ Client: class {} });
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toBe(
      'pgAdapter: this Client does not show what the server says, so a dirty connection could not be told from a ' +
        'clean one. Use pg.Client or a subclass of it, not pg-native.',
    );
  });

  it('is not shown if a subclass of Client takes it for an invalid URL', async () => {
    const error = await failureOf({ ...server.options, Client: clientWith(() => new URL('hunter2')) });
    expect(error.message).toMatch(/^pgAdapter: the URL is not valid/);
    expect(inspect(error)).not.toContain('hunter2');
  });
});

describe('a connect error', () => {
  it.each([
    ['a wrong password', true, { password: 'wrong' }, /password authentication failed/],
    ['an unknown user', true, { user: 'nobody' }, /password authentication failed/],
    ['a missing database', true, { database: 'nowhere' }, /does not exist/],
    ['an unknown setting', true, { options: '-c nonsense=1' }, /unrecognized/],
    ['TLS that the server lacks', true, { ssl: true }, /does not support SSL/],
    ['too many connections', false, { user: 'crowded', password: 'crowded' }, /too many connections/],
    ['a missing socket', false, { host: '/nonexistent' }, /ENOENT/],
    [
      'a password function that fails',
      false,
      { password: () => Promise.reject(new Error('vault')) },
      /vault/,
    ],
  ])("for %s is the driver's own (permanent: %s)", async (_, isPermanent, change, message) => {
    const error = await failureOf({ ...server.options, ...change });
    expect(error.message).toMatch(message);
    expect(pgAdapter().isPermanent(error)).toBe(isPermanent);
  });

  it('is not permanent while the server starts up', () => {
    expect(pgAdapter().isPermanent(Object.assign(new Error('starting up'), { code: '57P03' }))).toBe(false);
  });
});

describe('the password', () => {
  const show = (value) => inspect(value, { depth: 20, showHidden: true });

  it.each([
    ['is wrong', () => `postgres://postgres:hunter2@127.0.0.1:${server.port}/postgres`],
    ['is in an invalid URL', () => 'postgres://postgres:hunter2@127.0.0.1:port/postgres'],
    ['has a character that needed encoding', () => 'postgres://postgres:hunter2#@127.0.0.1/postgres'],
  ])('is not in the error when it %s', async (_, url) => {
    const error = await failureOf(url());
    expect(error).toBeInstanceOf(Error);
    expect(show(error)).not.toContain('hunter2');
  });

  it('is not in the pool, a lease, a view, a snapshot or a timeout', async () => {
    const pool = poolOn();
    const lease = await pool.checkout();
    const timeout = await pool.checkout({ timeoutMs: 1 }).catch((error) => error);
    const shown = show([pool, pool.config, lease, lease.connection, pool.connections(), timeout]);
    expect(shown).toContain('ConnectionTimeoutError');
    expect(shown).not.toContain(server.options.password);
  });
});

describe('a removed connection', () => {
  it("is pg's own client, open and free of the adapter", async () => {
    const pool = poolOn();
    const lease = await pool.checkout();
    const pid = await pidOf(lease.connection);
    const client = await pool.remove(lease);
    expect([await pidOf(client), client.listenerCount('error')]).toEqual([pid, 0]);
    await client.end();
  });

  it('has the members and listeners that it would have had without the pool', async () => {
    const query = function (...args) {
      return pg.Client.prototype.query.apply(this, args);
    };
    const Client = clientWith((client) => Object.assign(client, { query }));
    const plain = new Client(server.options);
    await plain.connect();
    const pool = poolOn(pgAdapter({ ...server.options, Client }));
    const removed = await pool.remove(await pool.checkout());
    onTestFinished(() => Promise.all([plain.end(), removed.end()]));
    const listenersOf = ({ connection }) =>
      ['parameterStatus', 'errorMessage', 'dataRow'].map((event) => connection.listenerCount(event));
    expect(listenersOf(removed)).toEqual(listenersOf(plain));
    expect([removed.query, Object.hasOwn(removed, '_pulseQueryQueue')]).toEqual([query, false]);
  });
});

describe('the process', () => {
  it('lasts through a reset and a reused connection, and exits while the pool is idle', async () => {
    const printed = await runProgram(`
      const pool = createPool({ adapter: pgAdapter(process.env.DATABASE_URL), size: 1, minSize: 1 });
      await pool.withConnection((db) => db.query('begin'));
      const { rows } = await pool.withConnection((db) => db.query('select 7 as n from pg_sleep(0.1)'));
      process.on('exit', () => console.log(rows[0].n, pool.stat().idle));`);
    expect(printed).toBe('7 1');
  });
});

describe('the socket', () => {
  /** Node gives each chunk of a plain socket a buffer of its own, where a copy shares a larger one. */
  async function copiesChunks(options = {}) {
    const pool = poolOn(pgAdapter({ ...server.options, ...options }));
    return pool.withConnection(async (db) => {
      const heard = once(behindView(db).connection.stream, 'data');
      await db.query('select 1');
      const [chunk] = await heard;
      return chunk.buffer.byteLength > chunk.length;
    });
  }

  it('reads into one buffer', async () => {
    expect(await copiesChunks()).toBe(true);
  });

  it("is left to pg under another runtime, and to the user's own stream or client", async () => {
    expect(await copiesChunks({ stream: () => new Socket() })).toBe(false);
    expect(await copiesChunks({ Client: class extends pg.Client {} })).toBe(false);
    onTestFinished(() => void vi.unstubAllGlobals());
    vi.stubGlobal('navigator', { userAgent: 'Bun/1.3.11' });
    expect(await copiesChunks()).toBe(false);
  });
});

describe('a stream that is no socket', () => {
  /** Leads to the server, wherever it is told to go, and has no more than pg needs. */
  function tunnel() {
    const socket = new Socket();
    const stream = new Duplex({
      read() {},
      write: (chunk, _, done) => void socket.write(chunk, done),
      destroy: (error, done) => (socket.destroy(), done(error)),
    });
    socket.on('connect', () => stream.emit('connect')).on('data', (chunk) => stream.push(chunk));
    socket.on('error', () => {}).on('close', () => stream.destroy());
    const connect = vi.fn(() => socket.connect(server.port, '127.0.0.1'));
    return Object.assign(stream, { connect, setNoDelay() {} });
  }

  it('needs no keepalive, ref or unref', async () => {
    const { adapter, client } = await connected({ stream: tunnel });
    adapter.unref(client);
    adapter.ref(client);
    expect(await valueOf(client, 'select 1')).toBe(1);
  });

  it("is told the host as pg tells it, though hosts are balanced, if it is a subclass's own", async () => {
    const stream = tunnel();
    const { connect } = stream;
    const Client = clientWith((client) => (client.connection.stream = stream));
    await connected({ Client, keepAlive: false, load_balance_hosts: 'random' });
    expect(connect.mock.calls).toEqual([[server.port, server.options.host]]);
  });
});

describe('the addresses of a name', () => {
  const ADDRESSES = [
    { address: '127.0.0.1', family: 4 },
    { address: '::ffff:127.0.0.1', family: 6 },
  ];
  function answerLookUps(error = null) {
    onTestFinished(() => void vi.restoreAllMocks());
    vi.spyOn(Math, 'random').mockReturnValue(0.99);
    vi.spyOn(dns, 'lookup').mockImplementation((_, { all }, done) =>
      setImmediate(done, error, ...(error ? [] : all ? [ADDRESSES] : ['127.0.0.1', 4])),
    );
  }
  const random = { load_balance_hosts: 'random' };

  it.each([
    [random, '::ffff:127.0.0.1'],
    [{}, '127.0.0.1'],
    [{ ...random, stream: () => new Socket() }, '127.0.0.1'],
  ])('with %o are tried from %s', async (options, first) => {
    answerLookUps();
    const { client } = await connected({ host: 'db.test', ...options });
    expect(client.connection.stream.autoSelectFamilyAttemptedAddresses[0]).toBe(`${first}:${server.port}`);
  });

  it("that cannot be found fail the connect with the resolver's error", async () => {
    const error = Object.assign(new Error('no such name'), { code: 'ENOTFOUND' });
    answerLookUps(error);
    await expect(connected({ host: 'db.test', ...random })).rejects.toBe(error);
  });

  it('are not asked for if it names a Unix socket', async () => {
    answerLookUps();
    const { client } = await connected({ host: server.socketFolder, ...random });
    expect(await valueOf(client, 'select inet_client_addr()')).toBeNull();
  });
});

describe('a connect', () => {
  it('that is given up closes its socket', async () => {
    const { proxy, url } = await proxied();
    proxy.stopAnswering();
    const leaving = new AbortController();
    const connecting = pgAdapter(url).connect({ signal: leaving.signal, broken() {} });
    await until(() => expect(proxy.bytesSent()).toBeGreaterThan(0));
    leaving.abort('enough');
    await expect(connecting).rejects.toBe('enough');
    await until(() => expect(proxy.openSockets()).toBe(0));
  });

  it.each([{}, { target_session_attrs: 'primary' }])(
    "with %o is seen by a tracer's wrappers only if it is made for a traced caller",
    async (options) => {
      const traced = vi.fn();
      const wrap = (original) =>
        Object.assign(
          function (done) {
            traced();
            original.call(this, done);
          },
          { __original: original },
        );
      const Client = clientWith((client) => (client.connect = wrap(wrap(client.connect))));
      await connected({ Client, ...options });
      expect(traced).not.toHaveBeenCalled();
      await connected({ Client, ...options }, { isTraced: true });
      expect(traced).toHaveBeenCalledTimes(2);
    },
  );
});

describe('a pg that differs from the one that is known', () => {
  /** pg's client, made again from its own source as `rewrite` leaves it. */
  function rewritten(rewrite) {
    const file = createRequire(import.meta.url).resolve('pg/lib/client.js');
    const module = { exports: {} };
    new Function('module', 'require', rewrite(readFileSync(file, 'utf8')))(module, createRequire(file));
    return module.exports;
  }
  const renaming = (names) =>
    rewritten((source) => source.replace(RegExp(`(?<=\\.|^  )(${names})\\b`, 'gm'), 'other$1'));
  const withQuery = (Query) =>
    Object.assign(
      clientWith(() => {}),
      { Query },
    );
  const its = (member) => `its ${member} is not as expected`;
  const refusalOf = async (Client) => (await failureOf({ ...server.options, Client })).message;
  const HAS_STATUS = 'getTransactionStatus' in pg.Client.prototype;

  it.each([
    [its('_pulseQueryQueue'), () => renaming('_pulseQueryQueue')],
    [its('_ending'), () => renaming('_ending')],
    [its('_types'), () => renaming('_types')],
    [its('_types'), () => clientWith(({ _types }) => delete _types.text)],
    [its('_types'), () => clientWith(({ _types }) => (_types.setTypeParser = undefined))],
    ...(HAS_STATUS ? [[its('_txStatus'), () => renaming('_txStatus')]] : []),
    [its('processID'), () => renaming('secretKey')],
    [
      its('connectionParameters'),
      () => clientWith((client) => delete client.connectionParameters.query_timeout),
    ],
    [its('parsedStatements'), () => clientWith(({ connection }) => delete connection.parsedStatements)],
    [its('Query.prepare'), () => withQuery(undefined)],
    [its('Query.prepare'), () => withQuery(class {})],
    [
      its('Query.prepare'),
      () =>
        withQuery(
          class {
            prepare(connection) {
              connection.sync();
            }
          },
        ),
    ],
    [its('listener of dataRow'), () => renaming('_handleDataRow')],
    [
      its('listener of dataRow'),
      () => clientWith((client) => client.connection.on('dataRow', client._handleDataRow.bind(client))),
    ],
    ['it has no readyForQuery or no active query', () => renaming('readyForQuery')],
    [
      'it does not send through _pulseQueryQueue',
      () =>
        rewritten((source) =>
          source.replaceAll('this._pulseQueryQueue()', 'Client.prototype._pulseQueryQueue.call(this)'),
        ),
    ],
  ])('is refused because %s (%#)', async (fault, make) => {
    expect((await refusalOf(make())).replace(/8\.\d+\.\d+/, '8.x')).toBe(
      `pgAdapter: pg 8.x is not supported: ${fault}, so the pool could not tell what a borrower has left on a ` +
        'connection. Update leasehold, or go back to the version of pg that worked.',
    );
  });

  it('is refused without its version if the program runs where no pg is installed', async () => {
    const cwd = vi.spyOn(process, 'cwd').mockReturnValue(server.socketFolder);
    onTestFinished(() => cwd.mockRestore());
    expect(await refusalOf(withQuery(undefined))).toMatch(
      /^pgAdapter: this version of pg is not supported: /,
    );
  });

  const asOlder = (source) =>
    source
      .replace(/([gs]et) (activeQuery|queryQueue)\(/g, '$1 other$2(')
      .replace(/\._(activeQuery|queryQueue)\b/g, '.$1')
      .replace(/getTransactionStatus|_txStatus/g, 'other$&');

  it.each([
    ['the names of today', () => pg.Client],
    ['the names of older versions', () => rewritten(asOlder)],
  ])('with %s is shown which query is running', async (_, make) => {
    const { client } = await connected({ Client: make() });
    const active = Object.hasOwn(client, '_activeQuery') ? '_activeQuery' : 'activeQuery';
    const running = client.query('select 1');
    expect([client[active]?.text, client.readyForQuery]).toEqual(['select 1', false]);
    await running;
    expect([client[active], client.readyForQuery]).toEqual([null, true]);
  });
});

it("a connection's query may be wrapped by assignment, as loggers do", async () => {
  const { client } = await connected({});
  client.query = vi.fn(client.query);
  expect([await valueOf(client, 'select 1'), client.query.mock.calls.length]).toEqual([1, 1]);
});
