import './query-config.js';

export { pgAdapter, type PgOptions } from './pg-adapter.js';
