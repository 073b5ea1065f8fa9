import { ConfigError } from '../../../runtime/errors.js';

const PERMANENT_NUMBERS = new Set([
  1044, // no access to the database
  1045, // wrong user or password
  1049, // no such database
  1130, // this host may not connect
  1251, // no authentication method in common
  1524, // the account's authentication plugin is not loaded
  1698, // the account logs in by other means
  1820, // expired password
  1862, // the same
  3118, // locked account
  3159, // the server demands TLS
  3955, // account blocked after failed logins
  4151, // locked account, in MariaDB
]);

const PERMANENT_CODES = new Set([
  'HANDSHAKE_NO_SSL_SUPPORT',
  'AUTH_SWITCH_PLUGIN_ERROR',
  'MYSQL_CLEAR_PASSWORD_NOT_ENABLED',
  // Without TLS, this is how MySQL's default login refuses a password.
  'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED',
]);

/** Whether a connect error is one that retrying cannot mend. */
export function isPermanent(error: unknown): boolean {
  if (error instanceof ConfigError) return true;
  const { errno, code, message } = (error ?? {}) as { errno?: unknown; code?: unknown; message?: unknown };
  // mysql2 gives one code to a bad certificate and to a handshake that was merely cut short.
  if (code === 'HANDSHAKE_SSL_ERROR') return /certificate/i.test(String(message));
  return PERMANENT_NUMBERS.has(Number(errno)) || PERMANENT_CODES.has(String(code));
}
