import type { RedisClientOptions } from 'redis';

/** Spells out `unix://user:password@/path?db=1` as options, since older versions of the driver refuse such a URL. */
export function withoutUnixUrl(options: RedisClientOptions): RedisClientOptions {
  const { url, ...rest } = options;
  const [, login = '', place] = /^unix:\/\/([^/]*@)?(\/[^?#].*)$/.exec(url ?? '') ?? [];
  if (place === undefined) return options;
  const { username, password, pathname, searchParams } = new URL(`unix://${login}host${place}`);
  const database = searchParams.get('db');
  // The driver has its own words for this.
  if (Number.isNaN(Number(database))) return options;
  return {
    ...rest,
    ...(username && { username: decodeURIComponent(username) }),
    ...(password && { password: decodeURIComponent(password) }),
    ...(database && { database: Number(database) }),
    socket: { ...rest.socket, path: decodeURIComponent(pathname) } as NonNullable<
      RedisClientOptions['socket']
    >,
  };
}
