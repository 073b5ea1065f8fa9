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
