import { existsSync } from 'node:fs';
import pg from 'pg';
import type { Dialect, Translation } from '../../shared/config/find-entry.js';
import { partsOf } from '../../shared/config/pasted-url.js';
import { DEFAULT_VALUE, loginIn, withoutUndefined, type Entry } from '../../shared/config/rails-entry.js';
import { words } from '../../shared/config/spelling.js';
import { withLibpqKeys } from './libpq-keys.js';
import { tlsWishIn, withTls } from './libpq-tls.js';
import { spelling } from './spelling.js';

const SESSION_KEYS = words('schema_search_path schema_order min_messages');
/** Where the builds of libpq look for a socket. */
const SOCKET_FOLDERS = ['/var/run/postgresql', '/tmp'];

/** With `set_config` no name or value is ever SQL. Unlike options at start-up, it passes through PgBouncer. */
function setUpOf(entry: Entry): string[] {
  // Rails puts the path into SET as it is, so '$user' may be in single quotes.
  const path = entry.text('schema_search_path', 'schema_order')?.replace(/(?<=^|,)\s*'([^'"]*)'/g, '"$1"');
  const own = withoutUndefined({ client_min_messages: entry.text('min_messages'), search_path: path });
  const calls = [...Object.entries(own), ...entry.settings('variables')].map(([name, value]) => {
    const literal = value === DEFAULT_VALUE ? 'NULL' : pg.escapeLiteral(String(value));
    return `pg_catalog.set_config('${name}', ${literal}, false)`;
  });
  return calls.length > 0 ? [`SELECT ${calls.join(', ')}`] : [];
}

function leaveOutWhatPgLacks(entry: Entry): void {
  entry.refuseAny('service', 'pg reads no service file. Put its settings in the entry');
  entry.refuseAny('passfile', 'set the environment variable PGPASSFILE instead');
  entry.refuseAny('require_auth requirepeer', 'pg cannot check that. Use sslmode verify-full');
  entry.refuseAny('gssencmode', 'pg has no GSSAPI. Use sslmode', ['disable', 'prefer']);
  entry.doWithout('krbsrvname gsslib gssdelegation', 'pg has no GSSAPI');
  entry.doWithout(
    'keepalives_interval keepalives_count tcp_user_timeout',
    'Node cannot set that on a socket',
  );
  if (!/^(utf-?8|unicode)$/i.test(entry.text('encoding') ?? 'utf8'))
    entry.warn(
      'encoding',
      "pg speaks UTF-8, and the server converts that to and from the database's encoding",
    );
  // For db:create, and from the file that Rails writes for SQLite.
  entry.skip('collation ctype template owner tablespace connection_limit locale locale_provider timeout');
}

function usualSocket(port: number | string): string | undefined {
  return SOCKET_FOLDERS.find((folder) => existsSync(`${folder}/.s.PGSQL.${port}`));
}

function translate(entry: Entry): Translation<pg.ClientConfig> {
  leaveOutWhatPgLacks(entry);
  const connectionString = entry.text('connectionString');
  const usesDefaults = entry.isWhole && !connectionString && !entry.has('stream');
  const wish = tlsWishIn(entry, usesDefaults);
  if (wish && /(^|&)ssl/.test(partsOf(connectionString ?? '').query))
    entry.refuse(
      'sslmode',
      'connectionString has settings of TLS too, which pg would let win. Keep one of the two',
    );
  const binding = entry.text('channel_binding');
  if (binding !== undefined && binding !== 'prefer' && binding !== 'disable')
    entry.refuse('channel_binding', 'pg cannot insist on it. Use prefer, with sslmode verify-full');

  const idleMs = entry.duration('keepalives_idle');
  const options = withoutUndefined({
    ...loginIn(entry),
    connectionString,
    hostaddr: entry.text('hostaddr'),
    connectionTimeoutMillis: entry.duration('connect_timeout'),
    keepAlive: entry.flag('keepalives'),
    keepAliveInitialDelayMillis: idleMs,
    enableChannelBinding: binding && binding === 'prefer',
  }) as pg.ClientConfig;
  const setUp = setUpOf(entry);

  return {
    options,
    async plan(given) {
      const { PGHOST, PGPORT } = process.env;
      const usualHost = PGHOST || usualSocket(given.port ?? (PGPORT || 5432));
      const placed = usesDefaults && !given.host && usualHost ? { ...given, host: usualHost } : given;
      return { ...(wish ? await withTls(entry, wish, placed) : { options: placed }), setUp };
    },
  };
}

export const dialect: Dialect<pg.ClientConfig> = {
  spelling,
  railsKeys: [
    ...SESSION_KEYS,
    ...words('username dbname variables hostaddr connect_timeout channel_binding'),
  ],
  railsKeysInUrl: SESSION_KEYS,
  translate,
  complete: withLibpqKeys,
};
