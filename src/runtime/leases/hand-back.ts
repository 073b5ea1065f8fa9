import { UsageError } from '../errors.js';
import { handleOf } from '../../views/view.js';
import type { Core } from '../pool/core.js';
import { Lease } from './lease.js';
import type { Loan } from './loan.js';

function assertOwn(core: Core, loan: Loan, method: string): void {
  if (loan.slot.core === core) return;
  throw new UsageError(
    `${method}() got a lease of another pool (${loan.slot.core.label}). ` +
      'Give it to the pool that lent it, or call lease.release().',
  );
}

export function checkin(core: Core, lease: Lease<unknown>): void {
  const loan = Lease.loanOf(lease);
  if (loan === undefined) {
    throw new UsageError(
      'checkin() takes the lease that checkout() resolved to: await the checkout, and pass the lease, not its ' +
        'connection. A sticky connection goes back with releaseConnection().',
    );
  }
  assertOwn(core, loan, 'checkin');
  lease.release();
}

/** Takes a lease, a view or the driver's own connection. An ended lease or view removes nothing. */
export function remove(core: Core, value: unknown): unknown {
  const fence = handleOf(value)?.fence;
  const loan = Lease.loanOf(fence !== undefined && fence.view === value ? fence.anchor : value);
  if (loan !== undefined) assertOwn(core, loan, 'remove');
  if (loan?.ending !== undefined) throw loan.endedError();
  const slot = loan?.slot ?? [...core.slots].find((each) => each.hasSocket && each.connection === value);
  if (slot === undefined) {
    throw new UsageError(
      `remove() takes a lease or a connection of this pool (${core.label}), and got neither.`,
    );
  }
  if (slot.loan !== undefined && slot.loan === core.pin?.loan) {
    throw new UsageError('remove() cannot take the pinned connection. Release the pin first.');
  }
  if (!slot.is('idle') && !slot.is('leased')) {
    throw new UsageError(
      `remove() takes an idle or leased connection, and this one is ${slot.state}. Check it out first.`,
    );
  }
  const { connection } = slot;
  core.step(() => {
    slot.loan?.end('removed');
    slot.send('REMOVE');
  });
  return connection;
}
