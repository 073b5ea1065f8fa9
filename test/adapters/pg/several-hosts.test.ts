import dns from 'node:dns';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import pg from 'pg';
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError, ConnectionNotEstablishedError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { open, times } from '../../integrations/pg-pool/setup.js';
import { startPostgres } from '../../support/postgres.js';
import { freePort } from '../../support/server-process.js';
import {
  backend,
  isKeptAfter,
  pidOf,
  next,
  poolOn,
  proxied,
  server,
  until,
  useServer,
  valueOf,
} from './setup.js';

useServer(
  'create table writes (id int)',
  "create user reader password 'a,b@c'; alter user reader set default_transaction_read_only = on",
);

let standby;
const ports = {};
beforeAll(async () => {
  standby = await startPostgres({ standbyOf: server });
  Object.assign(ports, { primary: server.port, standby: standby.port, dead: await freePort() });
});
afterAll(() => standby?.stop());
afterEach(() => void (vi.unstubAllEnvs(), vi.restoreAllMocks()));

const WHICH = "select case when pg_is_in_recovery() then 'standby' else 'primary' end";
const portsOf = (names) => names.split(' ').map((name) => ports[name] ?? name);
const urlOf = (names, query = '', login = `postgres:${server.options.password}`) =>
  `postgres://${login}@${portsOf(names).map((port) => `127.0.0.1:${port}`)}/postgres?${query}`;
const reached = (source, config?) => next(poolOn(pgAdapter(source), config), WHICH);
const WRITABLE = 'target_session_attrs=read-write';

const READER = 'reader:a%2Cb%40c';
const asking = (target, name = 'primary', login?) => urlOf(name, `target_session_attrs=${target}`, login);
const WITHOUT_SIBLINGS = { verifySiblings: undefined };

/** A client of the adapter's, with a link that notes each call to verify the pool's other connections. */
async function linked(source, link = {}) {
  const [adapter, verifySiblings] = [pgAdapter(source), vi.fn()];
  const { signal } = new AbortController();
  const client = await adapter.connect({ signal, broken() {}, verifySiblings, ...link });
  onTestFinished(() => adapter.disconnect(client));
  return { adapter, client, verifySiblings };
}

async function silentHost() {
  const { proxy } = await proxied();
  proxy.stopAnswering();
  return proxy;
}

describe('target_session_attrs', () => {
  it.each([
    ['any', 'dead standby primary', 'standby'],
    ['any', 'primary standby', 'primary'],
    ['read-write', 'standby dead primary', 'primary'],
    ['primary', 'standby primary', 'primary'],
    ['read-only', 'primary standby', 'standby'],
    ['standby', 'primary standby', 'standby'],
    ['prefer-standby', 'primary dead standby', 'standby'],
    ['prefer-standby', 'primary dead', 'primary'],
    ['prefer-standby', 'primary', 'primary'],
  ])('%s among %s is the %s', async (target, names, expected) => {
    const connectionString = urlOf(names, `target_session_attrs=${target}`);
    expect(await reached(connectionString)).toBe(expected);
    expect(await valueOf(open({ connectionString }), WHICH)).toBe(expected);
  });

  it('tells a read-only session from a standby', async () => {
    const asReader = (target) =>
      reached(urlOf('primary', `target_session_attrs=${target}`, 'reader:a,b%40c'));
    expect([await asReader('primary'), await asReader('read-only')]).toEqual(['primary', 'primary']);
    await expect(asReader('read-write')).rejects.toThrow('session is read-only');
    await expect(asReader('standby')).rejects.toThrow('not a standby');
  });

  it.each([
    ['read-only', 'primary', 'The session is not read-only'],
    ['primary', 'standby', 'The server is a standby'],
  ])('%s says what is wrong with a %s', async (target, name, reason) => {
    await expect(linked(asking(target, name))).rejects.toThrow(`127.0.0.1:${ports[name]}: ${reason}`);
  });

  it('says why each host would not do, and leaves no socket open', async () => {
    const error = await reached(urlOf('standby dead', WRITABLE)).catch((error) => error);
    expect(error).toBeInstanceOf(ConnectionNotEstablishedError);
    expect(error.message).toMatch(
      new RegExp(`read-write.*${ports.standby}: .*read-only.*${ports.dead}: .*REFUSED`, 's'),
    );
    expect(inspect(error, { depth: 9 })).not.toContain(server.options.password);
    const sessions = "select from pg_stat_activity where backend_type = 'client backend'";
    await until(async () => expect(await standby.query(sessions)).toHaveLength(1));
  });
});

