import { once } from 'node:events';
import { Socket } from 'node:net';
import { inspect } from 'node:util';
import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import { pidOf, poolOn, runProgram, server, useServer, valueOf } from './setup.js';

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
    expect(await failureOf({ Client: class {} })).toBeInstanceOf(ConfigError);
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
