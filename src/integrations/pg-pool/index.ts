/**
 * PostgreSQL, through the `pg` package: an adapter for `createPool`, and a drop-in for `pg.Pool` and its module.
 *
 * @module leasehold/pg
 */
export { pgAdapter, type PgOptions } from '../../adapters/pg/index.js';
export type { HostOptions } from '../../adapters/pg/config/host-list.js';
export type { PgAdapterOptions } from '../../adapters/pg/options.js';
export type { AdapterOptions } from '../../adapters/shared/config/options.js';
export type { RailsEntry } from '../../adapters/shared/config/rails-entry.js';
export type { ConnectionSource } from '../../adapters/shared/config/source.js';
export { sequelizePool } from './compat/sequelize.js';
export type { LeaseholdOptions } from './options.js';
export { routingPool } from './routing.js';
export type { DropInTransactionOptions, RoutingOptions } from '../drop-in/index.js';
export * from './pg-exports.js';
export * as default from './pg-exports.js';
