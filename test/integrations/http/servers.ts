import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { pipeline, Readable } from 'node:stream';
import { createAdaptorServer } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { stream } from 'hono/streaming';
import { onTestFinished } from 'vitest';
import {
  expressOwner,
  fastifyOwner,
  fetchOwner,
  honoOwner,
  httpOwner,
} from '../../../src/integrations/http/index.js';

// Each serves `handle({ path, body })`, which gives a string, or an async generator to stream.
const isText = (answer) => typeof answer === 'string';

function nodeListener(handle, options) {
  return httpOwner((request, response) => {
    let text = '';
    request.on('data', (chunk) => (text += chunk));
    request.on('end', async () => {
      try {
        const answer = await handle({ path: request.url, body: text && JSON.parse(text) });
        if (isText(answer)) response.end(answer);
        else pipeline(answer, response, () => {});
      } catch {
        response.writeHead(500).end();
      }
    });
  }, options);
}

function expressServer(handle, options) {
  const app = express().set('env', 'test');
  app.use(expressOwner(options), express.json({ limit: '1mb' }));
  app.all('/{*path}', async (request, response) => {
    const answer = await handle({ path: request.url, body: request.body });
    if (isText(answer)) response.send(answer);
    else pipeline(answer, response, () => {});
  });
  return http.createServer(app);
}

async function fastifyServer(handle, options, settings) {
  const app = Fastify(settings).addHook('onRequest', fastifyOwner(options));
  const handler = async (request) => {
    const answer = await handle({ path: request.url, body: request.body });
    return isText(answer) ? answer : Readable.from(answer);
  };
  await app.all('/', handler).all('/users/:id', handler).ready();
  return app.server;
}

const bodyOf = async (request) => (request.method === 'POST' ? request.json() : undefined);

function honoServer(handle, options) {
  const app = new Hono().use(honoOwner(options)).onError((_error, context) => context.text('', 500));
  app.all('*', async (context) => {
    const answer = await handle({ path: context.req.path, body: await bodyOf(context.req) });
    if (isText(answer)) return context.text(answer);
    return stream(context, async (out) => {
      for await (const chunk of answer) if ((await out.write(chunk)).aborted) break;
    });
  });
  return createAdaptorServer(app);
}

function fetchServer(handle, options) {
  const fetch = fetchOwner(async (request) => {
    const answer = await handle({ path: new URL(request.url).pathname, body: await bodyOf(request) });
    return new Response(isText(answer) ? answer : ReadableStream.from(answer));
  }, options);
  return createAdaptorServer({ fetch });
}

export const FRAMEWORKS = [
  { name: 'node:http', create: (...args) => http.createServer(nodeListener(...args)), seesSocket: true },
  { name: 'node:http2', create: (...args) => http2.createServer(nodeListener(...args)), isHttp2: true },
  { name: 'Express', create: expressServer, seesSocket: true },
  { name: 'Fastify', create: fastifyServer, seesSocket: true },
  { name: 'Fastify on HTTP/2', create: (...args) => fastifyServer(...args, { http2: true }), isHttp2: true },
  { name: 'Hono', create: honoServer },
  { name: 'a fetch handler', create: fetchServer },
];

function readAll(message, status) {
  return message.toArray().then((chunks) => ({ status, text: Buffer.concat(chunks).toString() }));
}

/** Listens until the test ends. All requests share one socket, for as long as it lasts. */
export async function listen(server, { isHttp2 = false } = {}) {
  const sockets = [];
  await once(server.on('connection', (socket) => sockets.push(socket)).listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  const session = isHttp2 && http2.connect(`http://127.0.0.1:${port}`).on('error', () => {});
  onTestFinished(() => {
    for (const each of [agent, session, ...sockets]) if (each) each.destroy();
    server.close();
  });

  function send(path = '/', body = undefined, { method = body ? 'POST' : 'GET', ...more } = {}) {
    const headers = { ...(body && { 'content-type': 'application/json' }), ...more };
    const request = session
      ? session.request({ ':path': path, ':method': method, ...headers })
      : http.request({ host: '127.0.0.1', port, path, method, headers, agent });
    request.on('error', () => {}).end(body && JSON.stringify(body));
    const begun = once(request, 'response');
    const response = begun.then(([head]) =>
      session ? readAll(request, head[':status']) : readAll(head, head.statusCode),
    );
    response.catch(() => {});
    const hangUp = () => (session ? request.close(http2.constants.NGHTTP2_CANCEL) : request.destroy());
    return { begun, response, hangUp };
  }
  return { port, sockets, send };
}
