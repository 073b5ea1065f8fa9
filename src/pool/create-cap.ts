// Only the registry imports this, so that a program with none never loads the cap.
import { UsageError } from '../runtime/errors.js';
import { ConnectionCap } from './connection-cap.js';
import { Pool } from './pool.js';

/** Gives the function that puts a pool under one cap of `limit` connections, with all that it was given before. */
export function createCap(limit: number): (pool: unknown) => void {
  const cap = new ConnectionCap(limit);
  return (pool) => {
    const runtime = Pool.coreOf(pool);
    if (runtime) return cap.admit(runtime);
    throw new UsageError(
      'A pool from another copy of leasehold cannot be capped. Give establish() its config instead.',
    );
  };
}
