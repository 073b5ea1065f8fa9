import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { pipeline, Readable } from 'node:stream';
import { createAdaptorServer } from '@hono/node-server';
import express from 'express';
import fc from 'fast-check';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { cors } from 'hono/cors';
import { secureHeaders } from 'hono/secure-headers';
import { stream, streamSSE, streamText } from 'hono/streaming';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { createRegistry } from '../../../src/index.js';
import * as owners from '../../../src/integrations/http/index.js';
import { sleep } from '../../support/fake-server.js';
import { listen } from './servers.js';

// Hono's server puts a class of its own in place of the global one, and sends the two kinds in different ways.
const NativeResponse = Response;

// The servers log the failures that are brought about here.
beforeEach(() => void vi.spyOn(console, 'error').mockImplementation(() => {}));
afterEach(() => void vi.restoreAllMocks());

const HEADERS = {
  'content-type': 'application/x-orders',
  etag: '"7"',
  location: '/elsewhere',
  'set-cookie': 'a=1',
};

const answers = (ways) =>
  fc.record({
    way: fc.constantFrom(...Object.keys(ways)),
    method: fc.constantFrom('GET', 'POST', 'HEAD'),
    status: fc.constantFrom(200, 201, 204, 205, 302, 304, 404, 500),
    statusText: fc.constantFrom(undefined, 'Made Up'),
    headers: fc.subarray(Object.entries(HEADERS)).map(Object.fromEntries),
    pieces: fc.array(fc.constantFrom('', 'a', 'grüß', 'x'.repeat(70_000)), { maxLength: 3 }),
    isSlow: fc.boolean(),
  });

const textOf = ({ pieces }) => pieces.join('');
const initOf = ({ status, statusText, headers }) => ({ status, statusText, headers });

async function* piecesOf({ pieces, isSlow }) {
  for (const piece of pieces) {
    if (isSlow) await sleep(1);
    yield Buffer.from(piece);
  }
}

const writeAll = (answer, write) => async (out) => {
  for await (const piece of piecesOf(answer)) await write(out, piece);
};

function withHead(response, { status, headers }) {
  response.statusCode = status;
  for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
  return response;
}

const NODE_WAYS = {
  end: (answer, response) => withHead(response, answer).end(textOf(answer)),
  'writeHead with an object': (answer, response) =>
    response.writeHead(answer.status, answer.statusText, answer.headers).end(textOf(answer)),
  'writeHead with a list': (answer, response) =>
    response.writeHead(answer.status, Object.entries(answer.headers).flat()).end(textOf(answer)),
  pipeline: (answer, response) => pipeline(piecesOf(answer), withHead(response, answer), () => {}),
  async flushHeaders(answer, response) {
    withHead(response, answer).flushHeaders();
    await sleep(1);
    response.end();
  },
};

const EXPRESS_WAYS = {
  ...NODE_WAYS,
  send: (answer, response) => withHead(response, answer).send(textOf(answer)),
  json: (answer, response) => withHead(response, answer).json(answer.pieces),
  redirect: (_answer, response) => response.cookie('b', 2).redirect('/there'),
  throw: () => Promise.reject(Object.assign(new Error(), { stack: 'boom' })),
};

const fastifyReply = (payloadOf) => (answer, reply) =>
  reply.code(answer.status).headers(answer.headers).send(payloadOf(answer));
const FASTIFY_WAYS = {
  text: fastifyReply(textOf),
  bytes: fastifyReply((answer) => Buffer.from(textOf(answer))),
  nothing: fastifyReply(() => undefined),
  stream: fastifyReply((answer) => Readable.from(piecesOf(answer))),
  hijack: (answer, reply) => void NODE_WAYS.end(answer, reply.hijack().raw),
  throw: () => Promise.reject(new Error('boom')),
};