describe('a list of hosts', () => {
  it('can be given in every way that libpq and Rails take, without a warning', async () => {
    const warn = vi.spyOn(process, 'emitWarning');
    const { user, password, database } = server.options;
    const port = portsOf('standby primary').join();
    const lists = { host: '127.0.0.1, localhost', port, target_session_attrs: 'primary' };
    const login = `postgres://${user}:${password}@`;
    const folder = encodeURIComponent(server.socketFolder);
    const byAddress = `${urlOf('standby primary', WRITABLE).replaceAll('127.0.0.1', 'db.invalid')}&hostaddr=127.0.0.1,127.0.0.1`;
    const sources = [
      byAddress,
      { adapter: 'postgresql', url: byAddress },
      { ...server.options, ...lists },
      { ...lists, adapter: 'postgresql', username: user, password, database },
      { ...server.options, ...lists, host: 'a.invalid,b.invalid', hostaddr: '127.0.0.1,127.0.0.1' },
      { adapter: 'postgresql', url: urlOf('standby primary', WRITABLE) },
      async () => ` "${urlOf('standby primary', WRITABLE)}"`,
      `${login}/postgres?host=127.0.0.1,127.0.0.1&port=${port}&${WRITABLE}`,
      `${login}[::ffff:127.0.0.1]:${ports.standby},${folder}:${ports.primary}/postgres?${WRITABLE}`,
      { ...server.options, host: `${standby.socketFolder},127.0.0.1` },
    ];
    for (const source of sources) expect(await reached(source)).toBe('primary');
    expect(await valueOf(open(lists), WHICH)).toBe('primary');
    for (const options of [
      { connectionString: byAddress },
      { ...lists, host: 'a.invalid,b.invalid', hostaddr: '127.0.0.1,127.0.0.1' },
    ])
      expect(await valueOf(open(options), WHICH)).toBe('primary');
    vi.stubEnv('PGHOST', lists.host).stubEnv('PGPORT', port).stubEnv('PGTARGETSESSIONATTRS', 'read-write');
    expect(await reached({ user, password, database })).toBe('primary');
    expect(await reached(`${login}/postgres`)).toBe('primary');
    expect(await reached(urlOf('standby', 'target_session_attrs=any'))).toBe('standby');
    expect(warn).not.toHaveBeenCalled();
  });

  it('is refused, without its password, if it is wrong', async () => {
    for (const [source, message] of [
      [urlOf('dead dead', 'target_session_attrs=master'), /one of any, read-write.*"master"/],
      [urlOf('dead dead', 'load_balance_hosts=true'), /disable, random/],
      [urlOf('dead x'), /port must be a number/],
      [urlOf('dead dead', '', `127.0.0.1:${ports.dead},127.0.0.1:${ports.dead}/zebra`), /encodeURIComponent/],
      [{ host: '127.0.0.1,127.0.0.1', port: portsOf('dead dead dead') }, /2 hosts, but port lists 3/],
    ]) {
      const error = await reached(source).catch((error) => error);
      expect(error).toBeInstanceOf(ConfigError);
      expect(error.message).toMatch(message);
      expect(inspect(error)).not.toMatch(/zebra/);
    }
  });

  it('is searched no further after a wrong password', async () => {
    const { proxy } = await proxied();
    await expect(reached(urlOf(`standby ${proxy.port}`, '', 'postgres:wrong'))).rejects.toMatchObject({
      code: '28P01',
    });
    expect(proxy.accepted()).toBe(0);
  });

  it('is shuffled by load_balance_hosts=random, and so are the addresses of one name', async () => {
    const { proxy } = await proxied();
    const byName = { ...server.options, host: 'db.test', port: proxy.port, load_balance_hosts: 'random' };
    const addresses = ['127.0.0.1', '::ffff:127.0.0.1'].map((address) => ({
      address,
      family: isIP(address),
    }));
    vi.spyOn(dns, 'lookup').mockImplementation((_, __, done) => setImmediate(done, null, addresses));
    const seen = [];
    for (const chance of [0, 0.99]) {
      vi.spyOn(Math, 'random').mockReturnValue(chance);
      const first = await poolOn(pgAdapter(byName)).withConnection((db) =>
        db.connection.stream.autoSelectFamilyAttemptedAddresses[0].replace(/:\d+$/, ''),
      );
      seen.push([await reached(urlOf('primary standby', 'load_balance_hosts=random')), first]);
    }
    expect(seen).toEqual([
      ['primary', '127.0.0.1'],
      ['standby', '::ffff:127.0.0.1'],
    ]);
  });

  it('is not held up by silent hosts for the whole connect timeout', async () => {
    const silent = await silentHost();
    const names = `${silent.port} ${silent.port} primary`;
    const answers = await Promise.all([
      reached(urlOf(names, WRITABLE), { connectTimeoutMs: 1500 }),
      reached(urlOf(names, 'target_session_attrs=prefer-standby'), { connectTimeoutMs: 1500 }),
      valueOf(open({ connectionString: urlOf(names), connectionTimeoutMillis: 1500 }), WHICH),
      valueOf(open({ connectionString: urlOf(`${silent.port} primary`) }), WHICH),
    ]);
    expect(answers).toEqual(answers.map(() => 'primary'));
    await until(() => expect(silent.openSockets()).toBe(0));
  });

  it('still has the pool hear of a broken connection', async () => {
    const { proxy } = await proxied();
    const pool = poolOn(pgAdapter(urlOf(`dead ${proxy.port}`))).on('error', () => {});
    await next(pool, WHICH);
    proxy.cut();
    await until(() => expect(pool.stat().idle).toBe(0));
  });
});

