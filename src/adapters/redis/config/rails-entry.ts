import type { Dialect, Translation } from '../../shared/config/find-entry.js';
import { withoutUndefined, type Entry } from '../../shared/config/rails-entry.js';
import { tlsOptions, type NamedPath, type TlsWish } from '../../shared/config/tls.js';
import { spelling } from './spelling.js';

/** OpenSSL's constant, or what ERB renders of it. */
const VERIFY_NONE = /^0$|VERIFY_NONE$/;

function tlsWishIn(entry: Entry): TlsWish {
  const { verify_mode: verifyMode, ca_file, ca_path, cert, key, ...others } = entry.mapping('ssl_params');
  for (const other of Object.keys(others))
    entry.refuse(`ssl_params.${other}`, 'the adapter knows verify_mode, ca_file, ca_path, cert and key');
  const path = (name: string, value: unknown): NamedPath =>
    value === undefined ? undefined : [`ssl_params.${name}`, value as string];
  const ca = path('ca_file', ca_file) ?? path('ca_path', ca_path);
  const files = { cert: path('cert', cert), key: path('key', key) };
  return VERIFY_NONE.test(String(verifyMode))
    ? { mode: 'require', files }
    : { mode: 'verify-full', files: { ...files, ca } };
}

/** Rails keeps Redis out of database.yml. These are the keys of cable.yml, which go to the redis gem. */
function translate(entry: Entry): Translation<object> {
  entry.doWithout('channel_prefix', 'put it in the names of your channels');
  entry.doWithout('read_timeout write_timeout', "use node-redis' commandOptions");
  entry.refuseAny('sentinels', 'the adapter connects to one server');
  entry.skip('driver reconnect_attempts');
  const url = entry.text('url');
  const wish = tlsWishIn(entry);
  // As for the gem, `ssl_params` only says how, so that one entry can serve URLs with TLS and without.
  const usesTls = entry.flag('ssl') === true || /^rediss:/i.test(url ?? '');
  if (!usesTls && Object.values(wish.files).some(Boolean))
    entry.refuse('ssl_params', 'nothing turns TLS on. Begin the URL with rediss://, or add ssl: true');
  const [, ownSocket] = entry.find('socket') ?? [];
  const socket = {
    ...withoutUndefined({
      host: entry.text('host'),
      port: entry.count('port'),
      path: entry.text('path'),
      connectTimeout: entry.duration('connect_timeout', 'timeout'),
    }),
    ...(ownSocket as object | undefined),
  };
  return {
    options: withoutUndefined({
      url: usesTls ? url?.replace(/^redis:/i, 'rediss:') : url,
      username: entry.text('username'),
      password: entry.text('password'),
      database: entry.count('db'),
      name: entry.text('id'),
    }),
    async plan(options) {
      const tls = usesTls && { tls: true, ...(await tlsOptions(entry, wish)) };
      return { options: { ...options, socket: { ...tls, ...socket } } };
    },
  };
}

export const dialect: Dialect<object> = { spelling, railsKeys: [], railsKeysInUrl: [], translate };
