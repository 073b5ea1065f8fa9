export { pgAdapter, type PgOptions } from './pg-adapter.js';
