/**
 * A drop-in for the `mysql2/promise` module.
 *
 * @module leasehold/mysql2/promise
 */
import type { Registry } from '../../index.js';
import type { RoutingOptions } from '../drop-in/index.js';
import { RoutingPool as RoutingPoolClass } from './routing-pool.js';
import type { PromiseRoutingPool as RoutingPool } from './types.js';

export * from './promise-module.js';
export * as default from './promise-module.js';
export type { LeaseholdOptions } from './options.js';
export type { RoutingPool };

/** One promise pool for all of a registry's roles and shards. Each borrow goes where `connectedTo` says. */
export function routingPool(registry: Registry, options?: RoutingOptions): RoutingPool {
  return new RoutingPoolClass(registry, options).promise() as unknown as RoutingPool;
}
