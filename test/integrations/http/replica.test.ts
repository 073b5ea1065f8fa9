import { createServer } from 'node:http';
import * as http2 from 'node:http2';
import { createAdaptorServer } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { setCookie } from 'hono/cookie';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ConfigError, createRegistry } from '../../../src/index.js';
import * as owners from '../../../src/integrations/http/index.js';
import { sqliteDrivers } from '../../adapters/databases/sqlite.js';
import { failureOf, useDatabase } from '../../adapters/support.js';
import { FRAMEWORKS, listen } from './servers.js';

const { add, read } = sqliteDrivers[0];
// A replica that never catches up, so that each answer shows where it was read.
const [primary, replica] = [useDatabase(sqliteDrivers[0]), useDatabase(sqliteDrivers[0])];

beforeEach(() => void vi.useFakeTimers({ toFake: ['Date'] }));
afterEach(() => void vi.useRealTimers());
const pass = (ms: number) => vi.setSystemTime(Date.now() + ms);

function setUp() {
  const registry = createRegistry();
  registry.establish({ adapter: primary.adapter() });
  registry.establish({ adapter: replica.adapter(), role: 'reading' });
  onTestFinished(() => registry.close({ timeoutMs: 0 }));
  const rows = async () => `[${await read(await registry.get().connection())}]`;
  const write = (row: string) => registry.get().withConnection((db) => add(db, row));
  return { registry, rows, write };
}

async function cookiesOf({ begun, response }): Promise<string[]> {
  const [[head]] = await Promise.all([begun, response]);
  return (head.headers ?? head)['set-cookie'] ?? [];
}
const sentBack = async (sent) => `a=1; ${(await cookiesOf(sent))[0].split(';')[0]}; b=2`;

describe.each(FRAMEWORKS)('on $name', (framework) => {
  async function serve(handle, readFromReplica) {
    const { send } = await listen(await framework.create(handle, { readFromReplica }), framework);
    return { send, get: async (headers = {}) => (await send('/', undefined, headers).response).text };
  }

  test('a client reads from the replica, but for two seconds after the end of its own write', async () => {
    const { registry, rows, write } = setUp();
    const handle = async ({ body }) => (body && (await write(body.row), pass(5000)), rows());
    const { send, get } = await serve(handle, { registry });
    const cookie = await sentBack(send('/', { row: 'a' }));
    expect(await primary.stored()).toEqual(['a']);
    pass(1999);
    expect([await get({ cookie }), await get()]).toEqual(['[a]', '[]']);
    expect(await cookiesOf(send('/', undefined, { cookie }))).toEqual([]);
    pass(1);
    expect(await get({ cookie })).toBe('[]');
  });

  test('GET and HEAD cannot write, on either role, and the other methods can', async () => {
    const { registry, write } = setUp();
    const seen = [];
    const handle = async () => {
      const outcome = await write(`row ${seen.length}`).then(
        () => 'wrote',
        ({ name }) => name,
      );
      return String(seen.push(`${registry.get().role} ${outcome}`));
    };
    const { send } = await serve(handle, { registry });
    const cookie = await sentBack(send('/', undefined, { method: 'DELETE' }));
    for (const headers of [{}, { method: 'HEAD' }, { cookie }, { method: 'PUT' }])
      await send('/', undefined, headers).response;
    const refused = ['reading', 'reading', 'writing'].map((role) => `${role} ReadOnlyError`);
    expect(seen).toEqual(['writing wrote', ...refused, 'writing wrote']);
    expect([await primary.stored(), await replica.stored()]).toEqual([['row 0', 'row 4'], []]);
  });

  test('a streamed body keeps the role', async () => {
    const { registry, rows, write } = setUp();
    await write('a');
    async function* handle() {
      for (let piece = 0; piece < 5; piece++) yield Buffer.from(await rows());
    }
    expect(await (await serve(handle, { registry })).get()).toBe('[]'.repeat(5));
  });

  test('a client that keeps no cookies is known by its name, even if its write then failed', async () => {
    const { registry, rows, write } = setUp();
    const handle = async ({ body }) => (body ? write('a').then(() => Promise.reject(new Error())) : rows());
    const client = ({ headers }) => headers.get?.('authorization') ?? headers.authorization;
    const { send, get } = await serve(handle, { registry, client, delayMs: '500' });
    const [ann, bob] = ['ann', 'bob'].map((authorization) => ({ authorization }));
    expect((await send('/', {}, ann).response).status).toBe(500);
    pass(499);
    await send('/', {}, { authorization: 'another' }).response;
    expect([await get(ann), await get(bob), await get()]).toEqual(['[a]', '[]', '[]']);
    pass(1);
    expect(await get(ann)).toBe('[]');
  });
});

