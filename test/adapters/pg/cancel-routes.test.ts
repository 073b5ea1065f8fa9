import { chownSync, copyFileSync, readFileSync, statSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { open } from '../../integrations/pg-pool/setup.js';
import { makeCertificates } from '../../support/certificates.js';
import { startPgBouncer } from '../../support/pgbouncer.js';
import { findBinary, hasServer } from '../../support/programs.js';
import { startTcpProxy } from '../../support/tcp-proxy.js';
import { pidOf, poolOn, proxied, server, until, useServer, valueOf } from './setup.js';

useServer();

/** Gives up a query that would end by itself at about that moment, and sees whether the next one is left alone. */
async function giveUpAndGoOn(db, seconds, afterMs, laterSeconds) {
  const signal = AbortSignal.timeout(afterMs);
  await db.query({ text: `select pg_sleep(${seconds})`, signal }).catch(() => {});
  expect(await valueOf(db, `select 1 from pg_sleep(${laterSeconds})`)).toBe(1);
}

async function expectSafeCancels(options) {
  const proxy = await startTcpProxy(options.port);
  onTestFinished(() => proxy.stop());
  const pool = open({ ...options, port: proxy.port, max: 1 });
  const client = await pool.connect();
  await giveUpAndGoOn(client, 600, 10, 0);
  for (let round = 0; round < 20; round++) await giveUpAndGoOn(client, 0.003, round % 5, 0.005);
  // The cancel arrives long after its query has ended.
  proxy.delayNew(150);
  await giveUpAndGoOn(client, 0.04, 10, 0.2);
  client.release();
  await giveUpAndGoOn(pool, 0.04, 10, 0.2);
}

async function bouncerPort(settings?) {
  const bouncer = await startPgBouncer(server.url, { serverConnections: 1, clientConnections: 20, settings });
  onTestFinished(() => bouncer.stop());
  return bouncer.port;
}

describe('a cancel never hits a later query', () => {
  it('on a direct connection', () => expectSafeCancels({ port: server.port }));

  it.runIf(hasServer('pgbouncer'))('behind PgBouncer', async () =>
    expectSafeCancels({ port: await bouncerPort() }),
  );

  it('and is sent again if it overtook its query', async () => {
    const pool = poolOn(undefined, { onConnect: (own) => void (socket = own.connection.stream) });
    let socket;
    await pool.withConnection(async (db) => {
      const pid = await pidOf(db);
      socket.cork();
      await db.query({ text: 'select pg_sleep(600)', query_timeout: 1 }).catch(() => {});
      setTimeout(() => socket.uncork(), 50);
      expect(await pidOf(db)).toBe(pid);
    });
  });

  it('and has its connection closed if nobody knows whether it arrived', async () => {
    const { proxy, url } = await proxied();
    const pool = poolOn(pgAdapter(url));
    const pid = await pool.withConnection(pidOf);
    proxy.stopAnswering();
    await pool.withConnection((db) =>
      db.query({ text: 'select pg_sleep(0.05)', query_timeout: 5 }).catch(() => {}),
    );
    await until(() => expect(proxy.accepted()).toBeGreaterThan(1));
    proxy.answer();
    expect(await pool.withConnection(pidOf)).not.toBe(pid);
  });
});

describe('a cancel goes the way of its connection', () => {
  const giveUp = (db, seconds) =>
    db
      .query({ text: `select pg_sleep(${seconds})`, query_timeout: 20 })
      .then(expect.unreachable, () => pidOf(db));

  it.each([
    ['a Unix socket', () => ({ host: server.socketFolder })],
    ['a function that makes streams', () => ({ stream: () => new Socket() })],
    ['hostaddr', () => ({ host: 'db.invalid', hostaddr: '127.0.0.1' })],
  ])('through %s', async (_, optionsOf) => {
    await poolOn(pgAdapter({ ...server.options, ...optionsOf() })).withConnection(async (db) => {
      expect(await pidOf(db)).toBe(await giveUp(db, 600));
    });
  });

  it.each([
    ['is one object', (socket) => socket],
    ['gives the same each time', (socket) => () => socket],
    ['throws the second time', (socket) => vi.fn(() => JSON.parse('{')).mockReturnValueOnce(socket)],
  ])('and is not sent if `stream` %s, so the query runs to its end', async (_, streamOf) => {
    const pool = poolOn(pgAdapter({ ...server.options, stream: streamOf(new Socket()) }));
    await pool.withConnection(async (db) => {
      const text = "select set_config('app.ran', 'to its end', false) from pg_sleep(0.1)";
      await expect(db.query({ text, query_timeout: 20 })).rejects.toThrow('Query read timeout');
      expect(await valueOf(db, 'show app.ran')).toBe('to its end');
    });
  });
});

describe.runIf(findBinary('openssl'))('with TLS', () => {
  let certificates, ssl;
  beforeAll(async () => {
    certificates = makeCertificates();
    ssl = { ca: readFileSync(certificates.file('ca.crt')), servername: 'db.test' };
    const data = join(server.socketFolder, 'data');
    for (const name of ['server.crt', 'server.key']) {
      copyFileSync(certificates.file(name), join(data, name));
      chownSync(join(data, name), statSync(data).uid, statSync(data).gid);
    }
    await server.query('alter system set ssl = on');
    await server.restart();
  });
  afterAll(() => certificates?.remove());

  it('a cancel is as safe, and its secret is not sent in the clear', async () => {
    const write = vi.spyOn(Socket.prototype, 'write');
    onTestFinished(() => write.mockRestore());
    await expectSafeCancels({ port: server.port, ssl });
    const cancels = write.mock.calls.flatMap(([bytes], index) =>
      bytes.length === 16 && bytes.readInt32BE?.(4) === 80877102
        ? [write.mock.contexts[index].encrypted]
        : [],
    );
    expect(new Set(cancels)).toEqual(new Set([true]));
  });

  it.each([
    ['hang', () => new Promise(() => {})],
    ['fail', () => JSON.parse('{')],
    ['have no TLS', () => server.options],
  ])("a cancel takes the session's own certificate if today's options %s", async (_, later) => {
    const [cert, key] = ['client.crt', 'client.key'].map((name) => readFileSync(certificates.file(name)));
    const source = vi.fn(later).mockReturnValueOnce({ ...server.options, ssl: { ...ssl, cert, key } });
    await poolOn(pgAdapter(source)).withConnection((db) => giveUpAndGoOn(db, 600, 20, 0));
    expect(source.mock.calls.length).toBeGreaterThan(1);
  });

  it.runIf(hasServer('pgbouncer'))('and behind PgBouncer', async () => {
    const port = await bouncerPort({
      client_tls_sslmode: 'require',
      client_tls_cert_file: certificates.file('server.crt'),
      client_tls_key_file: certificates.file('server.key'),
    });
    await expectSafeCancels({ port, ssl });
  });
});

describe('TCP keepalive', () => {
  it('is on, with a first probe after 30 s, unless the user has chosen', async () => {
    const spy = vi.spyOn(Socket.prototype, 'setKeepAlive');
    onTestFinished(() => spy.mockRestore());
    const cases = [
      [{}, [[true, 30_000]]],
      [{ keepAlive: true }, [[true, 30_000]]],
      [{ stream: () => new Socket() }, [[true, 30_000]]],
      [{ keepAliveInitialDelayMillis: 5000 }, [[true, 5000]]],
      [{ connectionString: `${server.url}?keepalives_idle=7` }, [[true, 7000]]],
      [{ keepAlive: false }, []],
      [{ connectionString: `${server.url}?keepalives=0` }, []],
    ];
    for (const [options, calls] of cases) {
      for (const db of [open(options), poolOn(pgAdapter({ ...server.options, ...options })).proxy()]) {
        spy.mockClear();
        await db.query('select');
        expect(spy.mock.calls).toEqual(calls);
      }
    }
  });
});
