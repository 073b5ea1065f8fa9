/**
 * Redis, through the `redis` package.
 *
 * @module leasehold/redis
 */
export type { AdapterOptions } from '../shared/config/options.js';
export type { RailsEntry } from '../shared/config/rails-entry.js';
export type { ConnectionSource } from '../shared/config/source.js';
export { redisAdapter } from './redis-adapter.js';
