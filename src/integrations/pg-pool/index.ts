export { pgAdapter, type PgOptions } from '../../adapters/pg/index.js';
