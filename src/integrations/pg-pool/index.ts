/**
 * PostgreSQL, through the `pg` package: an adapter for `createPool`, and a drop-in for `pg.Pool`.
 *
 * @module leasehold/pg
 */
export { pgAdapter, type PgOptions } from '../../adapters/pg/index.js';
export type { AdapterOptions } from '../../adapters/shared/options.js';
export type { RailsEntry } from '../../adapters/shared/rails-entry.js';
export type { ConnectionSource } from '../../adapters/shared/source.js';
export type { LeaseholdOptions, PoolConfig } from './options.js';
export { Pool } from './pool.js';
// So that an import of pg's pool and its types can be moved as a whole.
export type { PoolClient, QueryResult, QueryResultRow } from 'pg';
