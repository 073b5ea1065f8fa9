import { ConfigError } from '../../runtime/errors.js';

const PERMANENT_REPLIES =
  /^(WRONGPASS|NOAUTH|NOPERM|NOPROTO|DENIED)\b|^ERR (invalid password|AUTH|Client sent AUTH|DB index|SELECT is not)/;
const BAD_CERTIFICATE = /CERT|^UNABLE_TO_VERIFY/;

/** Whether a connect error is one that retrying cannot mend. */
export function isPermanent(error: unknown): boolean {
  if (error instanceof ConfigError) return true;
  const { code, message } = (error ?? {}) as { code?: unknown; message?: unknown };
  return PERMANENT_REPLIES.test(String(message)) || BAD_CERTIFICATE.test(String(code));
}
