import { once } from 'node:events';
import { createServer } from 'node:http';
import { createAdaptorServer } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createPool } from '../../../src/index.js';
import * as owners from '../../../src/integrations/http/index.js';
import { requestName } from '../../../src/integrations/http/name.js';
import { deferred, fakeServer, never, sleep, watch } from '../../support/fake-server.js';
import { listen } from './servers.js';

const eventually = (read) => expect.poll(read, { timeout: 20_000, interval: 5 });
const PATIENT = { graceMs: 600_000 };

function setUp() {
  const pool = createPool({ adapter: fakeServer({ fenced: true }).adapter, size: 1 });
  const leaks = [];
  pool.on('leak', (leak) => leaks.push(leak));
  onTestFinished(() => pool.close({ timeoutMs: 0 }));
  return { pool, leaks, busy: () => pool.stat().busy };
}

/** Serves `listener`, and records how each call of it ends. */
async function serveWatched(listener, options = PATIENT) {
  const outcomes = [];
  const owned = owners.httpOwner(listener, options);
  const server = createServer((...args) => outcomes.push(watch((async () => owned(...args))())));
  return { outcomes, ...(await listen(server)) };
}

describe('httpOwner', () => {
  test('an async listener keeps its connection after the response, until it returns', async () => {
    const { pool, busy } = setUp();
    const received = deferred();
    const { send, outcomes } = await serveWatched(async (_request, response) => {
      const db = await pool.connection();
      response.end();
      await received.promise;
      return db.query('audit');
    });
    await send().response;
    received.resolve();
    await eventually(busy).toBe(0);
    expect(outcomes[0].value).toBe('1:audit');
  });

  test('a throw with no response gives the connection back, and stays a throw', async () => {
    const { pool, busy } = setUp();
    const { send, outcomes } = await serveWatched(() => pool.connection().then(() => JSON.parse('{')));
    send();
    await eventually(() => outcomes[0]?.error).toBeInstanceOf(SyntaxError);
    await eventually(busy).toBe(0);
  });

  test('a hang-up is no unhandled rejection in a listener that catches nothing', async () => {
    const { pool } = setUp();
    await pool.checkout();
    const { send, outcomes } = await serveWatched(() => pool.connection());
    const { hangUp } = send();
    await eventually(() => pool.stat().waiting).toBe(1);
    hangUp();
    await eventually(() => outcomes[0].state).toBe('resolved');
  });

  test('nor is the use of a connection that was taken back after a hang-up', async () => {
    const { pool, busy } = setUp();
    const taken = new Promise((resolve) => pool.on('checkin', resolve));
    const listener = () => pool.connection().then((db) => taken.then(() => db.query('late')));
    const { send, outcomes } = await serveWatched(listener, { graceMs: 0 });
    const { hangUp } = send();
    await eventually(busy).toBe(1);
    hangUp();
    await eventually(() => outcomes[0].state).toBe('resolved');
  });
});

describe('expressOwner', () => {
  const serve = (...handlers) => listen(createServer(express().use(...handlers)));

  test('a lease released in a finally after the response is no leak', async () => {
    const { pool, leaks, busy } = setUp();
    const answer = async (response, lease) => response.send(await lease.connection.query('hello'));
    const { send } = await serve(owners.expressOwner(), async (_request, response) => {
      await using lease = await pool.checkout();
      await answer(response, lease);
    });
    await send().response;
    await eventually(busy).toBe(0);
    expect(leaks).toEqual([]);
  });

  test('used twice, under a mount path, it makes one owner named for the whole path', async () => {
    const { pool } = setUp();
    const borrow = (_request, _response, next) => pool.connection().then(() => next());
    const tell = (_request, response) => response.send(pool.connections()[0].owner);
    const { send } = await serve('/api', owners.expressOwner(), borrow, owners.expressOwner(), borrow, tell);
    expect((await send('/api/users').response).text).toBe('GET /api/users');
  });

  test('a client that hung up during earlier middleware is noticed', async () => {
    const { pool } = setUp();
    const arrived = deferred();
    const returned = new Promise((resolve) => pool.on('checkin', resolve));
    const slow = (_request, response, next) => (
      arrived.resolve(),
      once(response, 'close').then(() => next())
    );
    const hold = () => pool.connection().then(never);
    const { hangUp } = (await serve(slow, owners.expressOwner({ graceMs: 20 }), hold)).send();
    await pool.ready();
    await arrived.promise;
    hangUp();
    expect(await returned).toMatchObject({ reason: 'owner-aborted' });
  });

  test('a response that is being written is not silent, however long it takes', async () => {
    const { pool } = setUp();
    const { send } = await serve(owners.expressOwner({ timeoutMs: 300 }), async (_request, response) => {
      const db = await pool.connection();
      for (const until = performance.now() + 400; performance.now() < until; await sleep(1))
        response.write('.');
      response.end(await db.query('end'));
    });
    expect((await send().response).text).toMatch(/^\.+1:end$/);
  });
});

