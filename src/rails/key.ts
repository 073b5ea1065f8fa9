import * as is from '../runtime/checks.js';

/** What {@link Registry.connectedTo} switches. What is left out stays as it is. */
export interface ConnectedToOptions {
  /** Default: that of the enclosing `connectedTo`, or `writing`. */
  role?: string | undefined;
  /** Default: that of the enclosing `connectedTo`, or `default`. */
  shard?: string | undefined;
}

/** Picks one pool of a registry. */
export interface PoolKey extends ConnectedToOptions {
  /** Default `primary`. */
  name?: string | undefined;
}

export type FullKey = Readonly<Record<keyof PoolKey, string>>;

export const CONNECTED_TO = { role: is.label, shard: is.label };
export const KEY = { name: is.label, ...CONNECTED_TO };

/** Unambiguous whatever the labels hold, so it serves both as a map's key and in messages. */
export function describeKey({ name, role, shard }: FullKey): string {
  const quote = JSON.stringify;
  return `${quote(name)} (role ${quote(role)}, shard ${quote(shard)})`;
}
