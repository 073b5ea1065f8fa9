import type { PoolConfig } from '../runtime/config.js';
import { Pool } from './pool.js';

/**
 * Makes a pool. It opens nothing yet, and throws `ConfigError` for a bad or unknown option.
 *
 * @example
 * ```ts
 * import { createPool } from 'leasehold';
 * import { pgAdapter } from 'leasehold/pg';
 *
 * const pool = createPool({ adapter: pgAdapter(process.env.DATABASE_URL), size: 10 });
 * const { rows } = await pool.withConnection((db) => db.query('select now()'));
 * ```
 */
export function createPool<C>(config: PoolConfig<C>): Pool<C> {
  return new Pool(config);
}