const atOnce = (pool, count, sql) => times(count, () => next(pool, `${sql} from pg_sleep(0.02)`));

describe('a refused write', () => {
  const write = (client) =>
    expect(client.query('begin read only; insert into writes values (0)')).rejects.toMatchObject({
      code: '25006',
    });

  it.each([
    ['read-write', 'primary', undefined, 1],
    ['primary', 'primary', undefined, 1],
    ['any', 'primary', undefined, 1],
    ['any', 'primary', READER, 0],
    ['any', 'standby', undefined, 0],
    ['standby', 'standby', undefined, 0],
    ['prefer-standby', 'primary', undefined, 1],
  ])(
    'for %s on the %s, with the login %s, asks for %i check of the other connections',
    async (target, name, login, count) => {
      const { client, verifySiblings } = await linked(asking(target, name, login));
      await expect(client.query('select 1/0')).rejects.toMatchObject({ code: '22012' });
      expect(verifySiblings).not.toHaveBeenCalled();
      await write(client);
      expect(verifySiblings).toHaveBeenCalledTimes(count);
    },
  );

  it('is only an error where the link knows of no other connections', async () => {
    await write((await linked(asking('primary'), WITHOUT_SIBLINGS)).client);
  });

  it('says nothing of a server that did not report its role at the login, as one before version 14', async () => {
    class Client extends pg.Client {
      constructor(config) {
        super(config);
        const emit = this.connection.emit.bind(this.connection);
        this.connection.emit = (event, message) =>
          message?.parameterName === 'in_hot_standby' || emit(event, message);
      }
    }
    const { client, verifySiblings } = await linked({ ...server.options, Client });
    await write(client);
    expect(verifySiblings).not.toHaveBeenCalled();
  });
});

