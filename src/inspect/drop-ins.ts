import { watchOf } from '../pool/for-integrations.js';
import type { Pool } from '../pool/pool.js';

/** A pool from `createPool`, or a drop-in for `pg` or `mysql2`. */
export type PoolOrDropIn<C> = Pool<C> | { readonly leasehold: Pool<C> };

/** The pool underneath a drop-in. Any other value is given back as it is. */
export function underneath(value: unknown): unknown {
  const { leasehold } = Object(value) as { leasehold?: unknown };
  return watchOf(leasehold) ? leasehold : value;
}
