// What a drop-in asks of the scopes. Each `pool` is the Leasehold pool under a drop-in.
import type { Settings } from '../runtime/adapter.js';
import { callable } from '../runtime/checks.js';
import { CallersLease, type Lease } from '../runtime/leases/lease.js';
import { borrow as borrowFrom, joinedPlace } from '../scopes/borrow.js';
import { inPlainTransaction } from '../scopes/hooks.js';
import { runTransaction } from '../scopes/run-transaction.js';
import { boundsIn, currentScope } from '../scopes/scope.js';
import { settingsOf as settingsFor } from '../scopes/settings.js';
import { borrowerOf } from '../views/index.js';
import * as call from './call-options.js';
import { Pool } from './pool.js';
import { withSettings } from './settings.js';

/** A transaction that each `borrow` by `work`'s code joins. */
export function joinedTransaction<T>(
  pool: object,
  work: () => T | PromiseLike<T>,
  options?: unknown,
): Promise<T> {
  try {
    callable(work, 'The first argument of transaction');
    const checked = call.check('transaction', options, call.TRANSACTION);
    return runTransaction(Pool.coreOf(pool)!, () => work(), checked, true);
  } catch (error) {
    return Promise.reject(error);
  }
}

/** A checkout that outlives its owner, whose name it has. In a joined transaction it is a guest of that. */
export function borrow<C>(pool: Pool<C>, signal?: AbortSignal): Promise<Lease<C>> {
  return borrowFrom(Pool.coreOf(pool)!, signal) as Promise<Lease<C>>;
}

/** The driver's own connection, without the cost of a view. Throws once the lease has ended. */
export function connectionOf<C>(lease: Lease<C>): C {
  const record = CallersLease.recordOf(lease)!;
  if (record.ending !== undefined) throw record.endedError();
  return record.slot!.connection as C;
}

/** Whether `connectionOf` would not throw. */
export function isHeld(lease: object): boolean {
  return CallersLease.recordOf(lease)!.ending === undefined;
}

/** Whether a lease is a guest of a joined transaction. No call may go around its view. */
export function isGuest(lease: object): boolean {
  return CallersLease.recordOf(lease)?.slot?.gate?.isJoined === true;
}

/** Whether this is the view of a guest, of a pin or a transaction, that did not end a transaction which it began. */
export function isLeftOpenByGuest(view: unknown): boolean {
  const borrower = borrowerOf(view);
  return CallersLease.recordOf(borrower)?.slot?.gate?.isLeftOpenBy?.(borrower!) === true;
}

/** Whether a `borrow` by the running code would join a transaction, wait for one's outcome or be refused by one. */
export function isJoined(pool: object): boolean {
  const scope = currentScope();
  return scope !== undefined && joinedPlace(Pool.coreOf(pool)!, scope) !== undefined;
}

/** Whether the running code is in an open transaction that borrowers do not join. */
export function isInPlainTransaction(pool: object): boolean {
  return currentScope() !== undefined && inPlainTransaction(Pool.coreOf(pool)!);
}

/** Whether the running code is part of a joined transaction, or of a transaction's hooks, which a pool that closes lets finish. */
export function isUnderWay(pool: object): boolean {
  const runtime = Pool.coreOf(pool)!;
  return isJoined(pool) || boundsIn(runtime, currentScope()) !== undefined;
}

/** Those of the running code. */
export function settingsOf(pool: object): Settings | undefined {
  return settingsFor(Pool.coreOf(pool)!);
}

/** `withSettings` of `key`, which speaks for several pools. `covers` is given a {@link PoolWatch.identity}. */
export function withSettingsFor<T>(
  key: object,
  covers: (identity: object) => boolean,
  settings: unknown,
  work: () => T | PromiseLike<T>,
): Promise<T> {
  return withSettings({ key, covers }, settings, work);
}
