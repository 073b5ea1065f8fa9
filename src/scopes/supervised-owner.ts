import type { LeaseRecord } from '../runtime/lender.js';
import { OwnerRecord, type Owner } from './owner.js';
import { currentScope, type Scope } from './scope.js';

/** An owner for work that somebody outside it waits for, as a client does for a request, and may give up on. */
export interface SupervisedOwner extends Owner {
  /** Whether a connection that `abandon` would take is in a block, a transaction or a query. */
  readonly isBusy: boolean;
  /** Rejects the checkouts that it is waiting for, other than those that work under way needs. */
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

/** An owner's leases, which knows what each was asked for in. A lease is added in the async context of its checkout. */
class Leases extends Set<LeaseRecord> {
  #askedIn: WeakMap<LeaseRecord, Scope> | undefined = undefined;

  override add(lease: LeaseRecord): this {
    const scope = currentScope();
    if (scope && isAtWork(scope)) (this.#askedIn ??= new WeakMap()).set(lease, scope);
    return super.add(lease);
  }

  /** Whether a block, a transaction or a hook that asked for it is still running. */
  isNeeded(lease: LeaseRecord): boolean {
    const scope = this.#askedIn?.get(lease);
    return scope !== undefined && isAtWork(scope);
  }
}

function isAtWork({ owner, blocks, sequels = [] }: Scope): boolean {
  return (
    blocks.some((block) => block.isRunning && block.owner === owner) || sequels.some((each) => each.isRunning)
  );
}

class Supervised extends OwnerRecord implements SupervisedOwner {
  override get leases(): Leases {
    return super.leases as Leases;
  }

  protected override createLeases(): Leases {
    return new Leases();
  }

  /** Otherwise a query sent just after a response would work on an idle pool, and fail on a busy one. */
  override get sparesBlocks(): boolean {
    return true;
  }

  get isBusy(): boolean {
    const { leases } = this;
    return [...leases].some((lease) => isInUse(lease) || (lease.blocks === 0 && leases.isNeeded(lease)));
  }

  rejectWaiters(makeReason: () => unknown): void {
    const { leases } = this;
    for (const lease of leases)
      if (lease.is('waiting') && !leases.isNeeded(lease)) lease.refuse(makeReason());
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
