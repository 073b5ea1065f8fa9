import type mysql from 'mysql2';
import type promised from 'mysql2/promise';
import type { PoolEvents } from '../../index.js';
import type { Pool as Leasehold } from '../../pool/pool.js';
import type { DropInTransactionOptions } from '../drop-in/index.js';
import type { PoolOptions } from './options.js';

/** What a drop-in has beside the members of mysql2's pool. */
export interface DropInMembers {
  /** The Leasehold pool that does the work, for its counts, events, hooks and pins. */
  readonly leasehold: Leasehold<promised.Connection>;
  /**
   * Runs `work` in a transaction that takes in all that its code sends through this pool, by whichever library.
   * It is rolled back if `work` throws. A library's own transaction inside it is a savepoint.
   */
  transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T>;
}

/** A drop-in for mysql2's promise pool. */
export interface PromisePool extends promised.Pool, DropInMembers {
  /** The same pool, with callbacks. */
  pool: Pool;
  /** Adds a listener for one of mysql2's events, or for `stall`. */
  on(
    event: 'connection' | 'acquire' | 'release',
    listener: (connection: promised.PoolConnection) => unknown,
  ): this;
  on(event: 'enqueue', listener: () => unknown): this;
  on(event: 'stall', listener: (stall: PoolEvents['stall']) => unknown): this;
}

/** A drop-in for mysql2's callback pool. */
export interface Pool extends mysql.Pool, DropInMembers {
  /** The same pool, with promises. */
  promise(promiseImpl?: PromiseConstructor): PromisePool;
}

/** What a cluster has beside mysql2's members. */
export interface Nodes<NodePool> {
  /** Adds a node, whose pool is a drop-in. */
  add(config: PoolOptions): void;
  /** Adds a node with a name. */
  add(group: string, config: string | PoolOptions): void;
  /** The pool of the node with this name, for its `transaction` and `leasehold`. */
  poolOf(id: string): NodePool;
}

/** mysql2's callback cluster, with a drop-in for each node. */
export type PoolCluster = Nodes<Pool> & mysql.PoolCluster;

/** mysql2's promise cluster, with a drop-in for each node. */
export type PromisePoolCluster = Nodes<PromisePool> & promised.PoolCluster;

/** A class that is there for `instanceof`. */
export type ClassOf<Instance> = abstract new () => Instance;
