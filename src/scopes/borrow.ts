import type { LeaseOwner, Lender } from '../runtime/lender.js';
import { Block, innermostBlock, placeOf } from './block.js';
import { boundsIn, currentScope, type Scope } from './scope.js';
import { heldUpBy } from './sticky.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

const namesakes = new WeakMap<LeaseOwner, LeaseOwner>();

/** An owner that has another's name, and never ends. */
function namesakeOf(owner: LeaseOwner): LeaseOwner {
  let namesake = namesakes.get(owner);
  if (namesake === undefined) {
    const never = { isPolled: false, hasDiedSilently: false, sparesBlocks: false, finish() {} };
    namesakes.set(owner, (namesake = { name: owner.name, leases: new Set(), ...never }));
  }
  return namesake;
}

/** As `placeOf`, for code that began in a transaction which borrowers join. A new owner is in none. */
export function joinedPlace(lender: Lender, scope: Scope | undefined): Block | Transaction | undefined {
  const block = innermostBlock(lender, scope);
  if (!block?.transaction?.joins || block.owner !== scope!.owner) return undefined;
  return placeOf(block, scope);
}

async function borrowAfter(transaction: Transaction, lender: Lender, signal?: AbortSignal): Promise<unknown> {
  await heldUpBy(transaction, () => new Patience(lender, { signal }));
  return borrow(lender, signal);
}

/** A drop-in's checkout: it outlives its owner, whose name it has, and it joins a transaction that lets it. */
export function borrow(lender: Lender, signal?: AbortSignal): Promise<unknown> {
  if (signal?.aborted) return Promise.reject(signal.reason);
  const scope = currentScope();
  const place = scope && joinedPlace(lender, scope);
  if (place === undefined)
    return lender.checkout(
      scope?.owner && namesakeOf(scope.owner),
      boundsIn(lender, scope, signal && { signal }),
    );
  if (!(place instanceof Block)) return borrowAfter(place, lender, signal);
  const { lease, transaction } = place;
  return lease.isHeld ? Promise.resolve(lease.join(transaction!)) : Promise.reject(lease.record.endedError());
}
