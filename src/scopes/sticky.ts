import { NoOwnerError } from '../runtime/errors.js';
import { RETURNED, type LeaseOwner, type Lender } from '../runtime/lender.js';
import { Block, innermostBlock, placeOf } from './block.js';
import type { TransactionGate } from './gate.js';
import { boundsIn, currentScope, type Scope } from './scope.js';
import { SharedLease } from './shared-lease.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

interface Sticky {
  readonly lease: SharedLease;
  readonly granted: Promise<unknown>;
}

const stickies = new WeakMap<LeaseOwner, Map<Lender, Sticky>>();

function stickyOf(lender: Lender, owner: LeaseOwner | undefined): Sticky | undefined {
  const ofOwner = owner && stickies.get(owner);
  if (ofOwner?.get(lender)?.lease.isSticky === false) ofOwner.delete(lender);
  return ofOwner?.get(lender);
}

export function stickyLease(lender: Lender, owner: LeaseOwner | undefined): SharedLease | undefined {
  return stickyOf(lender, owner)?.lease;
}

function stick(lender: Lender, owner: LeaseOwner): Sticky {
  // One step, so that a listener who asks for the connection finds this checkout.
  return lender.steps.run(() => {
    const lease = new SharedLease(lender, 'STICK');
    const sticky = { lease, granted: lease.checkOut(owner, boundsIn(lender, currentScope())) };
    stickies.set(owner, (stickies.get(owner) ?? new Map<Lender, Sticky>()).set(lender, sticky));
    return sticky;
  });
}

function noOwnerError(owner: LeaseOwner | undefined): NoOwnerError {
  const cause = owner ? `its owner ${JSON.stringify(owner.name)} is no longer alive` : 'there is none here';
  return new NoOwnerError(
    `connection() needs an owner to give the connection back when it ends, and ${cause}. ` +
      'Wrap the work in runAsOwner(), or use withConnection() or checkout().',
  );
}

/** Work that a transaction does not run either waits for its outcome, and then asks again, or is refused. */
export function heldUpBy(transaction: Transaction, patience: () => Patience): Promise<void> {
  if (transaction.rules.block === 'refuse') throw transaction.refusal();
  return (transaction.gate as TransactionGate).outcomeOf(transaction, patience());
}

const place = (lender: Lender, scope: Scope | undefined): Block | Transaction | undefined =>
  placeOf(innermostBlock(lender, scope), scope);

export async function stickyConnection(lender: Lender): Promise<unknown> {
  const scope = currentScope();
  for (let found = place(lender, scope); found !== undefined; found = place(lender, scope)) {
    if (found instanceof Block) return found.connection;
    await heldUpBy(found, () => new Patience(lender));
  }
  const owner = scope?.owner;
  if (!owner?.alive) throw noOwnerError(owner);
  const { lease, granted } = stickyOf(lender, owner) ?? stick(lender, owner);
  await granted;
  return lease.connection;
}

/** One that is still being checked out is not there to be released. */
export function releaseSticky(lender: Lender, owner: LeaseOwner | undefined): boolean {
  const lease = stickyLease(lender, owner);
  if (!lease?.isHeld) return false;
  lease.record.send('UNSTICK', RETURNED);
  return true;
}

export function hasActiveConnection(lender: Lender): boolean {
  const scope = currentScope();
  const found = place(lender, scope);
  return (found instanceof Block ? found.lease : stickyLease(lender, scope?.owner))?.isHeld ?? false;
}
