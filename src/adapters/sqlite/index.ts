/**
 * SQLite, through `better-sqlite3`, `libsql` or `node:sqlite`.
 *
 * @module leasehold/sqlite
 */
export type { AdapterOptions } from '../shared/options.js';
export type { RailsEntry } from '../shared/rails-entry.js';
export type { SqliteDatabase } from './driver.js';
export type { SqliteEntry } from './rails-entry.js';
export { sqliteAdapter } from './sqlite-adapter.js';