describe("a doubt about the server's role", () => {
  const setDefault = (client, value) => client.query(`set default_transaction_read_only = ${value}`);

  it.each([
    ['any', 'ping', undefined],
    ['any', 'reset', 'session-kept'],
    ['read-write', 'ping', undefined],
    ['primary', 'reset', 'session-kept'],
  ])("for %s is raised by a borrower's SET, and settled by a %s", async (target, settle, outcome) => {
    const { adapter, client, verifySiblings } = await linked(asking(target));
    await client.query("set application_name = 'another'");
    expect(adapter.isDirty(client)).toBe(false);
    await setDefault(client, 'on');
    expect(adapter.isDirty(client)).toBe(true);
    expect([await adapter[settle](client), adapter.isDirty(client)]).toEqual([outcome, false]);
    await setDefault(client, 'off');
    expect([adapter.isDirty(client), verifySiblings.mock.calls]).toEqual([false, []]);
  });

  it('is not raised where any server will do, and the session began read-only', async () => {
    const { adapter, client } = await linked(asking('any', 'primary', READER));
    await setDefault(client, 'off');
    expect(adapter.isDirty(client)).toBe(false);
  });

  it('costs no query while there is none, but for the ping of a pool that asked for a kind', async () => {
    const lastQueryAfter = async (source, step) => {
      const { adapter, client } = await linked(source);
      const pid = await pidOf(client);
      await adapter[step](client);
      return (await backend(pid)).query;
    };
    expect(await lastQueryAfter(asking('any'), 'ping')).toBe('-- ping');
    expect(await lastQueryAfter(urlOf('primary dead'), 'ping')).toBe('-- ping');
    expect(await lastQueryAfter(asking('primary'), 'ping')).toContain('pg_is_in_recovery');
    expect(await lastQueryAfter(asking('primary'), 'reset')).toBe('select pg_backend_pid()');
  });

  it('that cannot be settled fails the reset, and is not taken for a change', async () => {
    const { proxy } = await proxied();
    const { adapter, client, verifySiblings } = await linked(asking('primary', `${proxy.port}`));
    await setDefault(client, 'on');
    proxy.silence();
    const outcome = adapter.reset(client).catch((error) => error);
    await until(() => expect(proxy.stalledSockets()).toBe(1));
    proxy.cut();
    expect([await outcome, verifySiblings.mock.calls]).toEqual([expect.any(Error), []]);
  });
});

describe('a server that is made read-only', () => {
  async function setReadOnly(value) {
    await server.query(`alter system set default_transaction_read_only = ${value}`);
    await server.query('select pg_reload_conf()');
    await until(async () =>
      expect(await server.query('show transaction_read_only')).toEqual([{ transaction_read_only: value }]),
    );
  }
  async function demoteUnder(query, config) {
    const pool = poolOn(pgAdapter(urlOf('primary', query)), { size: 4, ...config });
    const closed = [];
    pool.on('close', ({ id }) => closed.push(id)).on('error', () => {});
    await atOnce(pool, 4, 'select 1');
    onTestFinished(() => setReadOnly('off'));
    await setReadOnly('on');
    return { pool, closed };
  }

  it.each([WRITABLE, ''])(
    'fails one write, and that closes the idle connections too (?%s)',
    async (query) => {
      const { pool, closed } = await demoteUnder(query, { verifyAfterMs: 600_000 });
      await expect(next(pool, 'insert into writes values (0)')).rejects.toMatchObject({ code: '25006' });
      await until(() => expect(closed.sort()).toEqual([1, 2, 3, 4]));
    },
  );

  it('fails no write if a read has heard of it', async () => {
    const { pool, closed } = await demoteUnder(WRITABLE, { verifyAfterMs: 600_000 });
    await next(pool, 'select 1');
    await until(() => expect(closed.sort()).toEqual([1, 2, 3, 4]));
  });

  it('is found out by a ping', async () => {
    const { pool, closed } = await demoteUnder(WRITABLE, { verifyAfterMs: 0, checkoutTimeoutMs: 60_000 });
    const leaving = new AbortController();
    const waiting = pool.checkout({ signal: leaving.signal }).then(
      () => 'lent',
      () => 'not lent',
    );
    await until(() => expect(closed).toEqual(expect.arrayContaining([1, 2, 3, 4])));
    leaving.abort();
    expect(await waiting).toBe('not lent');
  });

  it('fails the ping and the reset of a session that began writable, whether or not that was asked for', async () => {
    const sessions = [await linked(asking('any')), await linked(asking('read-write'), WITHOUT_SIBLINGS)];
    onTestFinished(() => setReadOnly('off'));
    await setReadOnly('on');
    for (const { adapter, client } of sessions) {
      await expect(adapter.ping(client)).rejects.toThrow('The server has become read-only');
      expect(await adapter.reset(client)).toBe(false);
    }
    expect(sessions[0].verifySiblings).toHaveBeenCalledOnce();
  });

  it('does not concern a pool that asked for any server, and found it read-only', async () => {
    const pool = poolOn(pgAdapter(urlOf('primary', '', 'reader:a%2Cb%40c')), { verifyAfterMs: 0 });
    expect(await isKeptAfter(pool, (db) => db.query('set default_transaction_read_only = off'))).toBe(true);
  });

  it('does not concern one that asked for a primary, which it still is', async () => {
    const { pool, closed } = await demoteUnder('target_session_attrs=primary', { verifyAfterMs: 0 });
    expect([await next(pool, WHICH), await next(pool, WHICH), closed]).toEqual(['primary', 'primary', []]);
  });

  it("is not a borrower's own SET", async () => {
    const pool = poolOn(pgAdapter(urlOf('primary', WRITABLE)), { verifyAfterMs: 0 });
    expect(await isKeptAfter(pool, (db) => db.query('set default_transaction_read_only = on'))).toBe(true);
  });
});

