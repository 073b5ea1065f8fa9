import type { Pool } from '../pool/pool.js';
import { processWide } from '../runtime/copies.js';

/** What a routing pool needs of a registry. It stands apart, so that a drop-in loads none of the registry's code. */
export interface Routes {
  /** The pool of this name for the running code's role and shard, if there is one. */
  find(name: string): Pool<unknown> | undefined;
  /** The same, or throws `ConnectionNotEstablishedError`. */
  get(name: string): Pool<unknown>;
  /** The pools of this name, whatever their role and shard. */
  all(name: string): Pool<unknown>[];
}

export const routes = processWide('routes', () => new WeakMap<object, Routes>());

/** Undefined for anything other than a registry. */
export const routesOf = (registry: unknown): Routes | undefined => routes.get(registry as object);
