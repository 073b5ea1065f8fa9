import { ConfigError } from '../../runtime/errors.js';

/** The second argument of every built-in adapter. */
export interface AdapterOptions {
  /**
   * True wipes the session (settings, role, temporary tables, locks) at every checkin, and runs `onConnect`
   * again. `'auto'` does so only after a lease that may have changed the session. By default a session outlives
   * its lease, as in other pools. `'true'` and `'false'` are taken too, as an environment variable gives them.
   */
  resetSession?: boolean | 'auto' | 'true' | 'false' | undefined;
}

/** What an adapter's second argument asks for. */
export interface AdapterSettings {
  /** Sessions are wiped at checkin: the option is `true` or `'auto'`. */
  readonly resetSession: boolean;
  /** The option is `'auto'`: a lease that cannot have changed the session is spared the wipe. */
  readonly onlyIfChanged: boolean;
}

/** Names a bad argument by its type alone, since its value may hold a password. */
export function kindOf(value: unknown): string {
  if (value === undefined || value === null) return String(value);
  if (value === '') return 'an empty string';
  if (Array.isArray(value)) return 'an array';
  if (value instanceof Promise) return 'a promise';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

/** Checks an adapter's second argument, and fills in the defaults. */
export function checkAdapterOptions(adapterName: string, options: unknown = {}): AdapterSettings {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new ConfigError(
      `${adapterName}: the second argument must be an object such as { resetSession: true }, not ${kindOf(options)}.`,
    );
  }
  const { resetSession = false, ...rest } = options as Record<string, unknown>;
  const [unknownKey] = Object.keys(rest);
  if (unknownKey !== undefined) {
    throw new ConfigError(
      `${adapterName}: unknown option "${unknownKey}". The only adapter option is resetSession: the driver's ` +
        "options belong to the first argument, and the pool's to createPool.",
    );
  }
  if (resetSession === false || resetSession === 'false')
    return { resetSession: false, onlyIfChanged: false };
  if (resetSession !== true && resetSession !== 'true' && resetSession !== 'auto') {
    const given =
      typeof resetSession === 'string' && resetSession ? 'any other string' : kindOf(resetSession);
    throw new ConfigError(`${adapterName}: resetSession must be 'auto', true or false, not ${given}.`);
  }
  return { resetSession: true, onlyIfChanged: resetSession === 'auto' };
}
