export { mysql2Adapter } from './mysql2-adapter.js';
