import type { Pool } from '../pool/pool.js';
import { processWide } from '../runtime/copies.js';
import type { FullKey } from './key.js';

/** What a routing pool and the dashboard need of a registry. It stands apart, so that they load none of the registry's code. */
export interface Routes {
  /** The pool of this name for the running code's role and shard, if there is one. */
  find(name: string): Pool<unknown> | undefined;
  /** The same, or throws `ConnectionNotEstablishedError`. */
  get(name: string): Pool<unknown>;
  /** Every key with its pool, in the order in which they were established. */
  entries(): Iterable<readonly [FullKey, Pool<unknown>]>;
  /** The pool with this identity, if it stands or has stood under this name. */
  identify(name: string, identity: object): Pool<unknown> | undefined;
}

export const routes = processWide('routes', () => new WeakMap<object, Routes>());

/** For each routing pool, the routes of its registry. */
export const routesBehind = processWide('routes behind', () => new WeakMap<object, Routes>());

/** Undefined for anything other than a registry. */
export const routesOf = (registry: unknown): Routes | undefined => routes.get(registry as object);
