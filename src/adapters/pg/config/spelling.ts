import { byKey, words, type Spelling } from '../../shared/config/spelling.js';

const IN_BOTH = `host port user password ssl sslnegotiation options binary replication client_encoding
  application_name fallback_application_name statement_timeout lock_timeout query_timeout
  idle_in_transaction_session_timeout target_session_attrs load_balance_hosts hostaddr`;

/** libpq's keys for TLS that pg passes over in a URL, and Node can honour. */
export const ADDED_TLS_KEYS = words(
  'sslcrl sslcrldir sslpassword ssl_min_protocol_version ssl_max_protocol_version',
);

/** libpq's keys for what pg cannot do. */
const LACKING = {
  'pg cannot check that. Use sslmode=verify-full': 'require_auth requirepeer',
  'pg has no GSSAPI': 'gssencmode krbsrvname gsslib gssdelegation',
  'pg has no OAuth': 'oauth_issuer oauth_client_id oauth_client_secret oauth_scope',
  'pg needs the password itself': 'scram_client_key scram_server_key',
  'pg reads no service file. Put its settings in the URL': 'service',
  'set the environment variable PGPASSFILE instead': 'passfile',
  'Node cannot set that on a socket': 'keepalives_interval keepalives_count tcp_user_timeout',
  'Node does not compress TLS': 'sslcompression',
  "pg always sends the server's name": 'sslsni',
  'pg sends a certificate whenever it has one': 'sslcertmode',
  'start Node with --tls-keylog': 'sslkeylogfile',
  'pg speaks version 3.0': 'min_protocol_version max_protocol_version',
};

export const spelling: Spelling = {
  caller: 'pgAdapter',
  scheme: 'postgres',
  urlKey: 'connectionString',
  keys: words(`${IN_BOTH} connectionString database connectionTimeoutMillis keepAlive stream connection types
    keepAliveInitialDelayMillis enableChannelBinding scramMaxIterations pipeline Client Promise`),
  queryKeys: words(`${IN_BOTH} sslmode sslcert sslkey sslrootcert uselibpqcompat db encoding keepalives
    keepalives_idle channel_binding ${ADDED_TLS_KEYS.join(' ')}`),
  advice: byKey({
    ...LACKING,
    'use enableChannelBinding': 'channel_binding',
    'use keepAlive': 'keepalives',
    'use keepAliveInitialDelayMillis': 'keepalives_idle',
    'use host': 'hostname server socketPath',
    'use user': 'username',
    'use password': 'pass passwd pwd',
    'use database': 'db dbname databaseName',
    'use ssl': 'tls sslmode sslcert sslkey sslrootcert rejectUnauthorized',
    "use options: '-c search_path=…'": 'searchPath',
    'let the pool decide: idle connections never keep the process alive': 'allowExitOnIdle',
  }),
  // Prisma and Supabase write the first three into their URLs, and the others ask for what pg does anyway.
  harmlessInQuery:
    words(`schema=public pgbouncer supa sslcompression=0 sslsni=1 sslcertmode=allow requiressl=0
    gssencmode=disable gssencmode=prefer gssdelegation=0 min_protocol_version=3.0 max_protocol_version=3.0`),
  queryAdvice: byKey({
    ...LACKING,
    'use user': 'username',
    'put the name after the host, as in /shop': 'database dbname',
    'use sslmode=disable': 'ssl=false',
    'use sslmode': 'tls sslaccept requiressl',
    'use options=-c%20search_path%3D…': 'schema currentSchema search_path',
    'use query_timeout, in milliseconds': 'socket_timeout',
  }),
};
