import type { Slot } from '../connection/slot.js';
import type { Owner } from '../owners/owner.js';
import type { Core } from '../pool/core.js';

function buryIfDead(owner: Owner | undefined): void {
  if (owner?.hasDiedSilently) owner.finish('owner-died');
}

function buryDeadHolders(core: Core): void {
  for (const slot of core.slots) buryIfDead(slot.loan?.owner ?? slot.claimant?.request?.owner);
  if (core.pin) for (const share of core.pin.shares) buryIfDead(share.owner);
}

/** Warns of a lease that is held too long, and notices one that has been garbage-collected. */
function inspectLease(slot: Slot): void {
  const { loan, core } = slot;
  if (loan === undefined || !slot.is('leased') || loan === core.pin?.loan) return;
  if (slot.fenced && core.config.reclaimForgotten) {
    if (loan.lease === undefined) return void slot.send('FORGOTTEN');
    loan.weaken();
  }
  if (!loan.hasWarned && core.now - loan.since >= core.config.leakWarningMs) {
    loan.hasWarned = true;
    loan.report('held-too-long');
  }
}

function takeBackForgotten(core: Core): void {
  for (const slot of core.slots) if (slot.is('forgotten')) slot.loan?.steal('forgotten');
}

/** Within a step. A forgotten lease is left as it is unless a caller is waiting. */
export function reapRoutinely(core: Core): void {
  buryDeadHolders(core);
  for (const waiter of [...core.queue]) buryIfDead(waiter.request?.owner);
  core.slots.forEach(inspectLease);
  if (core.queue.length > 0) takeBackForgotten(core);
}

/** Within a step. Takes back all that can be. */
export function reapNow(core: Core): void {
  reapRoutinely(core);
  takeBackForgotten(core);
}

/** Within a step. Only what is cheap enough to do at every checkout that finds the pool full. */
export function reapForNewcomer(core: Core): void {
  const { census } = core;
  if (census.held + census.cleaning + census.waiting < census.size) return;
  buryDeadHolders(core);
  takeBackForgotten(core);
}

/** Within a step. Gives the slots that `reap` took from their holders. */
export function reapedBy(core: Core, reap: (core: Core) => void): Slot[] {
  const held = [...core.slots].filter((slot) => slot.isHeld);
  reap(core);
  return held.filter((slot) => !slot.isHeld);
}