it('follows a promotion under load, from a primary that went silent, and sends no write twice', async () => {
  const readers = ['standby', 'prefer-standby'].map((target) =>
    poolOn(pgAdapter(urlOf('standby', `target_session_attrs=${target}`)), {
      size: 3,
      verifyAfterMs: 600_000,
    }),
  );
  for (const reader of readers) await atOnce(reader, 3, 'select 1');
  const held = [
    await linked(asking('prefer-standby', 'standby')),
    await linked(asking('standby', 'standby'), WITHOUT_SIBLINGS),
  ];
  const { proxy } = await proxied();
  const pool = poolOn(pgAdapter(urlOf(`${proxy.port} standby`, WRITABLE), { queryTimeoutMs: 300 }), {
    size: 4,
    connectTimeoutMs: 2000,
  }).on('error', () => {});
  const acknowledged = [];
  let [lastId, isRunning] = [0, true];
  const writers = times(4, async () => {
    for (; isRunning; await sleep(2)) {
      const id = ++lastId;
      await pool
        .withConnection((db) => db.query('insert into writes values ($1)', [id]))
        .then(
          () => acknowledged.push(id),
          () => {},
        );
    }
  });
  await until(() => expect(acknowledged.length).toBeGreaterThan(20));
  proxy.stopAnswering();
  proxy.silence();
  await sleep(50);
  const count = async (on) => (await on.query('select from writes')).length;
  await until(async () => expect(await count(standby)).toBe(await count(server)));
  await standby.query('select pg_promote()');
  const before = acknowledged.length;
  await until(() => expect(acknowledged.length).toBeGreaterThan(before + 20));
  isRunning = false;
  await writers;

  const written = (await standby.query('select id from writes')).map(({ id }) => id);
  expect(new Set(written).size).toBe(written.length);
  expect(written).toEqual(expect.arrayContaining(acknowledged));

  // A connection that is still lent tells of it at once.
  for (const { client } of held) expect(await valueOf(client, WHICH)).toBe('primary');
  expect(held[0].verifySiblings).toHaveBeenCalledOnce();
  for (const { adapter, client } of held)
    await expect(adapter.ping(client)).rejects.toThrow('The server is not a standby');

  // One answer tells a pool that asked for a standby, and it lets go of all its connections.
  for (const reader of readers) {
    expect(await next(reader, WHICH)).toBe('primary');
    await until(() => expect(reader.connections()).toEqual([]));
  }
});
