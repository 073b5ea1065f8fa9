import type { IncomingMessage, ServerResponse } from 'node:http';
import * as is from '../../runtime/checks.js';
import { Exchange, type NodeRequest, type NodeResponse } from './exchange.js';
import { requestName } from './name.js';
import { resolveOptions, type RequestOwnerOptions, type Settings } from './options.js';

/** `given` is the request as the framework has it, and as the user's functions get it. */
function exchangeOf<Req>(
  given: Req,
  request: NodeRequest,
  response: NodeResponse,
  settings: Settings<Req>,
  usualName: () => string,
): Exchange {
  const route = settings.selector?.route(given, { method: request.method, cookies: request.headers.cookie });
  const exchange = Exchange.of(request, response, () => settings.nameOf(given) ?? usualName(), settings);
  if (route) exchange.follow(route, response);
  return exchange;
}

/**
 * Wraps a listener of `node:http`, `node:https` or `node:http2`, so that each request is an owner. The owner
 * ends once the response has been ended and the listener's promise has settled, or when the listener throws.
 *
 * @example
 * ```ts
 * import { createServer } from 'node:http';
 * import type { Pool } from 'leasehold';
 * import { httpOwner } from 'leasehold/http';
 * import type { Client } from 'pg';
 * declare const pool: Pool<Client>;
 *
 * createServer(
 *   httpOwner(async (request, response) => {
 *     const db = await pool.connection(); // goes back when this request is done
 *     response.end(JSON.stringify((await db.query('select now()')).rows));
 *   }),
 * ).listen(3000);
 * ```
 */
export function httpOwner<
  Req extends NodeRequest = IncomingMessage,
  Res extends NodeResponse = ServerResponse,
>(
  listener: (request: Req, response: Res) => unknown,
  options?: RequestOwnerOptions<Req>,
): (request: Req, response: Res) => void {
  is.callable(listener, 'The first argument of httpOwner');
  const settings = resolveOptions('httpOwner', options);
  return function (this: unknown, request, response) {
    const name = (): string => requestName(request.method, request.url);
    // The promise is returned for a server with `captureRejections`.
    return exchangeOf(request, request, response, settings, name).runHandler(
      () => listener.call(this, request, response),
      () => void (response.writableEnded || response.destroy()),
    ) as void;
  };
}

/**
 * Middleware for Express or Connect that makes each request an owner. The owner ends with the response.
 *
 * @example
 * ```ts
 * import express from 'express';
 * import { expressOwner } from 'leasehold/http';
 *
 * const app = express();
 * app.use(expressOwner()); // before all that uses a pool
 * ```
 */
export function expressOwner<Req extends NodeRequest = IncomingMessage>(
  options?: RequestOwnerOptions<Req>,
): (request: Req, response: NodeResponse, next: () => void) => void {
  const settings = resolveOptions('expressOwner', options);
  return (request, response, next) => {
    const { method, url, originalUrl = url } = request as Req & { originalUrl?: string };
    const name = (): string => requestName(method, originalUrl);
    exchangeOf(request, request, response, settings, name).life.run(next);
  };
}

/** What {@link fastifyOwner} needs of Fastify's request. */
export interface FastifyRequestLike {
  /** Node's own request. */
  readonly raw: NodeRequest;
  /** The route that matched. */
  readonly routeOptions?: { readonly url?: string | undefined };
}

/**
 * An `onRequest` hook for Fastify that makes each request an owner, named for its route. The owner ends with
 * the response.
 *
 * @example
 * ```ts
 * import Fastify from 'fastify';
 * import { fastifyOwner } from 'leasehold/http';
 *
 * const app = Fastify();
 * app.addHook('onRequest', fastifyOwner()); // before all that uses a pool
 * ```
 */
export function fastifyOwner<Req extends FastifyRequestLike = FastifyRequestLike>(
  options?: RequestOwnerOptions<Req>,
): (request: Req, reply: { readonly raw: NodeResponse }, done: () => void) => void {
  const settings = resolveOptions('fastifyOwner', options);
  return (request, reply, done) => {
    const { raw } = request;
    const name = (): string => {
      const route = request.routeOptions?.url;
      return route ? `${raw.method} ${route}` : requestName(raw.method, raw.url);
    };
    exchangeOf(request, raw, reply.raw, settings, name).life.run(done);
  };
}
