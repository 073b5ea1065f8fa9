import type { LeaseRecord } from '../runtime/lender.js';
import { OwnerRecord, type Owner } from './owner.js';

/** An owner for work that somebody outside it waits for, as a client does for a request, and may give up on. */
export interface SupervisedOwner extends Owner {
  /** Whether a connection that `abandon` would take is in a block, a transaction or a query. */
  readonly isBusy: boolean;
  /** Rejects the checkouts that it is waiting for. What it holds stays its own. */
  rejectWaiters(makeReason: () => unknown): void;
  /** Ends it while its code may still be running, so that a plain checkin will not do for a sticky connection. */
  abandon(cause: unknown, options: { readonly asLeak: boolean }): void;
}

function isInUse(lease: LeaseRecord): boolean {
  if (!lease.is('held') || lease.is('byBlocks')) return false;
  const { config, events } = lease.host;
  return (
    lease.blocks > 0 || events.attempt(() => Boolean(config.adapter.isDirty?.(lease.slot!.connection)), false)
  );
}

class Supervised extends OwnerRecord implements SupervisedOwner {
  /** Otherwise a query sent just after a response would work on an idle pool, and fail on a busy one. */
  override get sparesBlocks(): boolean {
    return true;
  }

  get isBusy(): boolean {
    return [...this.leases].some(isInUse);
  }

  rejectWaiters(makeReason: () => unknown): void {
    for (const lease of this.leases) if (lease.is('waiting')) lease.refuse(makeReason());
  }

  abandon(cause: unknown, { asLeak }: { readonly asLeak: boolean }): void {
    // Waiters go first, or they would be handed the connections that this frees.
    for (const lease of this.leases) if (lease.is('waiting')) lease.send('OWNER_ENDED', { refusal: cause });
    for (const lease of this.leases) {
      const isLeak = asLeak && lease.is('byOwner') && lease.blocks === 0;
      lease.send(isLeak ? 'STEAL' : 'ABANDON', { reason: 'owner-aborted', cause });
    }
    this.end();
  }
}

export function createSupervisedOwner(name: string): SupervisedOwner {
  return new Supervised({ name });
}
