// Each adds a cookie to a response, and keeps those of the application.

const isSetCookie = (name: unknown): boolean =>
  typeof name === 'string' && name.toLowerCase() === 'set-cookie';

type Pair = [name: unknown, value: unknown];

function pairsOf(headers: object): Pair[] {
  if (!Array.isArray(headers)) return Object.entries(headers);
  if (Array.isArray(headers[0])) return headers as Pair[];
  return headers.flatMap((name, index): Pair[] => (index % 2 ? [] : [[name, headers[index + 1]]]));
}

/** For the arguments of Node's `writeHead`, whose cookies replace those that were set `before`. */
export function headWithCookie(args: unknown[], before: unknown, cookie: string): unknown[] {
  const [status, ...rest] = args;
  const headers = rest.find((each) => typeof each === 'object' && each !== null) ?? {};
  const pairs = pairsOf(headers);
  const given = pairs.filter(([name]) => isSetCookie(name)).map(([, value]) => value);
  const cookies = [...(given.length > 0 ? given : [before]).flatMap((each) => each ?? []), cookie];
  const all: Pair[] = [...pairs.filter(([name]) => !isSetCookie(name)), ['set-cookie', cookies]];
  const asList = (list: unknown[]): unknown[] => (Array.isArray(list[0]) ? all : all.flat());
  const merged: unknown = Array.isArray(headers)
    ? asList(headers)
    : Object.fromEntries(all as [string, unknown][]);
  return typeof rest[0] === 'string' ? [status, rest[0], merged] : [status, merged];
}

/** A copy, since the headers of a `Response` may be immutable, or shared with other requests. */
export function responseWithCookie<Res>(response: Res, cookie: string | undefined): Res {
  const { body, status = 0, statusText, headers } = (response ?? {}) as Partial<Response>;
  if (cookie === undefined || status < 200 || body?.locked) return response;
  const copied = new Headers(headers);
  copied.append('set-cookie', cookie);
  return new Response(body, { status, statusText, headers: copied }) as Res;
}
