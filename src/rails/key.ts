import { DEFAULT_KEY, watchOf } from '../pool/for-integrations.js';
import * as is from '../runtime/checks.js';

/** What {@link Registry.connectedTo} switches. What is left out stays as it is. */
export interface ConnectedToOptions {
  /** Default: that of the enclosing `connectedTo`, or `writing`. */
  role?: string | undefined;
  /** Default: that of the enclosing `connectedTo`, or `default`. */
  shard?: string | undefined;
  /** True has the registry's pools refuse writes. Default: that of the enclosing `connectedTo`, or false. */
  preventWrites?: boolean | undefined;
}

/** Picks one pool of a registry. */
export interface PoolKey extends Omit<ConnectedToOptions, 'preventWrites'> {
  /** Default `primary`. */
  name?: string | undefined;
}

export type FullKey = Readonly<Record<keyof PoolKey, string>>;

export const CONNECTED_TO = { role: is.label, shard: is.label, preventWrites: is.flag };
export const KEY = { name: is.label, role: is.label, shard: is.label };

/** Unambiguous whatever the labels hold, so it serves both as a map's key and in messages. */
export function describeKey({ name, role, shard }: FullKey): string {
  const quote = JSON.stringify;
  return `${quote(name)} (role ${quote(role)}, shard ${quote(shard)})`;
}

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** The pools whose labels are only those of their first key, and so say nothing of a second. */
const labelledByKey = new WeakSet<object>();

/** The parts of a key that a config gives. A pool has all three, so there a default counts as not given. */
export function labelsOf(configOrPool: unknown, isPool: boolean): PoolKey {
  if (!isObject(configOrPool) || labelledByKey.has(configOrPool)) return {};
  const given = Object.entries(DEFAULT_KEY).flatMap(([part, usual]) => {
    const label = configOrPool[part];
    return label === undefined || (isPool && label === usual) ? [] : [[part, is.label(label, part)]];
  });
  return Object.fromEntries(given) as PoolKey;
}

/** For the pool underneath a drop-in. Otherwise every tenant's timeouts and metrics would be those of "primary". */
export function labelDropIn(pool: object, key: FullKey): void {
  if (labelledByKey.has(pool) || Object.keys(labelsOf(pool, true)).length > 0) return;
  labelledByKey.add(pool);
  watchOf(pool)!.relabel(key);
}

/** What is no config at all is left for the pool to refuse. */
export function labelled<Config>(config: Config, key: FullKey): Config {
  if (!isObject(config)) return config;
  // Not a spread, which would lose the options that it inherits.
  return Object.create(config, Object.getOwnPropertyDescriptors(key)) as Config;
}
