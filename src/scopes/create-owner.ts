import * as is from '../runtime/checks.js';
import { OwnerRecord, type Owner, type OwnerOptions } from './owner.js';

const CHECKS = { name: is.label, signal: is.abortSignal, isAlive: is.predicate<unknown> };

function checked(where: string, options: OwnerOptions | undefined): OwnerOptions {
  return is.checkOptions(where, options, CHECKS) as OwnerOptions;
}

/**
 * Makes an owner that lives until its `end()`, until its signal aborts or until `isAlive` says no.
 *
 * @example
 * ```ts
 * import { createOwner, type Pool } from 'leasehold';
 * declare const pool: Pool<unknown>;
 *
 * const owner = createOwner({ name: 'import job' });
 * await owner.run(() => pool.connection());
 * owner.end(); // the connection goes back
 * ```
 */
export function createOwner(options?: OwnerOptions): Owner {
  return new OwnerRecord(checked('createOwner', options));
}

/**
 * Runs `work` as a new owner, which ends when `work` settles. It inherits no connection.
 *
 * @example
 * ```ts
 * import { runAsOwner, type Pool } from 'leasehold';
 * import type { Client } from 'pg';
 * declare const pool: Pool<Client>;
 *
 * await runAsOwner(
 *   async () => {
 *     const db = await pool.connection(); // goes back when this function is done
 *     await db.query('select 1');
 *   },
 *   { name: 'report', signal: AbortSignal.timeout(30_000) },
 * );
 * ```
 */
export async function runAsOwner<T>(work: () => T | PromiseLike<T>, options?: OwnerOptions): Promise<T> {
  is.callable(work, 'The first argument of runAsOwner');
  const owner = new OwnerRecord(checked('runAsOwner', options));
  try {
    return await owner.run(work);
  } finally {
    owner.end();
  }
}
