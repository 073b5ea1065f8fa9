import type { Dialect, Translation } from '../../shared/config/find-entry.js';
import { withoutUndefined, type Entry } from '../../shared/config/rails-entry.js';
import { words } from '../../shared/config/spelling.js';
import { tlsOptions, type NamedPath, type TlsWish } from '../../shared/config/tls.js';
import { spelling } from './spelling.js';

/** OpenSSL's constant, or what ERB renders of it. */
const VERIFY_NONE = /^0$|VERIFY_NONE$/;

const PLAIN_TEXT =
  'nothing turns TLS on, so the connection is in plain text. Begin the URL with rediss://, or set socket.tls to true';

/** Node's options that mean something only under TLS. node-redis takes no other value than true for `tls`. */
const FOR_TLS =
  words(`tls ssl ca cert key pfx crl servername checkServerIdentity secureContext secureProtocol ciphers
  minVersion maxVersion pskCallback rejectUnauthorized`);

function tlsWishIn(entry: Entry, usesTls: boolean): TlsWish {
  const { verify_mode: verifyMode, ca_file, ca_path, cert, key, ...others } = entry.mapping('ssl_params');
  for (const other of Object.keys(others))
    entry.refuse(`ssl_params.${other}`, 'the adapter knows verify_mode, ca_file, ca_path, cert and key');
  const path = (name: string, value: unknown): NamedPath =>
    value === undefined ? undefined : [`ssl_params.${name}`, value as string];
  const files = { cert: path('cert', cert), key: path('key', key) };
  if (VERIFY_NONE.test(String(verifyMode))) return { mode: 'require', files };
  if (verifyMode !== undefined && !usesTls) entry.warn('ssl_params.verify_mode', PLAIN_TEXT);
  const folders = { ca: path('ca_path', ca_path) };
  return { mode: 'verify-full', files: { ...files, ca: path('ca_file', ca_file) }, folders };
}

/** Rails keeps Redis out of database.yml. These are the keys of cable.yml, which go to the redis gem. */
function translate(entry: Entry): Translation<object> {
  entry.doWithout('channel_prefix', 'put it in the names of your channels');
  entry.doWithout('read_timeout write_timeout', "use node-redis' commandOptions");
  entry.refuseAny('sentinels', 'the adapter connects to one server');
  entry.skip('driver reconnect_attempts');
  const url = entry.text('url');
  // As for the gem, `ssl_params` only says how, so that one entry can serve URLs with TLS and without.
  const usesTls = entry.flag('ssl') === true || /^rediss:/i.test(url ?? '');
  const [, ownSocket] = entry.find('socket') ?? [];
  const ownTls = (ownSocket as { tls?: unknown } | undefined)?.tls;
  const wish = tlsWishIn(entry, usesTls || ownTls === true);
  if (usesTls && ownTls === false)
    entry.warn('ssl', 'socket.tls is false, so the connection is in plain text');
  if (!usesTls && (wish.folders?.ca || Object.values(wish.files).some(Boolean)))
    entry.refuse('ssl_params', 'nothing turns TLS on. Begin the URL with rediss://, or add ssl: true');
  if (typeof ownSocket === 'string') entry.warn('socket', 'give a Unix socket as path');
  const socket = {
    ...withoutUndefined({
      host: entry.text('host'),
      port: entry.count('port'),
      path: entry.text('path'),
      connectTimeout: entry.duration('connect_timeout', 'timeout'),
    }),
    ...(typeof ownSocket === 'object' && ownSocket),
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
      const tls = usesTls && ownTls !== false && { tls: true, ...(await tlsOptions(entry, wish)) };
      return { options: { ...options, socket: { ...tls, ...socket } } };
    },
  };
}

function complete(options: object, warn: (sentence: string) => void): Promise<object> {
  const { url, socket } = options as { url?: unknown; socket?: Record<string, unknown> };
  if (socket?.tls !== true && !/^\s*rediss:/i.test(String(url)))
    for (const key of FOR_TLS) if (socket?.[key]) warn(`"socket.${key}" is ignored: ${PLAIN_TEXT}`);
  return Promise.resolve(options);
}

export const dialect: Dialect<object> = { spelling, railsKeys: [], railsKeysInUrl: [], translate, complete };
