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
export function headersWithCookie(headers: ResponseInit['headers'], cookie: string): ResponseInit['headers'] {
  // Hono's server sends a plain object as it is, but adds a Content-Type to `Headers` that have none.
  const isPlain = headers && !(Symbol.iterator in headers);
  if (isPlain && !Object.keys(headers).some(isSetCookie)) return { ...headers, 'set-cookie': cookie };
  const copy = new Headers(headers);
  copy.append('set-cookie', cookie);
  return copy;
}
