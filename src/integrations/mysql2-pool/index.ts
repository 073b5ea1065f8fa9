/**
 * MySQL and MariaDB, through the `mysql2` package: an adapter for `createPool`, and a drop-in for mysql2's module.
 *
 * @module leasehold/mysql2
 */
import type { Registry } from '../../index.js';
import type { RoutingOptions } from '../drop-in/index.js';
import { RoutingPool as RoutingPoolClass } from './routing-pool.js';
import type { RoutingPool } from './types.js';

export * from '../../adapters/mysql2/index.js';
export * from './module.js';
export * as default from './module.js';
export { sequelizePool } from './compat/sequelize.js';
export type { LeaseholdOptions } from './options.js';
export type { RoutingPool };

/** One callback pool for all of a registry's roles and shards. Each borrow goes where `connectedTo` says. */
export function routingPool(registry: Registry, options?: RoutingOptions): RoutingPool {
  return new RoutingPoolClass(registry, options) as unknown as RoutingPool;
}
