import { ConfigError } from '../../../runtime/errors.js';

const PERMANENT_CODES = new Set([
  '28000', // no such role, or pg_hba.conf says no
  '28P01', // wrong password
  '3D000', // no such database
  '42501', // no CONNECT privilege
  '42704', // unknown setting in `options`
  '22023', // bad value for such a setting
  '0A000', // unsupported protocol
  'CERT_HAS_EXPIRED',
  'CERT_REVOKED',
  'DEPTH_ZERO_SELF_SIGNED_CERT',
  'ERR_TLS_CERT_ALTNAME_INVALID',
  'SELF_SIGNED_CERT_IN_CHAIN',
  'UNABLE_TO_GET_ISSUER_CERT_LOCALLY',
  'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
]);

/** pg gives these no code, and PgBouncer gives all its errors the same one. */
const PERMANENT_MESSAGES =
  /^SASL: |^Password must be a string|does not support SSL|authentication failed|^no such (database|user)/;

/** Whether a connect error is one that retrying cannot mend. */
export function isPermanent(error: unknown): boolean {
  if (error instanceof ConfigError) return true;
  const { code, message } = (error ?? {}) as { code?: unknown; message?: unknown };
  return PERMANENT_CODES.has(String(code)) || PERMANENT_MESSAGES.test(String(message));
}
