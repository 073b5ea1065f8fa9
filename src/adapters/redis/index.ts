/**
 * Redis, through the `redis` package.
 *
 * @module leasehold/redis
 */
export type { AdapterOptions } from '../shared/options.js';
export type { RailsEntry } from '../shared/rails-entry.js';
export type { ConnectionSource } from '../shared/source.js';
export { redisAdapter } from './redis-adapter.js';
