import { ConfigError } from '../../runtime/errors.js';
import { kindOf } from './options.js';

/** Where to connect: a URL, the driver's own options, or a function giving either, called for each connect. */
export type ConnectionSource<Options> =
  string | Options | (() => string | Options | Promise<string | Options>);

/**
 * Checks an adapter's first argument at once, and gives the function that each connect calls for its URL or
 * options. Only that closure holds the source, so inspecting the adapter shows no password.
 *
 * A driver that can do without (pg reads the environment) passes `source ?? {}`.
 */
export function sourceResolver<Options extends object>(
  adapterName: string,
  source: ConnectionSource<Options> | undefined,
): (signal: AbortSignal) => Promise<string | Options> {
  const check = (value: unknown, demand: string): string | Options => {
    if (value instanceof URL) return value.href;
    if (typeof value === 'string' && value.trim() !== '') return value.trim();
    if (kindOf(value) === 'an object') return value as Options;
    const hint =
      value === undefined || value === '' ? ' If it comes from the environment, set that variable.' : '';
    throw new ConfigError(`${adapterName}: ${demand}, not ${kindOf(value)}.${hint}`);
  };

  if (typeof source !== 'function') {
    const fixed = check(
      source,
      "the first argument must be a URL, the driver's options or a function giving either",
    );
    return () => Promise.resolve(fixed);
  }
  return async (signal) => {
    const value: unknown = await source();
    // The pool may have given up while the credentials were being fetched.
    signal.throwIfAborted();
    return check(value, "the function must give a URL or the driver's options");
  };
}
