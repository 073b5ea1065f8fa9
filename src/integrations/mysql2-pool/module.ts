// What the `mysql2` module has, with our pools for its own.
import mysql from 'mysql2';
import { PoolCluster as ClusterClass } from './cluster.js';
import { settingsOf, type PoolOptions } from './options.js';
import { Pool as PoolClass } from './pool.js';
import type * as types from './types.js';

export type * from 'mysql2';
export { Connection, PoolConnection } from 'mysql2';
export type { PoolOptions };
export {
  createConnection as createConnectionPromise,
  createPool as createPoolPromise,
  createPoolCluster as createPoolClusterPromise,
} from './promise-module.js';

/**
 * A drop-in for mysql2's `createPool`, with the same options, methods and events. The pool never lends a connection
 * that is in a transaction, or that its last borrower can still use.
 *
 * @example
 * ```ts
 * import mysql from 'leasehold/mysql2';
 *
 * const pool = mysql.createPool({ uri: process.env.DATABASE_URL, connectionLimit: 10 });
 * pool.query('select now()', (error, rows) => console.log(error ?? rows));
 * ```
 */
export function createPool(options: string | PoolOptions): Pool {
  return new PoolClass(settingsOf(options)) as unknown as Pool;
}

/** A drop-in for mysql2's `createPoolCluster`. Each node's pool is one of {@link createPool}'s. */
export function createPoolCluster(options?: mysql.PoolClusterOptions): PoolCluster {
  return new ClusterClass(options) as unknown as PoolCluster;
}

/** What {@link createPool} gives. */
export type Pool = types.Pool;
/** The class of {@link createPool}'s pools, for `instanceof`. */
export const Pool = PoolClass as unknown as types.ClassOf<Pool>;
/** What {@link createPoolCluster} gives. */
export type PoolCluster = types.PoolCluster;
/** The class of {@link createPoolCluster}'s clusters, for `instanceof`. */
export const PoolCluster = ClusterClass as unknown as types.ClassOf<PoolCluster>;

export {
  authPlugins,
  clearParserCache,
  createConnection,
  createServer,
  escape,
  escapeId,
  format,
  raw,
  setMaxParserCache,
} from 'mysql2';
export { Charsets, CharsetToEncoding, expand, TypedParameter, Types } from './constants.js';

const untyped = mysql as unknown as Record<'createQuery' | 'ConnectionConfig', unknown>;
/** mysql2's own. */
export const connect: typeof mysql.createConnection = mysql.createConnection;
/** mysql2's own. */
export const createQuery: unknown = untyped.createQuery;
/** mysql2's own. */
export type ConnectionConfig = mysql.ConnectionConfig;
/** mysql2's own. */
export const ConnectionConfig: unknown = untyped.ConnectionConfig;
