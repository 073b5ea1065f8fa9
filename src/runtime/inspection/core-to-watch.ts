import { invalid } from '../checks.js';
import type { Core } from '../pool/core.js';
import { Pool } from '../../pool/pool.js';

/** The core of the pool that `caller` was given first, or a `ConfigError` that says what to give instead. */
export function coreToWatch(caller: string, pool: unknown, expected = 'a pool from createPool'): Core {
  const core = Pool.coreOf(pool);
  if (core) return core;
  const isDropIn = Pool.coreOf((pool as { leasehold?: unknown } | undefined)?.leasehold) !== undefined;
  const fix = isDropIn ? 'pool.leasehold rather than the pg.Pool drop-in itself' : expected;
  throw invalid(`The first argument of ${caller}`, fix, pool);
}
