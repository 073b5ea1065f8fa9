export { redisAdapter } from './redis-adapter.js';
