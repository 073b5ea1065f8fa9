import * as is from '../../runtime/checks.js';
import type { Numeric } from '../../runtime/config.js';
import { ConfigError } from '../../runtime/errors.js';
import { RoleSelector, type ReadFromReplicaOptions } from './replica.js';

/** How a request's owner is named, how long it may outstay its client, and which database it gets. */
export interface RequestOwnerOptions<Request> {
  /** Names the owner in timeouts, leaks and snapshots. Default: the method and the path, as in `GET /users/7`. */
  name?: ((request: Request) => string | undefined) | undefined;
  /** How long a handler may go on using its connections after the client has gone. Default 3000. */
  graceMs?: Numeric;
  /** The same, while one of them is in a transaction or running a query. Default 30000. */
  busyGraceMs?: Numeric;
  /** Takes back the connections of a request that has been silent this long. Default 300000; 0 is off. */
  timeoutMs?: Numeric;
  /** Sends GET and HEAD to a registry's `reading` role, unless their client has just written. Default: off. */
  readFromReplica?: ReadFromReplicaOptions<Request> | undefined;
}

export interface Limits {
  readonly graceMs: number;
  readonly busyGraceMs: number;
  readonly timeoutMs: number;
}

export interface Settings<Request> extends Limits {
  nameOf(request: Request): string | undefined;
  readonly selector: RoleSelector<Request> | undefined;
}

const CHECKS = {
  name: is.callable<unknown>,
  graceMs: is.duration,
  busyGraceMs: is.duration,
  timeoutMs: is.offAtZero(is.duration),
  readFromReplica: (value: unknown, key: string) => new RoleSelector<unknown>(value, key),
};

export function resolveOptions<Request>(
  where: string,
  options: RequestOwnerOptions<Request> | undefined,
): Settings<Request> {
  if (typeof options === 'object' && options !== null && ('headers' in options || 'req' in options)) {
    throw new ConfigError(`${where} got a request for its options. Call it first, as in ${where}().`);
  }
  const { name, readFromReplica: selector, ...limits } = is.checkOptions(where, options, CHECKS);
  const nameOf = (request: Request): string | undefined => {
    const given: unknown = (name as RequestOwnerOptions<Request>['name'])?.(request);
    // It may come from a header, and no client may fail its own request by leaving that out.
    return typeof given === 'string' && given !== '' ? given : undefined;
  };
  return { graceMs: 3000, busyGraceMs: 30_000, timeoutMs: 300_000, ...limits, nameOf, selector };
}
