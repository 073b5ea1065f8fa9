import { byKey, words, type Spelling } from '../../shared/config/spelling.js';

const IN_BOTH = `host port user password ssl sslnegotiation options binary replication client_encoding
  application_name fallback_application_name statement_timeout lock_timeout query_timeout
  idle_in_transaction_session_timeout target_session_attrs load_balance_hosts`;

export const spelling: Spelling = {
  caller: 'pgAdapter',
  scheme: 'postgres',
  urlKey: 'connectionString',
  keys: words(`${IN_BOTH} connectionString database connectionTimeoutMillis keepAlive stream connection types
    keepAliveInitialDelayMillis enableChannelBinding scramMaxIterations pipeline Client Promise`),
  queryKeys: words(`${IN_BOTH} sslmode sslcert sslkey sslrootcert uselibpqcompat db encoding keepalives
    keepalives_idle`),
  advice: byKey({
    'use host': 'hostname server socketPath',
    'use user': 'username',
    'use password': 'pass passwd pwd',
    'use database': 'db dbname databaseName',
    'use ssl': 'tls sslmode sslcert sslkey sslrootcert rejectUnauthorized',
    "use options: '-c search_path=…'": 'searchPath',
    'let the pool decide: idle connections never keep the process alive': 'allowExitOnIdle',
  }),
  queryAdvice: byKey({
    'use user': 'username',
    'put the name after the host, as in /shop': 'database dbname',
    'use sslmode=disable': 'ssl=false',
    'use sslmode': 'tls sslaccept',
    'use options=-c%20search_path%3D…': 'schema currentSchema search_path',
    'use query_timeout, in milliseconds': 'socket_timeout',
  }),
};
