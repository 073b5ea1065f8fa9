import { existsSync } from 'node:fs';
import { isIP } from 'node:net';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';
import type pg from 'pg';
import type { Plan } from '../../shared/config/plan.js';
import type { Entry } from '../../shared/config/rails-entry.js';
import * as tls from '../../shared/config/tls.js';
import type { NamedPath, TlsWish } from '../../shared/config/tls.js';

const REFUSED_BY_HBA = '28000';

/** Where libpq looks for a file that the entry does not name. */
function usualPath(variable: string, name: string): NamedPath {
  const [given, usual] = [process.env[variable], join(homedir(), '.postgresql', name)];
  if (given) return [variable, given];
  return existsSync(usual) ? [`~/.postgresql/${name}`, usual] : undefined;
}

function settingsIn(entry: Entry): ConnectionOptions {
  const settings: ConnectionOptions = {};
  for (const bound of ['min', 'max'] as const) {
    const key = `ssl_${bound}_protocol_version`;
    const name = entry.text(key);
    if (name) settings[`${bound}Version`] = tls.versionNamed(entry, key, name);
  }
  entry.refuseAny('sslcompression', 'Node does not compress TLS', ['0', 'false']);
  entry.refuseAny('sslsni', "pg always sends the server's name", ['1', 'true']);
  entry.refuseAny('sslcertmode', 'pg sends a certificate whenever it has one', ['allow']);
  return { ...settings, passphrase: entry.text('sslpassword') };
}

/** Undefined if the entry leaves TLS to pg: to its `ssl`, its URL or its defaults. */
export function tlsWishIn(entry: Entry, usesDefaults: boolean): TlsWish | undefined {
  const isRequired = entry.flag('requiressl');
  const stated = tls.modeIn(entry, 'sslmode', 'ssl_mode') ?? (isRequired ? 'require' : undefined);
  const named = {
    ca: tls.pathIn(entry, 'sslrootcert'),
    cert: tls.pathIn(entry, 'sslcert'),
    key: tls.pathIn(entry, 'sslkey'),
    crl: tls.pathIn(entry, 'sslcrl', 'sslcrldir'),
  };
  const settings = settingsIn(entry);
  const asksForTls = [named, settings].some((each) => Object.values(each).some(Boolean));
  if (!stated && !asksForTls && (!usesDefaults || entry.has('ssl'))) return undefined;

  const ca = named.ca ?? usualPath('PGSSLROOTCERT', 'root.crt');
  const trustsSystem = ca?.[1] === 'system';
  const { PGSSLMODE } = process.env;
  const inherited = PGSSLMODE && !stated ? tls.modeNamed(entry, 'PGSSLMODE', PGSSLMODE) : 'prefer';
  const implied = asksForTls && !inherited.startsWith('verify') ? 'require' : inherited;
  const mode = stated ?? (trustsSystem ? 'verify-full' : implied);
  if (trustsSystem && mode !== 'verify-full' && mode !== 'disable')
    entry.refuse(
      'sslrootcert',
      'anybody can get a certificate that the system trusts: use sslmode verify-full',
    );
  const own = tls.ownTlsIn(entry, mode) || undefined;
  if (mode === 'verify-ca' && !ca && !own?.ca) entry.refuse('sslmode', 'verify-ca needs an sslrootcert');

  const cert = named.cert ?? usualPath('PGSSLCERT', 'postgresql.crt');
  const key = named.key ?? (cert && usualPath('PGSSLKEY', 'postgresql.key'));
  if (!cert !== !key) entry.refuse(cert ? 'sslcert' : 'sslkey', 'give both sslcert and sslkey');
  const crl = named.crl ?? (ca && usualPath('PGSSLCRL', 'root.crl'));
  return { mode, own, settings, files: { ca: trustsSystem ? undefined : ca, cert, key, crl } };
}

const codeOf = (error: unknown): unknown => (error as { code?: unknown }).code;

/** `name` is the host that the certificate must be for, where `options.host` is only its address. */
export async function withTls(
  entry: Entry,
  wish: TlsWish,
  options: pg.ClientConfig,
  name: string | undefined,
): Promise<Plan<pg.ClientConfig>> {
  const plain = { ...options, ssl: false };
  // The server offers no TLS on a Unix socket, and libpq asks for none.
  if (wish.mode === 'disable' || options.host?.startsWith('/')) return { options: plain };

  const checksName = wish.mode === 'verify-full' || wish.own !== undefined;
  const ssl: ConnectionOptions = {
    ...(name && !isIP(name) && { servername: name }),
    checkServerIdentity: (host, certificate) =>
      checksName ? checkServerIdentity(name ?? host, certificate) : undefined,
    ...(await tls.tlsOptions(entry, wish)),
  };
  const encrypted = { ...options, ssl };
  const isRefused = (error: unknown): boolean =>
    codeOf(error) === REFUSED_BY_HBA && /pg_hba/.test(String(error));
  if (wish.mode === 'allow') return { options: plain, fallback: { options: encrypted, isFor: isRefused } };
  const isFor = (error: unknown): boolean => isRefused(error) || /does not support SSL/.test(String(error));
  return { options: encrypted, fallback: wish.mode === 'prefer' ? { options: plain, isFor } : undefined };
}
