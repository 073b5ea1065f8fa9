import { isIP, type Socket } from 'node:net';
import type { ConnectionOptions, SslOptions } from 'mysql2/promise';
import type { Plan } from '../../shared/config/plan.js';
import { withoutUndefined, type Entry } from '../../shared/config/rails-entry.js';
import { words } from '../../shared/config/spelling.js';
import * as tls from '../../shared/config/tls.js';
import { connectByTcp } from '../connect/tcp.js';

/** As Trilogy, the mysql2 gem and MySQL's own client spell a setting. */
const namesOf = (part: string): string[] => [`tls_${part}`, `ssl${part}`, `ssl_${part}`, `ssl-${part}`];

const KEYS = {
  mode: words('tls_mode ssl_mode ssl-mode sslmode sslMode'),
  verify: words('sslverify ssl_verify_server_cert ssl-verify-server-cert'),
  ca: namesOf('ca'),
  caFolder: namesOf('capath'),
  cert: namesOf('cert'),
  key: namesOf('key'),
  crl: namesOf('crl'),
  crlFolder: namesOf('crlpath'),
  ciphers: namesOf('cipher'),
  suites: words('tls_ciphersuites tls-ciphersuites'),
  versions: words('tls_version tls-version'),
};

export const TLS_KEYS = Object.values(KEYS).flat();

/** What mysql2 reads of its `ssl`. */
const IN_SSL =
  words(`ca cert key crl pfx passphrase ciphers ecdhCurve sigalgs secureOptions minVersion maxVersion
  rejectUnauthorized verifyIdentity`);

function settingsIn(entry: Entry): NonNullable<tls.TlsWish['settings']> {
  const versions = entry
    .text(...KEYS.versions)
    ?.split(',')
    .map((name) => tls.versionNamed(entry, 'tls_version', name.trim()))
    .sort();
  const [ciphers, suites] = [entry.text(...KEYS.ciphers), entry.text(...KEYS.suites)];
  return withoutUndefined({
    // Node takes those of TLS 1.3 and the older ones in one list.
    ciphers: suites ? `${suites}:${ciphers ?? 'DEFAULT'}` : ciphers,
    passphrase: entry.text('tls_passphrase'),
    minVersion: versions?.[0],
    maxVersion: versions?.at(-1),
  });
}

export function tlsWishIn(entry: Entry, usesDefaults: boolean): tls.TlsWish | undefined {
  const path = (part: keyof typeof KEYS): tls.NamedPath => tls.pathIn(entry, ...KEYS[part]);
  const files = { ca: path('ca'), cert: path('cert'), key: path('key'), crl: path('crl') };
  const folders = { ca: path('caFolder'), crl: path('crlFolder') };
  const settings = settingsIn(entry);
  const verifies = entry.flag(...KEYS.verify);
  const asksForTls = [files, folders, settings].some((each) => Object.values(each).some(Boolean));
  let mode = tls.modeIn(entry, ...KEYS.mode) ?? (asksForTls ? 'require' : undefined);
  if (verifies && mode === 'disable') entry.warn('sslverify', 'the mode turns TLS off. Keep one of the two');
  else if (verifies && mode !== 'verify-ca') mode = 'verify-full';
  if (!mode && (!usesDefaults || entry.has('ssl'))) return undefined;
  if (!files.cert !== !files.key) entry.refuse((files.cert ?? files.key)![0], 'give both sslcert and sslkey');
  if (verifies === false && !mode?.startsWith('verify')) files.ca = folders.ca = undefined;
  return { mode: mode ?? 'prefer', files, folders, settings, own: tls.ownTlsIn(entry, mode) || undefined };
}

/** mysql2 gives Node no name to check for an IP address, and Node then checks for `localhost`, or the socket's. */
function namedSocket(host: string, { config }: { config: ConnectionOptions }): Socket {
  return Object.assign(connectByTcp(host, config), { _host: host });
}

export async function withTls(
  entry: Entry,
  wish: tls.TlsWish,
  options: ConnectionOptions,
): Promise<Plan<ConnectionOptions>> {
  const { mode } = wish;
  const isOptional = mode === 'prefer' || mode === 'allow';
  if (mode === 'disable' || (isOptional && options.socketPath)) return { options };
  const verifyIdentity = mode === 'verify-full';
  const ssl = {
    ...(await tls.tlsOptions(entry, wish)),
    ...(verifyIdentity && { verifyIdentity }),
  } as SslOptions;
  const url = options.uri && URL.canParse(options.uri) ? new URL(options.uri) : undefined;
  const host = options.host ?? url?.hostname.replace(/[[\]]/g, '') ?? '';
  const path = options.socketPath ?? url?.searchParams.get('socketPath');
  const needsName = verifyIdentity && isIP(host) !== 0 && !options.stream && !path;
  const isFor = (error: unknown): boolean =>
    (error as { code?: unknown }).code === 'HANDSHAKE_NO_SSL_SUPPORT';
  return {
    options: { ...options, ssl, ...(needsName && { stream: namedSocket.bind(undefined, host) }) },
    fallback: isOptional ? { options, isFor } : undefined,
  };
}

/** Warns of the wishes that mysql2 passes over without a word. */
export function warnOfIgnoredTls({ ssl, uri }: ConnectionOptions, warn: (sentence: string) => void): void {
  const inUrl = uri && URL.canParse(uri) ? new URL(uri).searchParams.get('ssl') : null;
  if (ssl && inUrl) warn('"ssl" in the URL is ignored: the other settings of TLS count. Keep one of the two');
  for (const [key, value] of Object.entries(typeof ssl === 'object' ? (ssl ?? {}) : {})) {
    // Sequelize's users write `require: true`, which any `ssl` honours.
    if (value !== undefined && key !== 'require' && !IN_SSL.includes(key))
      warn(`the option "ssl.${key}" is ignored: mysql2 does not pass it on`);
  }
}
