/**
 * MySQL and MariaDB, through the promise API of the `mysql2` package.
 *
 * @module leasehold/mysql2
 */
export type { AdapterOptions } from '../shared/options.js';
export type { RailsEntry } from '../shared/rails-entry.js';
export type { ConnectionSource } from '../shared/source.js';
export { mysql2Adapter } from './mysql2-adapter.js';
