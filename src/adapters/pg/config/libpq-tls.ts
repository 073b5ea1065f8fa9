import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';
import type pg from 'pg';
import type { Plan } from '../../shared/config/plan.js';
import type { Entry } from '../../shared/config/rails-entry.js';
import * as tls from '../../shared/config/tls.js';
import type { NamedPath, TlsWish } from '../../shared/config/tls.js';
import { asReadByPg } from './as-read.js';

const REFUSED_BY_HBA = '28000';

function pathInVariable(variable: string): NamedPath {
  const given = process.env[variable];
  return given ? [variable, given] : undefined;
}

/** Where libpq looks for a file that the entry does not name. */
function usualPath(variable: string, name: string): NamedPath {
  const usual = join(homedir(), '.postgresql', name);
  return pathInVariable(variable) ?? (existsSync(usual) ? [`~/.postgresql/${name}`, usual] : undefined);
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

function withVersionsOfVariables(entry: Entry, settings: ConnectionOptions): ConnectionOptions {
  for (const bound of ['min', 'max'] as const) {
    const variable = `PGSSL${bound.toUpperCase()}PROTOCOLVERSION`;
    const name = process.env[variable];
    if (name) settings[`${bound}Version`] ??= tls.versionNamed(entry, variable, name);
  }
  return settings;
}

/** Undefined if the entry leaves TLS to pg: to its `ssl`, its URL or its defaults. */
export function tlsWishIn(entry: Entry, usesDefaults: boolean): TlsWish | undefined {
  const isRequired = entry.flag('requiressl');
  const stated = tls.modeIn(entry, 'sslmode', 'ssl_mode') ?? (isRequired ? 'require' : undefined);
  if (isRequired && ['disable', 'allow', 'prefer'].includes(stated!))
    entry.warn('requiressl', 'sslmode overrides it, and allows plain text. Keep one of the two');
  const named = {
    ca: tls.pathIn(entry, 'sslrootcert'),
    cert: tls.pathIn(entry, 'sslcert'),
    key: tls.pathIn(entry, 'sslkey'),
    crl: tls.pathIn(entry, 'sslcrl'),
    crlFolder: tls.pathIn(entry, 'sslcrldir'),
  };
  const settings = settingsIn(entry);
  const asksForTls = [named, settings].some((each) => Object.values(each).some(Boolean));
  if (!stated && !asksForTls && (!usesDefaults || entry.has('ssl'))) return undefined;

  const ca = named.ca ?? usualPath('PGSSLROOTCERT', 'root.crt');
  const trustsSystem = ca?.[1] === 'system';
  const { PGSSLMODE, PGREQUIRESSL } = process.env;
  const usual = PGREQUIRESSL?.startsWith('1') ? 'require' : 'prefer';
  const inherited = PGSSLMODE && !stated ? tls.modeNamed(entry, 'PGSSLMODE', PGSSLMODE) : usual;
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
  const verifies = ca !== undefined || mode.startsWith('verify');
  const crlFolder = named.crlFolder ?? (verifies ? pathInVariable('PGSSLCRLDIR') : undefined);
  const usualCrl = ca && !crlFolder ? usualPath('PGSSLCRL', 'root.crl') : pathInVariable('PGSSLCRL');
  return {
    mode,
    own,
    settings: withVersionsOfVariables(entry, settings),
    files: {
      ca: trustsSystem ? undefined : ca,
      cert,
      key,
      crl: named.crl ?? (verifies ? usualCrl : undefined),
    },
    folders: { crl: crlFolder },
  };
}

const codeOf = (error: unknown): unknown => (error as { code?: unknown }).code;

export async function withTls(
  entry: Entry,
  wish: TlsWish,
  options: pg.ClientConfig,
): Promise<Plan<pg.ClientConfig>> {
  const plain = { ...options, ssl: false };
  // pg lets its URL override `host`.
  const { host } = asReadByPg(plain);
  // The server offers no TLS on a Unix socket, and libpq asks for none.
  if (wish.mode === 'disable' || host.startsWith('/')) return { options: plain };

  const checksName = wish.mode === 'verify-full' || wish.own !== undefined;
  const ssl: ConnectionOptions = {
    checkServerIdentity: (_, certificate) =>
      checksName ? checkServerIdentity(host, certificate) : undefined,
    ...(await tls.tlsOptions(entry, wish)),
  };
  const encrypted = { ...options, ssl };
  const isRefused = (error: unknown): boolean =>
    codeOf(error) === REFUSED_BY_HBA && /pg_hba/.test(String(error));
  if (wish.mode === 'allow') return { options: plain, fallback: { options: encrypted, isFor: isRefused } };
  const isFor = (error: unknown): boolean => isRefused(error) || /does not support SSL/.test(String(error));
  return { options: encrypted, fallback: wish.mode === 'prefer' ? { options: plain, isFor } : undefined };
}
