export type { SqliteDatabase } from './driver.js';
export { sqliteAdapter } from './sqlite-adapter.js';
