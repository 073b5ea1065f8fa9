import { assertLive, borrowerOf } from '../../views/index.js';
import { UsageError } from '../errors.js';
import type { Slot } from '../slots/slot.js';
import { CallersLease, type Lease } from './lease.js';
import { LeaseRecord, type LeaseHost } from './record.js';

function assertOwn(pool: LeaseHost, { host }: LeaseRecord, method: string): void {
  if (host === pool) return;
  throw new UsageError(
    `${method}() got a lease of another pool (${host.events.label}). ` +
      'Give it to the pool that lent it, or call lease.release().',
  );
}

export function checkin(pool: LeaseHost, lease: Lease<unknown>): void {
  const record = CallersLease.recordOf(lease);
  if (record === undefined) {
    throw new UsageError(
      'checkin() takes the lease that checkout() resolved to: await the checkout, and pass the lease, not its ' +
        'connection. A sticky connection goes back with releaseConnection().',
    );
  }
  assertOwn(pool, record, 'checkin');
  lease.release();
}

function recordBehind(value: unknown): LeaseRecord | undefined {
  const borrower = borrowerOf(value) as { readonly record?: unknown } | undefined;
  return borrower?.record instanceof LeaseRecord ? borrower.record : CallersLease.recordOf(borrower ?? value);
}

/** Takes a lease, a view or the driver's own connection. An ended lease or view removes nothing. */
export function remove(pool: LeaseHost & { readonly slots: ReadonlySet<Slot> }, value: unknown): unknown {
  const lease = recordBehind(value);
  if (lease !== undefined) assertOwn(pool, lease, 'remove');
  if (lease?.ending !== undefined) throw lease.endedError();
  // An ended view may have let go of its lease.
  assertLive(value);
  const slot = [...pool.slots].find((each) =>
    lease ? each.id === lease.slot!.id : each.hasSocket && each.connection === value,
  );
  if (slot === undefined) {
    throw new UsageError(
      `remove() takes a lease or a connection of this pool (${pool.events.label}), and got neither.`,
    );
  }
  if (slot.isPinned)
    throw new UsageError('remove() cannot take the pinned connection. Release the pin first.');
  if (!slot.is('idle') && !slot.is('leased')) {
    throw new UsageError(
      `remove() takes an idle or leased connection, and this one is ${slot.state}. Check it out first.`,
    );
  }
  const { connection } = slot;
  if (slot.lease) slot.lease.send('REMOVE', { reason: 'removed' });
  else pool.steps.run(() => slot.send('REMOVE'));
  return connection;
}
