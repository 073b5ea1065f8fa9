/**
 * SQLite, through `better-sqlite3`, `libsql` or `node:sqlite`.
 *
 * @module leasehold/sqlite
 */
export type { AdapterOptions } from '../shared/options.js';
export type { SqliteDatabase } from './driver.js';
export { sqliteAdapter } from './sqlite-adapter.js';
