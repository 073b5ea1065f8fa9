/**
 * SQLite, through `better-sqlite3`, `libsql` or `node:sqlite`.
 *
 * @module leasehold/sqlite
 */
export type { AdapterOptions } from '../shared/config/options.js';
export type { RailsEntry } from '../shared/config/rails-entry.js';
export type { SqliteDatabase } from './driver.js';
export type { SqliteEntry } from './config/rails-entry.js';
export { sqliteAdapter } from './sqlite-adapter.js';
