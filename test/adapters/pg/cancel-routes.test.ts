import { getEventListeners, once } from 'node:events';
import { chownSync, copyFileSync, readFileSync, statSync } from 'node:fs';
import { connect, Socket } from 'node:net';
import { join } from 'node:path';
import tls from 'node:tls';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { cancelRequester } from '../../../src/adapters/pg/connect/cancel-request.js';
import { disconnect, resetSocket } from '../../../src/adapters/pg/connect/disconnect.js';
import { backendPid } from '../../../src/adapters/pg/driver.js';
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

async function clientWith(options = {}) {
  const client = new pg.Client({ ...server.options, ...options }).on('error', () => {});
  await client.connect();
  onTestFinished(() => void client.connection.stream.destroy());
  return client;
}

function freezeTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
}

const noLimit = () => new AbortController().signal;

/** Closes a client whose cancel gets no answer. */
async function expectCloseToWait(options, limitMs) {
  const client = await clientWith(options);
  freezeTimers();
  const cancel = vi.fn((signal) => once(signal, 'abort'));
  const closing = disconnect(client, cancel, 1);
  const [[signal]] = cancel.mock.calls;
  vi.advanceTimersByTime(limitMs - 1);
  expect(signal.aborted).toBe(false);
  vi.advanceTimersByTime(1);
  expect(signal.aborted).toBe(true);
  await closing;
}