/** The server gives these a length or not by how many of their pieces are ready, which is a race. */
const TIMED = ['a native stream', 'a fetch answer'];
const FETCH_WAYS = {
  text: (answer) => new Response(textOf(answer), initOf(answer)),
  'text alone': (answer) => new Response(textOf(answer)),
  bytes: (answer) => new Response(Buffer.from(textOf(answer)), initOf(answer)),
  blob: (answer) => new Response(new Blob(answer.pieces), initOf(answer)),
  form: (answer) => new Response(new URLSearchParams({ text: textOf(answer) }), initOf(answer)),
  json: (answer) => Response.json(answer.pieces, initOf(answer)),
  nothing: (answer) => new Response(null, initOf(answer)),
  redirect: () => Response.redirect('http://shop.test/there'),
  stream: (answer) => new Response(ReadableStream.from(piecesOf(answer)), initOf(answer)),
  'native text': (answer) => new NativeResponse(textOf(answer), initOf(answer)),
  'native nothing': (answer) => new NativeResponse(null, initOf(answer)),
  'a native stream': (answer) => new NativeResponse(ReadableStream.from(piecesOf(answer)), initOf(answer)),
  'a fetch answer': ({ upstream }) => fetch(upstream, { redirect: 'manual' }),
  throw: () => Promise.reject(new Error('boom')),
};

function headed(context, { status, headers }) {
  context.status(status);
  for (const [name, value] of Object.entries(headers)) context.header(name, value);
  return context;
}
const write = (out, piece) => out.write(piece);
const writeEvent = (out, piece) => out.writeSSE({ data: String(piece) });
const HONO_WAYS = {
  ...FETCH_WAYS,
  'c.text': (answer, context) => context.text(textOf(answer), answer.status, answer.headers),
  'c.body': (answer, context) => context.body(textOf(answer), answer.status, answer.headers),
  'c.json': (answer, context) => headed(context, answer).json(answer.pieces),
  'c.redirect': (answer, context) => headed(context, answer).redirect('/there'),
  'c.notFound': (_answer, context) => context.notFound(),
  'hono/streaming': (answer, context) => stream(headed(context, answer), writeAll(answer, write)),
  streamText: (answer, context) => streamText(headed(context, answer), writeAll(answer, write)),
  streamSSE: (answer, context) => streamSSE(headed(context, answer), writeAll(answer, writeEvent)),
};

// Each makes a server that gives `respond` the framework's own object. Without `options` it has no wrapper.
function nodeServer(module) {
  return (respond, options) => {
    const listener = (_request, response) => respond(response);
    return module.createServer(options ? owners.httpOwner(listener, options) : listener);
  };
}
function expressServer(respond, options) {
  const app = express().set('env', 'test');
  if (options) app.use(owners.expressOwner(options));
  return http.createServer(app.use((_request, response) => respond(response)));
}
function fastifyServer(settings) {
  return async (respond, options) => {
    const app = Fastify(settings);
    if (options) app.addHook('onRequest', owners.fastifyOwner(options));
    return (await app.all('/', (_request, reply) => respond(reply))).ready().then(() => app.server);
  };
}
function honoServer(respond, options, [before, after] = []) {
  const app = new Hono();
  for (const middleware of [before, options && owners.honoOwner(options), after])
    if (middleware) app.use(middleware);
  return createAdaptorServer(app.all('/', respond));
}
const fetchServer = (respond, options) =>
  createAdaptorServer({ fetch: options ? owners.fetchOwner(respond, options) : respond });

/** All that a client sees, but for the date and the replica selector's cookie. Node's parser refuses invalid HTTP. */
async function seenBy(send, { way, method }, timed) {
  const { begun, response } = send('/', undefined, { method });
  try {
    const [[head], { status, text }] = await Promise.all([begun, response]);
    const { 'set-cookie': all = [], ...headers } = head.headers ?? head;
    delete headers.date;
    if (timed.includes(way)) for (const name of ['content-length', 'transfer-encoding']) delete headers[name];
    const cookies = all.filter((cookie) => !cookie.startsWith('leasehold_wrote_at='));
    return { status, statusText: head.statusMessage, headers, cookies, text };
  } catch (error) {
    return { failure: error.code };
  }
}