test("fastifyOwner works under Fastify's inject, and in later hooks", async () => {
  const { pool, busy } = setUp();
  const app = Fastify().addHook('onRequest', owners.fastifyOwner());
  app.addHook('preHandler', async () => void (await pool.connection()));
  app.post('/', async ({ body }) => `${pool.hasActiveConnection()} ${body.text}`);
  expect((await app.inject({ method: 'POST', url: '/', payload: { text: 'hi' } })).body).toBe('true hi');
  await eventually(busy).toBe(0);
});

describe('honoOwner', () => {
  function appOn(pool, options = PATIENT) {
    const app = new Hono().use(owners.honoOwner(options));
    app.use((_context, next) => pool.connection().then(next));
    app.get('/json', (context) => {
      for (const cookie of ['a=1', 'b=2']) context.header('set-cookie', cookie, { append: true });
      return context.json({ ok: true }, 201);
    });
    app.get('/none', (context) => context.body(null, 204));
    app.get('/endless', () => new Response(new ReadableStream()));
    app.get('/broken', () => new Response(new ReadableStream({ pull: () => JSON.parse('{') })));
    return app;
  }

  test('a plain response keeps its status, cookies, type and length', async () => {
    const { port } = await listen(createAdaptorServer(appOn(setUp().pool)));
    const response = await fetch(`http://127.0.0.1:${port}/json`);
    expect([response.status, await response.json()]).toEqual([201, { ok: true }]);
    expect(response.headers.getSetCookie()).toEqual(['a=1', 'b=2']);
    expect(Object.fromEntries(response.headers)).toMatchObject({
      'content-length': '11',
      'content-type': 'application/json',
    });
  });

  test.each(['/json', '/none', '/missing', '/broken'])('%s is done though nobody reads it', async (path) => {
    const { pool } = setUp();
    await appOn(pool).request(path);
    await eventually(() => pool.stat().idle).toBe(1);
  });

  test('a stream that fails still fails for its reader', async () => {
    const response = await appOn(setUp().pool).request('/broken');
    await expect(response.text()).rejects.toThrow(SyntaxError);
  });

  test('a HEAD of a stream gives its connection back', async () => {
    const { pool } = setUp();
    await appOn(pool, { graceMs: 10 }).request('/endless', { method: 'HEAD' });
    await eventually(() => pool.stat().idle).toBe(1);
  });
});

test.each([
  ['/orders/1234/items?key=hunter2', '/orders/1234/items'],
  ['/callback#access_token=hunter2', '/callback'],
  ['/cart;jsessionid=hunter2', '/cart'],
  ['http://app:hunter2@example.test/cart', '/cart'],
  ['//app:hunter2@example.test/cart', '//*/cart'],
  ['app:hunter2@example.test:443', '/'],
  ['/password-reset-requests/q8ZkT0vXbN3mWc7LpR2s', '/password-reset-requests/*'],
  ['/invites/123e4567-e89b-12d3-a456-426614174000/accept', '/invites/*/accept'],
  ['/users/me%40x.test/getCustomerOrders', '/users/*/getCustomerOrders'],
  ['/a\u001b[2Jb', '/*'],
  ['/a'.repeat(5000), '/a'.repeat(58)],
])('an owner name carries no secret and no surprise: case %#', (target, path) => {
  expect(requestName('GET', target)).toBe(`GET ${path}`);
});
