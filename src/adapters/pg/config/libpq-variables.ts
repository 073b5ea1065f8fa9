import type { ConnectionOptions } from 'node:tls';
import type pg from 'pg';

/** A connection that is about to be made. */
interface Outlook {
  readonly options: pg.ClientConfig & { hostaddr?: string | undefined };
  readonly query: URLSearchParams;
  readonly ssl: ConnectionOptions | undefined;
  /** It goes to a Unix socket, or TLS has been turned off in so many words. */
  readonly needsNoTls: boolean;
}

type Rule = [fix: string, isMoot: (value: string, outlook: Outlook) => unknown];

const oneOf =
  (...harmless: string[]): Rule[1] =>
  (value) =>
    harmless.includes(value.toLowerCase());

const tlsKey = (key: string, option: keyof ConnectionOptions): Rule => [
  `put ${key} in the URL, beside sslmode=verify-full`,
  (value, { ssl }) => ssl && (ssl[option] || (value === 'system' && ssl.rejectUnauthorized !== false)),
];

const setting = (name: string): Rule => [
  `use options: '-c ${name}=…'`,
  (_, { options, query }) =>
    (query.get('options') ?? options.options ?? process.env.PGOPTIONS)?.toLowerCase().includes(name),
];

const FOR_TLS: Record<string, Rule> = {
  PGSSLMODE: [
    'pg does not know its value. Use verify-full',
    (value, { ssl }) => ssl || /^(disable|allow)$/.test(value),
  ],
  PGREQUIRESSL: ['use PGSSLMODE', (value, { ssl }) => ssl || value === '0'],
  PGSSLNEGOTIATION: ['set PGSSLMODE too', (value, { ssl }) => ssl || value === 'postgres'],
  PGSSLROOTCERT: tlsKey('sslrootcert', 'ca'),
  PGSSLCERT: tlsKey('sslcert', 'cert'),
  PGSSLKEY: tlsKey('sslkey', 'key'),
  PGSSLCRL: tlsKey('sslcrl', 'crl'),
  PGSSLCRLDIR: tlsKey('sslcrldir', 'crl'),
  PGSSLMINPROTOCOLVERSION: tlsKey('ssl_min_protocol_version', 'minVersion'),
  PGSSLMAXPROTOCOLVERSION: tlsKey('ssl_max_protocol_version', 'maxVersion'),
  PGSSLCOMPRESSION: ['Node does not compress TLS', oneOf('0')],
  PGSSLSNI: ["pg always sends the server's name", oneOf('1')],
  PGSSLCERTMODE: ['pg sends a certificate whenever it has one', oneOf('allow')],
};

const OTHERS: Record<string, Rule> = {
  PGCHANNELBINDING: [
    'pg cannot insist on it. Give channel_binding=prefer, with sslmode=verify-full',
    (value, { query }) => query.has('channel_binding') || value === 'prefer' || value === 'disable',
  ],
  PGREQUIREAUTH: ['pg cannot check that. Use sslmode=verify-full', oneOf()],
  PGREQUIREPEER: ['pg cannot check that', oneOf()],
  PGGSSENCMODE: ['pg has no GSSAPI. Use sslmode=verify-full', oneOf('disable', 'prefer')],
  PGKRBSRVNAME: ['pg has no GSSAPI', oneOf()],
  PGGSSLIB: ['pg has no GSSAPI', oneOf()],
  PGGSSDELEGATION: ['pg has no GSSAPI', oneOf('0')],
  PGSERVICE: ['pg reads no service file. Put its settings in the URL', oneOf()],
  PGHOSTADDR: [
    'put hostaddr in the URL',
    (_, { options, query }) => options.hostaddr || query.has('hostaddr'),
  ],
  PGCONNECT_TIMEOUT: [
    'use connectionTimeoutMillis',
    (value, { options }) => options.connectionTimeoutMillis || value === '0',
  ],
  PGCLIENTENCODING: ['pg speaks UTF-8', oneOf('utf8', 'utf-8', 'unicode', 'auto')],
  PGMINPROTOCOLVERSION: ['pg speaks version 3.0', oneOf('3.0')],
  PGTZ: setting('timezone'),
  PGDATESTYLE: setting('datestyle'),
  PGGEQO: setting('geqo'),
};

/** A sentence for each of libpq's environment variables that is set, and that this connection does not live up to. */
export function unreadVariables(outlook: Outlook): string[] {
  return Object.entries({ ...(outlook.needsNoTls ? {} : FOR_TLS), ...OTHERS }).flatMap(
    ([name, [fix, isMoot]]) => {
      const value = process.env[name];
      return value && !isMoot(value, outlook) ? [`the environment variable ${name} is ignored: ${fix}`] : [];
    },
  );
}
