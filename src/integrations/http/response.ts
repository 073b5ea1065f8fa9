import { followBody } from './body.js';
import { headersWithCookie } from './cookies.js';
import type { RequestLife } from './request-life.js';

type Body = ConstructorParameters<typeof Response>[0];

/** What a response is made of. */
interface Parts extends ResponseInit {
  readonly body: Body;
  readonly status: number;
  /** It is Hono's stand-in, and its body is as the application gave it. */
  readonly isStandIn: boolean;
}

const WITHOUT_BODY = [204, 205, 304];

const isStream = (body: unknown): body is ReadableStream =>
  typeof (body as ReadableStream | null)?.getReader === 'function';

/**
 * `@hono/node-server` replaces `Response` with a stand-in that keeps its arguments under a symbol. Reading its `body`
 * makes it native, which may throw, and changes how it is sent. So the arguments are read instead.
 */
function partsOf(response: Response): Parts {
  const key = Object.getOwnPropertySymbols(response).find(({ description }) => description === 'cache');
  const kept: unknown = key && Reflect.get(response, key);
  if (!Array.isArray(kept)) {
    const { body, status, statusText, headers } = response;
    return { body, status, statusText, headers, isStandIn: false };
  }
  const [status, body, headers] = kept as [number, Body, ResponseInit['headers']];
  // Reading this makes it native too. That is harmless only with a stream, which is never sent twice.
  const mayRead = isStream(body) && !body.locked && !WITHOUT_BODY.includes(status);
  return { body, status, statusText: mayRead ? response.statusText : '', headers, isStandIn: true };
}

/** Undefined if no copy can be made: of an upgrade, of some statuses that `fetch` gives, or of what is no response. */
function partsToCopy(response: Response): Parts | undefined {
  try {
    const parts = partsOf(response);
    return parts.status >= 200 && parts.status <= 599 ? parts : undefined;
  } catch {
    // The server will meet the same fault, and answer it as it would without us.
    return undefined;
  }
}

/** A response of the kind that the parts came from, so that the server sends it in the same way. */
function assemble({ body, isStandIn, ...init }: Parts): Response {
  const response = new Response(body, init);
  if (!isStandIn) void response.body;
  return response;
}

/**
 * What to send for a handler's response, with `cookie` added. It is the response itself, unless there is a cookie or
 * its body is a stream, for whose end the request has to wait.
 */
export async function followResponse<Res>(
  request: Request,
  given: Res,
  life: RequestLife,
  cookie: string | undefined,
): Promise<Res> {
  const response = given as Response;
  const parts = partsToCopy(response);
  if (!parts) {
    life.finished();
    return given;
  }
  let { body, headers } = parts;
  if (isStream(body) && !body.locked) {
    const mayBeText = !parts.isStandIn && !response.headers.has('transfer-encoding');
    body = await followBody(body, life, { isHead: request.method === 'HEAD', mayBeText });
  } else {
    life.finished();
    if (cookie === undefined || isStream(body)) return given;
  }
  // A stand-in with no headers is sent with a Content-Type, which its getter adds.
  if (cookie !== undefined) headers = headersWithCookie(headers ?? response.headers, cookie);
  return assemble({ ...parts, body, headers }) as Res;
}
