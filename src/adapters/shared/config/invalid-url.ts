import { ConfigError } from '../../../runtime/errors.js';

/**
 * Runs the step in which a driver parses its URL. Node's error for an invalid URL carries the whole URL,
 * password included, so it is replaced by a `ConfigError`, which `isPermanent` should accept.
 */
export function hidingInvalidUrl<T>(adapterName: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    if (!isInvalidUrl(error)) throw error;
    throw new ConfigError(
      `${adapterName}: the URL is not valid (it is not shown, as it may hold a password). Write it as ` +
        'scheme://user:password@host:port/database, with the user and password passed through encodeURIComponent.',
    );
  }
}

function isInvalidUrl(error: unknown): boolean {
  return error instanceof URIError || (error as { code?: unknown } | null)?.code === 'ERR_INVALID_URL';
}

/** Runs the step in which a driver checks its options. What it refuses becomes a `ConfigError` without the URL. */
export function checkingOptions<T>(adapterName: string, url: string | undefined, check: () => T): T {
  try {
    return hidingInvalidUrl(adapterName, check);
  } catch (error) {
    if (error instanceof ConfigError || !(error instanceof Error)) throw error;
    throw new ConfigError(
      `${adapterName}: ${url ? error.message.replaceAll(url, '(not shown)') : error.message}`,
    );
  }
}
