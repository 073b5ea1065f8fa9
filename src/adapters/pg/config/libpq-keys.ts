import { Socket } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import type pg from 'pg';
import { ConfigError } from '../../../runtime/errors.js';
import { partsOf, withoutQueryKeys } from '../../shared/config/pasted-url.js';
import { words } from '../../shared/config/spelling.js';
import { pemBlocksAt, TLS_VERSION } from '../../shared/config/tls.js';
import { withKeys } from '../../shared/config/with-keys.js';
import { redirect } from '../connect/dial.js';
import { asReadByPg } from './as-read.js';
import { unreadVariables } from './libpq-variables.js';
import { ADDED_TLS_KEYS } from './spelling.js';

type Options = pg.ClientConfig & { hostaddr?: string | undefined };
type Warn = (sentence: string) => void;

/** The keys from which pg makes its `ssl`. Any of them replaces the whole option. */
const PG_TLS_KEYS = words('ssl sslmode sslcert sslkey sslrootcert sslnegotiation uselibpqcompat');
const MILLISECOND_KEYS = words('statement_timeout lock_timeout idle_in_transaction_session_timeout');

async function addTlsKeys(ssl: ConnectionOptions, query: URLSearchParams, warn: Warn): Promise<void> {
  for (const key of ADDED_TLS_KEYS) {
    const value = query.get(key);
    const ignore = (why: string): void => warn(`"${key}" in the URL is ignored: ${why}`);
    if (!value) continue;
    if (key === 'sslpassword') ssl.passphrase = value;
    else if (key.endsWith('_version')) {
      if (!TLS_VERSION.test(value)) ignore('it must be a version such as TLSv1.3');
      else Object.assign(ssl, { [key.includes('min') ? 'minVersion' : 'maxVersion']: value });
    } else if (ssl.rejectUnauthorized === false) ignore('no certificate is checked. Use sslmode=verify-full');
    else {
      const lists = await pemBlocksAt(value);
      if (typeof lists === 'string') ignore(lists);
      else ssl.crl = [ssl.crl ?? [], lists].flat();
    }
  }
}

/** Whether the option `ssl` asks for something that the URL's keys, which replace it, do not give. */
function isWeakened(own: unknown, ssl: ConnectionOptions | undefined): boolean {
  if (!own) return false;
  const { rejectUnauthorized, ...rest } = (typeof own === 'object' ? own : {}) as ConnectionOptions;
  if (!ssl || (ssl.rejectUnauthorized === false && rejectUnauthorized !== false && own !== 'no-verify'))
    return true;
  return Object.entries(rest).some(
    ([key, value]) => value && key !== 'require' && Reflect.get(ssl, key) !== value,
  );
}

function warnOfUnits(options: Options, query: URLSearchParams, warn: Warn): void {
  for (const key of MILLISECOND_KEYS) {
    const value: unknown = query.get(key) ?? Reflect.get(options, key);
    if (typeof value === 'string' && /^\s*\d+\s*(?!ms\s*$)[^\d\s]/.test(value))
      warn(`"${key}" is taken as ${parseInt(value, 10)} ms: give it in milliseconds, in digits alone`);
  }
}

/** A `stream` that goes to `hostaddr`, so that `host` stays the name for TLS and for the password file. */
function streamTo(host: string, port: number, own: Options['stream'] | Socket): Options['stream'] {
  if (typeof own !== 'function') return () => redirect(own ?? new Socket(), { host, port });
  return (...args) => redirect(own(...args) as Socket, { host, port });
}

/**
 * Honours those of libpq's keys in pg's own URL that pg passes over, and warns of the keys and variables that stay
 * without effect. Those are not refused, as the same program runs on pg.Pool.
 */
export async function withLibpqKeys(given: Options, warn: Warn): Promise<Options> {
  let options = given;
  const query = new URLSearchParams(partsOf(given.connectionString ?? '').query);
  const trustsSystem = query.get('sslrootcert') === 'system';
  if (trustsSystem) {
    if ((query.get('sslmode') ?? 'verify-full') !== 'verify-full')
      throw new ConfigError(
        'pgAdapter: "sslrootcert" cannot be honoured: anybody can get a certificate that the system trusts: use sslmode=verify-full.',
      );
    // pg would look for a file of that name.
    const connectionString = withoutQueryKeys(given.connectionString!, ['sslrootcert']);
    options = withKeys(options, { connectionString, ssl: given.ssl || true });
  }
  const { host, port, ssl } = asReadByPg(options);
  const address = query.get('hostaddr') || options.hostaddr;
  const isOverNetwork = Boolean(address) || !host.startsWith('/');

  if (isWeakened(given.ssl, ssl))
    warn(`the option "ssl" is ignored: pg lets the URL's settings of TLS replace it. Keep one of the two`);
  const added = ADDED_TLS_KEYS.filter((key) => query.get(key));
  if (ssl && added.length > 0) {
    await addTlsKeys(ssl, query, warn);
    const connectionString = withoutQueryKeys(options.connectionString!, PG_TLS_KEYS);
    const sslnegotiation = query.get('sslnegotiation');
    options = withKeys(options, { connectionString, ssl, ...(sslnegotiation && { sslnegotiation }) });
  }
  if (!ssl && isOverNetwork) {
    // Older versions of pg do not read the last.
    for (const key of [...added, ...(query.get('sslnegotiation') === 'direct' ? ['sslnegotiation'] : [])])
      warn(`"${key}" in the URL is ignored: the connection has no TLS. Use sslmode=verify-full`);
  }

  const binding = query.get('channel_binding');
  if (binding && binding !== 'disable') options = withKeys(options, { enableChannelBinding: Boolean(ssl) });
  if (binding && binding !== 'disable' && binding !== 'prefer')
    warn(
      '"channel_binding" in the URL is taken as prefer: pg binds the login to TLS if the server offers that, ' +
        'and cannot insist on it. Use channel_binding=prefer, with sslmode=verify-full',
    );

  warnOfUnits(options, query, warn);
  const isPlainByChoice = !ssl && (given.ssl !== undefined || query.has('sslmode') || query.has('ssl'));
  unreadVariables({ options, query, ssl, needsNoTls: isPlainByChoice || !isOverNetwork }).forEach(warn);
  return address ? withKeys(options, { stream: streamTo(address, port, options.stream) }) : options;
}
