import type { Owner } from '../../runtime/owners/owner.js';

/** Rejects the checkouts that an owner is waiting for. What it holds stays its own. */
export function rejectWaiters(owner: Owner, reason: unknown): void {
  for (const waiter of owner.waiters) waiter.aborted(reason);
}

/**
 * Lets the blocks that are waiting for a connection outlive their owner, as running ones do. Otherwise a query
 * sent just after the response would work on an idle pool, and fail on a busy one.
 */
export function spareWaitingBlocks(owner: Owner): void {
  for (const waiter of owner.waiters) if (waiter.request?.hold?.hasBlocks) owner.waiters.delete(waiter);
}

/** Whether a connection that ending the owner would take is in a block, a transaction or a query. */
export function isBusy(owner: Owner): boolean {
  return [...owner.loans].some((loan) => {
    const { core, connection } = loan.slot;
    const sticky = owner.stickies.get(core);
    if (loan.isForHold && sticky?.loan !== loan) return false;
    if (loan.isForHold && sticky!.hasBlocks) return true;
    return core.step(() => core.ask((adapter) => Boolean(adapter.isDirty?.(connection)), false));
  });
}

/**
 * Takes the sticky connections of a handler that may still be running, so a plain checkin will not do. One that
 * a block is using goes back after that block, to be closed if no fence keeps the handler off it.
 */
export function takeStickies(owner: Owner, cause: unknown, { asLeak }: { asLeak: boolean }): void {
  for (const [core, { loan, hasBlocks }] of owner.stickies) {
    if (loan === undefined) continue;
    if (!hasBlocks) loan[asLeak ? 'steal' : 'revoke']('owner-aborted', cause);
    else if (!loan.slot.fenced && !loan.pin) core.step(() => loan.slot.retire('stolen'));
  }
}
