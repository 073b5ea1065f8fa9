import { ConfigError } from '../runtime/errors.js';
import { readAsRailsKeys } from '../runtime/option-names.js';
import { isForMysql, sourcesOf, type Source } from './sources.js';
import * as read from './values.js';

/** The options of {@link createPool} that Rails has keys for. One that the entry does not set is left out. */
export interface RailsPoolOptions {
  /** From `max_connections` or `pool`. */
  size?: number;
  /** From `min_connections`. */
  minSize?: number;
  /** From `checkout_timeout`, or else `wait_timeout`. */
  checkoutTimeoutMs?: number;
  /** From `idle_timeout`. */
  idleTimeoutMs?: number;
  /** From `keepalive`. */
  keepaliveMs?: number;
  /** From `max_age`. */
  maxAgeMs?: number;
  /** From `reaping_frequency`. */
  reapingFrequencyMs?: number;
  /** From `pool_jitter`. */
  jitter?: number;
  /** From `replica`. */
  replica?: boolean;
  /** From `verify_timeout`. */
  verifyAfterMs?: number;
}

const KEYS = {
  minSize: ['min_connections', read.minConnections],
  checkoutTimeoutMs: ['checkout_timeout', read.timeout],
  idleTimeoutMs: ['idle_timeout', read.period],
  keepaliveMs: ['keepalive', read.keepalive],
  maxAgeMs: ['max_age', read.period],
  reapingFrequencyMs: ['reaping_frequency', read.period],
  jitter: ['pool_jitter', read.jitter],
  verifyAfterMs: ['verify_timeout', read.timeout],
} as const;

/** The keys that are the pool's, and no adapter's. */
export const POOL_KEYS = [
  'pool',
  'max_connections',
  'wait_timeout',
  'replica',
  ...Object.values(KEYS).map(([key]) => key),
];

/** To MySQL, `wait_timeout` is how long the server keeps an idle session: hours, which no checkout should wait. */
const LONGEST_MYSQL_WAIT_MS = 60_000;

function valueOf<T>(
  sources: Source[],
  key: string,
  reader: (value: unknown, key: string) => T,
): T | undefined {
  const source = sources.find((each) => each.has(key));
  if (!source) return undefined;
  const value = reader(source.get(key), key);
  readAsRailsKeys.add(`${key}=${String(source.get(key))}`);
  return value;
}

function sizeOf(source: Source): number | undefined {
  const size = valueOf([source], 'max_connections', read.maxConnections);
  const pool = valueOf([source], 'pool', read.pool);
  if (size === undefined || pool === undefined || size === pool) return size ?? pool;
  throw new ConfigError(`pool (${pool}) and max_connections (${size}) are the same setting: keep only one.`);
}

function waitTimeoutOf(sources: Source[], input: unknown): number | undefined {
  const waitMs = valueOf(sources, 'wait_timeout', read.timeout);
  return waitMs !== undefined && waitMs > LONGEST_MYSQL_WAIT_MS && isForMysql(input) ? undefined : waitMs;
}

/**
 * Turns Rails' pool keys, in seconds, into options for {@link createPool}. The adapter reads the other keys.
 * Throws `ConfigError` for a value that it cannot read.
 *
 * @param entryOrUrl - One entry of a parsed `database.yml`, or a URL with those keys in its query.
 *
 * @example
 * ```ts
 * import { createPool, fromRailsConfig } from 'leasehold';
 * import { pgAdapter } from 'leasehold/pg';
 *
 * const entry = { url: 'postgres://localhost/shop?pool=10', checkout_timeout: '2.5' };
 * const options = fromRailsConfig(entry); // { size: 10, checkoutTimeoutMs: 2500 }
 * const pool = createPool({ ...options, adapter: pgAdapter(entry) });
 * ```
 */
export function fromRailsConfig(entryOrUrl: object | string): RailsPoolOptions {
  const sources = sourcesOf(entryOrUrl);
  const options: Record<string, number | boolean | undefined> = {
    replica: valueOf(sources, 'replica', read.flag),
    size: sources.reduce<number | undefined>((size, source) => size ?? sizeOf(source), undefined),
  };
  for (const [option, [key, reader]] of Object.entries(KEYS)) options[option] = valueOf(sources, key, reader);
  options.checkoutTimeoutMs ??= waitTimeoutOf(sources, entryOrUrl);
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
}