async function compare({ ways, create, isHttp2, timed = TIMED }) {
  let present;
  const respond = (given) => ways[present.way](present, given);
  const upstream = await listen(http.createServer((_, response) => NODE_WAYS.pipeline(present, response)));
  const [plain, owned, selecting] = await Promise.all(
    [undefined, {}, { readFromReplica: { registry: createRegistry() } }].map(async (options) =>
      listen(await create(respond, options), { isHttp2 }),
    ),
  );
  return async (answer) => {
    present = { ...answer, upstream: `http://127.0.0.1:${upstream.port}` };
    // HTTP/2 has no status text, and Node warns of one.
    if (isHttp2) present.statusText = undefined;
    const expected = await seenBy(plain.send, answer, timed);
    expect(await seenBy(owned.send, answer, timed)).toEqual(expected);
    const seen = await seenBy(selecting.send, answer, timed);
    // The one known difference: a second cookie needs `Headers`, to which Hono's server adds a type if they have none.
    if (answer.method === 'POST' && answer.headers['set-cookie'] && expected.headers && ways.blob)
      for (const { headers } of [seen, expected]) headers['content-type'] ??= 'text/plain; charset=UTF-8';
    expect(seen).toEqual(expected);
    return expected;
  };
}

const HONO = { name: 'Hono', ways: HONO_WAYS, create: honoServer };

test.each([
  { name: 'node:http', ways: NODE_WAYS, create: nodeServer(http) },
  { name: 'node:http2', ways: NODE_WAYS, create: nodeServer(http2), isHttp2: true },
  { name: 'Express', ways: EXPRESS_WAYS, create: expressServer },
  { name: 'Fastify', ways: FASTIFY_WAYS, create: fastifyServer() },
  { name: 'Fastify on HTTP/2', ways: FASTIFY_WAYS, create: fastifyServer({ http2: true }), isHttp2: true },
  HONO,
  {
    ...HONO,
    name: 'Hono, between other middleware',
    create: (...args) => honoServer(...args, [cors(), secureHeaders()]),
    // With this middleware, Hono makes every response a native one.
    timed: [...TIMED, 'stream', 'hono/streaming'],
  },
  { name: 'a fetch handler', ways: FETCH_WAYS, create: fetchServer },
])('on $name, every response is the same with the wrapper as without', async (framework) => {
  const check = await compare(framework);
  let whole = 0;
  const numRuns = Number(process.env.RUNS ?? 4) * Object.keys(framework.ways).length;
  await fc.assert(
    fc.asyncProperty(answers(framework.ways), async (answer) => {
      if ((await check(answer)).status) whole++;
    }),
    { seed: Number(process.env.SEED ?? 1), numRuns },
  );
  expect(whole).toBeGreaterThan(0.9 * numRuns);
});

test.each([
  ['streamSSE', 200, 'data: a\n\n'],
  ['streamText', 200, 'a'],
  ['a fetch answer', 200, 'a'],
  ['c.text', 204, ''],
])('on Hono, %s in one piece with status %i is valid HTTP', async (way, status, text) => {
  const check = await compare(HONO);
  const answer = { way, status, method: 'GET', headers: {}, pieces: [text && 'a'] };
  expect(await check(answer)).toMatchObject({ status, text });
});

test('an answer with a status that no Response can be made with is passed on', async () => {
  const upstream = http.createServer((_, response) => response.writeHead(999).end('denied'));
  await once(upstream.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void upstream.close());
  const proxy = owners.fetchOwner(() => fetch(`http://127.0.0.1:${upstream.address().port}`));
  const response = await proxy(new Request('http://shop.test'));
  expect([response.status, await response.text()]).toEqual([999, 'denied']);
});
