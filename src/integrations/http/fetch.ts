import * as is from '../../runtime/checks.js';
import { requestName } from './name.js';
import { resolveOptions, type RequestOwnerOptions, type Settings } from './options.js';
import { RequestLife } from './request-life.js';
import { followResponse } from './response.js';

async function respond<Req extends Request, Res>(
  request: Req,
  settings: Settings<Req>,
  handler: () => Res | PromiseLike<Res>,
): Promise<Res> {
  const route = settings.selector?.route(request, {
    method: request.method,
    cookies: request.headers.get('cookie'),
  });
  const life = new RequestLife(
    settings.nameOf(request) ?? requestName(request.method, request.url),
    settings,
  );
  if (route) life.follow(route);
  const { signal } = request;
  if (signal.aborted) life.hungUp();
  else signal.addEventListener('abort', () => life.hungUp(), { once: true });
  try {
    const response = await life.run(handler);
    return await followResponse(request, response, life, route?.answered());
  } catch (error) {
    route?.answered();
    life.finished();
    throw error;
  }
}

/**
 * Wraps a handler that takes a `Request` and gives a `Response`, so that each request is an owner. The owner
 * ends when the handler throws, or with the body of its response.
 *
 * @example
 * ```ts
 * import type { Pool } from 'leasehold';
 * import { fetchOwner } from 'leasehold/http';
 * import type { Client } from 'pg';
 * declare const pool: Pool<Client>;
 *
 * export const GET = fetchOwner(async () => {
 *   const db = await pool.connection(); // goes back when this request is done
 *   return Response.json((await db.query('select now()')).rows);
 * });
 * ```
 */
export function fetchOwner<Req extends Request, Rest extends unknown[], Res extends Response | undefined>(
  handler: (request: Req, ...rest: Rest) => Res | PromiseLike<Res>,
  options?: RequestOwnerOptions<Req>,
): (request: Req, ...rest: Rest) => Promise<Res extends Response ? Response : Res> {
  is.callable(handler, 'The first argument of fetchOwner');
  const settings = resolveOptions('fetchOwner', options);
  return function (this: unknown, request, ...rest) {
    const response = respond(request, settings, () => handler.call(this, request, ...rest));
    return response as Promise<Res extends Response ? Response : Res>;
  };
}

/** What {@link honoOwner} needs of Hono's context. */
export interface HonoContextLike {
  /** Holds the `Request`. */
  readonly req: { readonly raw: Request };
  /** The response, once there is one. */
  res: Response;
  /** Whether a handler has given a response. */
  readonly finalized: boolean;
}

/**
 * Middleware for Hono that makes each request an owner. The owner ends with the body of the response.
 *
 * @example
 * ```ts
 * import { Hono } from 'hono';
 * import { honoOwner } from 'leasehold/http';
 *
 * const app = new Hono();
 * app.use(honoOwner()); // before all that uses a pool
 * ```
 */
export function honoOwner(
  options?: RequestOwnerOptions<Request>,
): (context: HonoContextLike, next: () => Promise<void>) => Promise<void> {
  const settings = resolveOptions('honoOwner', options);
  return async (context, next) => {
    const response = await respond(context.req.raw, settings, async () => {
      await next();
      // Reading `res` would make one up, and so hide a handler that forgot to answer.
      return context.finalized ? context.res : undefined;
    });
    if (!response || response === context.res) return;
    // Or Hono would put the cookies of the old response in place of the new one's.
    context.res = undefined as never;
    context.res = response;
  };
}
