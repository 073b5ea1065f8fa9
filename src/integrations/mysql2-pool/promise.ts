/**
 * A drop-in for the `mysql2/promise` module.
 *
 * @module leasehold/mysql2/promise
 */
import type { Registry } from '../../index.js';
import type { RoutingOptions } from '../drop-in/index.js';
import type { Pool } from './promise-module.js';
import { RoutingPool } from './routing-pool.js';

export * from './promise-module.js';
export * as default from './promise-module.js';
export type { DropInTransactionOptions, RoutingOptions } from '../drop-in/index.js';
export type { LeaseholdOptions } from './options.js';
export type { DropInMembers } from './types.js';

/**
 * Gives one promise pool whose every borrow goes to the registry's pool that `connectedTo` has chosen. So an ORM that is
 * built on it once follows roles, shards and `preventWrites`. Its `leasehold` is that of the chosen pool, and its
 * `end()` ends all.
 */
export function routingPool<C>(registry: Registry<C>, options?: RoutingOptions): Pool {
  return new RoutingPool(registry, options).promise() as unknown as Pool;
}
