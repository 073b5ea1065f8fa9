// What the `mysql2/promise` module has, with our pools for its own.
import type promised from 'mysql2/promise';
import { createPromiseCluster } from './cluster.js';
import { promiseDriver } from './driver.js';
import { settingsOf, type PoolOptions } from './options.js';
import { Pool as CallbackPool } from './pool.js';
import { PromisePool as PoolClass } from './promise-pool.js';
import type * as types from './types.js';

export type * from 'mysql2/promise';
export {
  clearParserCache,
  createConnection,
  escape,
  escapeId,
  format,
  raw,
  setMaxParserCache,
} from 'mysql2/promise';
export { Charsets, CharsetToEncoding, expand, TypedParameter, Types } from './constants.js';
export type { PoolOptions };

/**
 * A drop-in for the `createPool` of `mysql2/promise`, with the same options, methods and events. The pool never
 * lends a connection that is in a transaction, or that its last borrower can still use.
 *
 * @example
 * ```ts
 * import mysql from 'leasehold/mysql2/promise';
 *
 * const pool = mysql.createPool({ uri: process.env.DATABASE_URL, leasehold: { checkoutTimeoutMs: 5000 } });
 * const [rows] = await pool.query('select now()');
 * ```
 */
export function createPool(options: string | PoolOptions): Pool {
  const pool = new CallbackPool(settingsOf(options));
  return pool.promise((options as { Promise?: PromiseConstructor }).Promise) as unknown as Pool;
}

/** A drop-in for the `createPoolCluster` of `mysql2/promise`. Each node's pool is one of {@link createPool}'s. */
export function createPoolCluster(options?: promised.PoolClusterOptions): PoolCluster {
  return createPromiseCluster(options) as PoolCluster;
}

/** What {@link createPool} gives. */
export type Pool = types.PromisePool;
/** What {@link createPoolCluster} gives. */
export type PoolCluster = types.PromisePoolCluster;
/** The class of {@link createPool}'s pools, for `instanceof`. */
export const PromisePool = PoolClass as unknown as types.ClassOf<Pool>;
/** mysql2's own. */
export type Connection = promised.Connection;
/** mysql2's own. */
export type PoolConnection = promised.PoolConnection;
// Older versions of mysql2 have these two classes only under their longer names.
/** mysql2's own. */
export const Connection = promiseDriver.PromiseConnection as unknown as types.ClassOf<Connection>;
/** mysql2's own. */
export const PoolConnection = promiseDriver.PromisePoolConnection as unknown as types.ClassOf<PoolConnection>;
export { Connection as PromiseConnection, PoolConnection as PromisePoolConnection };