describe('a request to cancel', () => {
  const REQUEST_BYTES = 16;

  it('is delivered once the server hangs up, and leaves no listener on its signal', async () => {
    const signal = noLimit();
    expect(await cancelRequester(await clientWith())(signal)).toBe('delivered');
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  it.each([
    ['it is given up', (_, limit) => limit.abort()],
    ['its socket is reset', (proxy) => proxy.cut()],
  ])('may yet arrive if %s after it was sent', async (_, end) => {
    const { proxy } = await proxied();
    const [client, limit] = [await clientWith({ port: proxy.port }), new AbortController()];
    const before = proxy.bytesSent();
    proxy.stopAnswering();
    const request = cancelRequester(client);
    client.connection.stream.destroy();
    const delivery = request(limit.signal);
    await until(() => expect(proxy.stalledSockets()).toBe(1));
    end(proxy, limit);
    expect(await delivery).toBe('unsure');
    await until(() => expect(proxy.openSockets()).toBe(0));
    expect(proxy.bytesSent() - before).toBe(REQUEST_BYTES);
  });

  it('is not sent if it has been given up already', async () => {
    expect(await cancelRequester(await clientWith())(AbortSignal.abort())).toBe('unsent');
  });

  it.each([
    [
      'cannot connect',
      () =>
        Object.assign(new Socket(), {
          connect() {
            this.destroy(new Error('no route'));
          },
        }),
    ],
    ['cannot be made', () => JSON.parse('{')],
    ["is the session's own", (client) => client.connection.stream],
  ])('is known not to be sent if its stream %s', async (_, streamOf) => {
    const client = await clientWith();
    expect(await cancelRequester(client, () => streamOf(client))(noLimit())).toBe('unsent');
    expect(await valueOf(client, 'select 1')).toBe(1);
  });

  it("goes through the user's stream, and not around it", async () => {
    const stream = new Socket();
    expect(await cancelRequester(await clientWith(), () => stream)(noLimit())).toBe('delivered');
    expect(stream.bytesWritten).toBe(REQUEST_BYTES);
  });
});

describe('closing a client', () => {
  it('waits half a second for its cancel', () => expectCloseToWait({}, 500));

  it('says goodbye, and leaves no timer', async () => {
    const { proxy } = await proxied();
    const client = await clientWith({ port: proxy.port });
    const before = proxy.bytesSent();
    freezeTimers();
    await disconnect(client, cancelRequester(await clientWith()), 1);
    expect([proxy.bytesSent() - before, vi.getTimerCount()]).toEqual([5, 0]);
  });

  it.each([
    [1, 'a server', false],
    [2, 'a server', true],
    [2, 'a pooler', false],
  ])('with %i queries sent to %s drops the socket before the cancel: %s', async (count, peer, isDropped) => {
    const client = await clientWith();
    if (peer === 'a pooler') client.processID = 2 ** 30;
    const cancel = vi.fn(() => client.connection.stream.destroyed);
    await disconnect(client, cancel, count);
    expect(cancel).toHaveReturnedWith(isDropped);
  });

  it('tells a pooler by a process id that no server could have', () => {
    const ids = [-5, 0, 1, 2 ** 22, 2 ** 22 + 1];
    expect(ids.filter((processID) => backendPid({ processID }) === processID)).toEqual([1, 2 ** 22]);
  });
});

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

  const pairOf = (name) => ({
    cert: readFileSync(certificates.file(`${name}.crt`), 'utf8'),
    key: readFileSync(certificates.file(`${name}.key`), 'utf8'),
  });

  it.each([
    ['a certificate', () => pairOf('client')],
    [
      'a secure context',
      () => ({ secureContext: tls.createSecureContext({ ca: ssl.ca, ...pairOf('client') }) }),
    ],
  ])("a cancel takes today's certificate in place of %s, and leaves no timer", async (_, old) => {
    const client = await clientWith({ ssl: { ...ssl, ...old() } });
    const handshake = vi.spyOn(tls, 'connect');
    onTestFinished(() => handshake.mockRestore());
    freezeTimers();
    const fresh = async () => ({ ssl: { ca: ssl.ca, ...pairOf('stranger') } });
    expect(await cancelRequester(client, undefined, fresh)(noLimit())).toBe('delivered');
    expect(handshake.mock.calls).toMatchObject([
      [{ ...pairOf('stranger'), secureContext: undefined, servername: 'db.test' }],
    ]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('a cancel asks for no new options if the session has no certificate', async () => {
    const fresh = vi.fn();
    expect(await cancelRequester(await clientWith({ ssl }), undefined, fresh)(noLimit())).toBe('delivered');
    expect(fresh).not.toHaveBeenCalled();
  });

  it("a cancel is not sent through the socket that is under the session's own TLS", async () => {
    const socket = new Socket();
    const client = await clientWith({ ssl, stream: () => socket });
    const dial = vi.spyOn(socket, 'connect');
    expect(await cancelRequester(client, () => socket)(noLimit())).toBe('unsent');
    expect([dial.mock.calls, await valueOf(client, 'select 1')]).toEqual([[], 1]);
  });

  it('a close waits a second for its cancel', () => expectCloseToWait({ ssl }, 1000));

  /** A server whose sockets begin with the handshake. */
  async function listenWithTls(onSocket) {
    const listener = tls.createServer({ ...pairOf('server'), ALPNProtocols: ['postgresql'] }, onSocket);
    await once(listener.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void listener.close());
    return listener;
  }

  it('a socket that is dropped is reset, so that the server can write no more', async () => {
    const listener = await listenWithTls((peer) => peer.resume().write('hello'));
    const socket = tls.connect({ ...ssl, socket: connect(listener.address().port, '127.0.0.1') });
    const [[peer]] = await Promise.all([once(listener, 'secureConnection'), once(socket, 'data')]);
    resetSocket(socket);
    await expect(once(peer, 'close')).rejects.toMatchObject({ code: 'ECONNRESET' });
  });

  const direct = { sslnegotiation: 'direct' };
  it.runIf(new pg.Client({ ...direct, ssl: true }).connectionParameters.sslnegotiation)(
    'a cancel begins with the handshake if its session did',
    async () => {
      const listener = await listenWithTls((socket) => {
        const upstream = connect(server.port, '127.0.0.1').on('error', () => {});
        socket
          .on('error', () => upstream.destroy())
          .pipe(upstream)
          .pipe(socket);
      });
      const client = await clientWith({ ...direct, ssl, port: listener.address().port });
      expect(await cancelRequester(client)(noLimit())).toBe('delivered');
    },
  );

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
