import type { Pool } from '../pool/pool.js';

/** A pool from `createPool`, or a drop-in for `pg` or `mysql2`. */
export type PoolOrDropIn<C> = Pool<C> | { readonly leasehold: Pool<C> };
