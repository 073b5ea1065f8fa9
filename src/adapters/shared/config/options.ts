import * as is from '../../../runtime/checks.js';
import { ConfigError } from '../../../runtime/errors.js';

/** The second argument of every built-in adapter. */
export interface AdapterOptions {
  /**
   * True wipes the session (settings, role, temporary tables, locks) at every checkin, and runs `onConnect`
   * again. `'auto'` does so only after a lease that may have changed the session. By default a session outlives
   * its lease, as in other pools. `'true'` and `'false'` are taken too, as an environment variable gives them.
   */
  resetSession?: boolean | 'auto' | 'true' | 'false' | undefined;
  /**
   * How long a query may go unanswered. It then rejects with `QueryTimeoutError`, and the server is asked to end it.
   * By default the pool's option of this name applies. 0 and Infinity mean no limit.
   */
  queryTimeoutMs?: number | string | undefined;
}

/** What an adapter's second argument asks for. */
export interface AdapterSettings {
  /** Sessions are wiped at checkin: the option is `true` or `'auto'`. */
  readonly resetSession: boolean;
  /** The option is `'auto'`: a lease that cannot have changed the session is spared the wipe. */
  readonly onlyIfChanged: boolean;
  /** Infinity if it is turned off, and `undefined` if it is left to the pool. */
  readonly queryTimeoutMs: number | undefined;
}

/** Names a bad argument by its type alone, since its value may hold a password. */
export function kindOf(value: unknown): string {
  if (value === undefined || value === null) return String(value);
  if (value === '') return 'an empty string';
  if (Array.isArray(value)) return 'an array';
  if (value instanceof Promise) return 'a promise';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

/** Checks an adapter's second argument, and fills in the defaults. It leaves `ownKeys` to the adapter. */
export function checkAdapterOptions(
  adapterName: string,
  options: unknown = {},
  ownKeys: readonly string[] = [],
): AdapterSettings {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new ConfigError(
      `${adapterName}: the second argument must be an object such as { resetSession: true }, not ${kindOf(options)}.`,
    );
  }
  const { resetSession = false, queryTimeoutMs: limit, ...rest } = options as Record<string, unknown>;
  const unknownKey = Object.keys(rest).find((key) => !ownKeys.includes(key));
  if (unknownKey === 'batchQueries') {
    throw new ConfigError(
      `${adapterName}: only the pg.Pool drop-in has batchQueries: use new Pool({ leasehold: { batchQueries } }).`,
    );
  }
  if (unknownKey !== undefined) {
    throw new ConfigError(
      `${adapterName}: unknown option "${unknownKey}". The adapter options are ${['resetSession', ...ownKeys].join(', ')} and queryTimeoutMs: ` +
        "the driver's options belong to the first argument, and the pool's to createPool.",
    );
  }
  const queryTimeoutMs =
    limit === undefined ? undefined : is.offAtZero(is.duration)(limit, `${adapterName}: queryTimeoutMs`);
  if (resetSession === false || resetSession === 'false')
    return { resetSession: false, onlyIfChanged: false, queryTimeoutMs };
  if (resetSession !== true && resetSession !== 'true' && resetSession !== 'auto') {
    const given =
      typeof resetSession === 'string' && resetSession ? 'any other string' : kindOf(resetSession);
    throw new ConfigError(`${adapterName}: resetSession must be 'auto', true or false, not ${given}.`);
  }
  return { resetSession: true, onlyIfChanged: resetSession === 'auto', queryTimeoutMs };
}