describe("the application's own cookies are kept", () => {
  const OWN = ['a=1', 'b=2'];
  const WAYS = {
    setHeader: (response) => response.setHeader('Set-Cookie', OWN),
    'writeHead with an object': (response) => response.writeHead(200, { 'Set-Cookie': OWN }),
    'writeHead with a list': (response) =>
      response.writeHead(
        200,
        OWN.flatMap((each) => ['Set-Cookie', each]),
      ),
    'writeHead with pairs': (response) =>
      response.writeHead(
        200,
        OWN.map((each) => ['Set-Cookie', each]),
      ),
    'setHeader and then writeHead': (response) => (
      response.setHeader('set-cookie', OWN),
      response.writeHead(200, { etag: 'x' })
    ),
  };
  const servers = {
    Express: (options) =>
      createServer(
        express().use(owners.expressOwner(options), (_, response) =>
          response.cookie('a', 1).cookie('b', 2).end(),
        ),
      ),
    async Fastify(options) {
      const app = Fastify().addHook('onRequest', owners.fastifyOwner(options));
      await app.post('/', (_, reply) => reply.header('set-cookie', OWN).send('')).ready();
      return app.server;
    },
    Hono: (options) =>
      createAdaptorServer(
        new Hono()
          .use(owners.honoOwner(options))
          .post('/', (c) => (setCookie(c, 'a', '1'), setCookie(c, 'b', '2'), c.redirect('/'))),
      ),
    'a Response that is given to every request'(options) {
      const shared = new Response(null, { status: 204, headers: OWN.map((each) => ['set-cookie', each]) });
      return createAdaptorServer({ fetch: owners.fetchOwner(() => shared, options) });
    },
  };
  for (const [way, setCookies] of Object.entries(WAYS)) {
    const listener = (options) =>
      owners.httpOwner((_, response) => (setCookies(response), response.end()), options);
    servers[way] = (options) => createServer(listener(options));
    servers[`${way}, on HTTP/2`] = (options) => http2.createServer(listener(options));
  }

  test.each(Object.keys(servers))('with %s', async (name) => {
    const server = await servers[name]({ readFromReplica: { registry: createRegistry() } });
    const { send } = await listen(server, { isHttp2: name.endsWith('HTTP/2') });
    await send('/', {}).response;
    const cookies = await cookiesOf(send('/', {}));
    expect(cookies.map((each) => each.split(';')[0])).toEqual([...OWN, `leasehold_wrote_at=${Date.now()}`]);
    expect(cookies[2]).toMatch(/; Max-Age=3; Path=\/; HttpOnly; SameSite=Lax$/);
  });
});

test('a cookie that holds no recent time is as good as none', async () => {
  const { registry } = setUp();
  const handler = owners.fetchOwner(() => new Response(registry.get().role), {
    readFromReplica: { registry },
  });
  const roleFor = async (cookie) =>
    (await handler(new Request('http://shop.test', { headers: { cookie } }))).text();
  for (const value of ['', 'soon', '-1', Date.now() + 60_000, '9'.repeat(400)])
    expect(await roleFor(`leasehold_wrote_at=${value}`)).toBe('reading');
  expect(await roleFor(`not_leasehold_wrote_at=${Date.now()}`)).toBe('reading');
  expect(await roleFor(`leasehold_wrote_at=${Date.now() + 500}`)).toBe('writing');
});

test('it works within a wrapper that has no such option, and keeps the shard', async () => {
  const { registry } = setUp();
  registry.establish({ adapter: replica.adapter(), role: 'reading', shard: 'eu' });
  const app = express().use(
    (_request, _response, next) => registry.connectedTo({ shard: 'eu' }, next),
    owners.expressOwner({ readFromReplica: { registry } }),
    (_request, response) => response.send(`${registry.get().role} ${registry.get().shard}`),
  );
  const { send } = await listen(createServer(owners.httpOwner(app)));
  expect((await send().response).text).toBe('reading eu');
});

test('bad options name the fix', async () => {
  const registry = createRegistry();
  for (const [readFromReplica, message] of [
    [registry, /readFromReplica must be an object such as \{ registry \}/],
    [true, /readFromReplica/],
    [{}, /readFromReplica\.registry must be a registry from createRegistry\(\)/],
    [{ registry: registry.establish({ adapter: primary.adapter() }) }, /createRegistry\(\)/],
    [{ registry, delayMs: Infinity }, /delayMs must be a finite/],
    [{ registry, delay: 2 }, /delayMs/],
    [{ registry, client: 'authorization' }, /client must be a function/],
  ]) {
    const error = await failureOf(() => owners.expressOwner({ readFromReplica }));
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(message);
  }
});
