/**
 * MySQL and MariaDB, through the `mysql2` package: an adapter for `createPool`, and a drop-in for mysql2's module.
 *
 * @module leasehold/mysql2
 */
import type { Registry } from '../../index.js';
import type { RoutingOptions } from '../drop-in/index.js';
import type { Pool } from './module.js';
import { RoutingPool } from './routing-pool.js';

export * from '../../adapters/mysql2/index.js';
export * from './module.js';
export * as default from './module.js';
export { sequelizePool } from './compat/sequelize.js';
export type { DropInTransactionOptions, RoutingOptions } from '../drop-in/index.js';
export type { LeaseholdOptions } from './options.js';
export type { DropInMembers } from './types.js';

/**
 * Gives one callback pool whose every borrow goes to the registry's pool that `connectedTo` has chosen. So an ORM that is
 * built on it once follows roles, shards and `preventWrites`. Its `leasehold` is that of the chosen pool, and its
 * `end()` ends all.
 */
export function routingPool<C>(registry: Registry<C>, options?: RoutingOptions): Pool {
  return new RoutingPool(registry, options) as unknown as Pool;
}
