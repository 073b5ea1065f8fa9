/**
 * MySQL and MariaDB, through the promise API of the `mysql2` package.
 *
 * @module leasehold/mysql2
 */
export type { AdapterOptions } from '../shared/config/options.js';
export type { RailsEntry } from '../shared/config/rails-entry.js';
export type { ConnectionSource } from '../shared/config/source.js';
export { mysql2Adapter } from './mysql2-adapter.js';
