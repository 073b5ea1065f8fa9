import { byKey, words, type Spelling } from '../../shared/config/spelling.js';

/** mysql2 reports keys that it does not know, so these are only the ones that are often mistyped. */
const IN_BOTH = `ssl socketPath charset timezone connectTimeout multipleStatements namedPlaceholders dateStrings
  decimalNumbers supportBigNumbers bigNumberStrings enableKeepAlive`;

export const spelling: Spelling = {
  caller: 'mysql2Adapter',
  scheme: 'mysql',
  urlKey: 'uri',
  keys: words(`${IN_BOTH} uri host port user password password1 password2 password3 database
    compress debug flags pipelining stream trace`),
  queryKeys: words(IN_BOTH),
  advice: byKey({
    'use host': 'hostname server',
    'use password': 'pass passwd pwd',
    'use database': 'db databaseName schema',
    'use ssl': 'rejectUnauthorized verifyIdentity ca cert crl',
    'use { resetSession: true } as the second argument': 'resetOnRelease',
  }),
  queryAdvice: byKey({
    'write it as mysql://user:password@host:port/database': 'user username password host port database',
    'use ssl={}': 'tls sslaccept useSSL requireSSL',
    'use ssl-mode=VERIFY_IDENTITY, with ssl-ca for an authority of your own': `verifyServerCertificate
      trustCertificateKeyStoreUrl serverSslCert rejectUnauthorized verifyIdentity ca`,
    'use ssl-cert and ssl-key': 'clientCertificateKeyStoreUrl cert key',
    'use tls-version': 'enabledTLSProtocols',
    'use ssl-cipher': 'enabledSSLCipherSuites',
  }),
};
