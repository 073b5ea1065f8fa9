import type { LeaseOwner, LeaseRecord } from '../leases/record.js';
import type { Counts } from '../pool/counts.js';
import type { Slot, SlotHost } from '../slots/slot.js';

/** What the reaper needs of a pool. */
export interface Reapable extends Pick<
  SlotHost,
  'config' | 'steps' | 'actor' | 'slots' | 'idle' | 'queue' | 'addSlot'
> {
  readonly counts: Counts;
  readonly polled: ReadonlySet<LeaseRecord>;
  /** How many open connections `flush` leaves. Unlike `minSize`, this opens none. */
  readonly sparedByFlush: number;
}

const FORGOTTEN = { reason: 'forgotten' } as const;
const warnedOf = new WeakSet<LeaseRecord>();

function buryIfDead(owner: LeaseOwner | undefined): void {
  if (owner?.hasDiedSilently) owner.finish('owner-died');
}

function buryDeadHolders({ slots, polled }: Reapable): void {
  for (const lease of polled) buryIfDead(lease.owner);
  for (const slot of slots) buryIfDead(slot.claimant?.owner);
}

function isStillNeeded({ host: { config, events }, connection }: Slot): boolean {
  return events.attempt(() => Boolean(config.adapter.isStillNeeded?.(connection)), false);
}

/** Warns of a lease that is held too long, and notices one whose borrower has been garbage-collected. */
function inspectLease({ config, steps }: Reapable, slot: Slot): void {
  const { lease } = slot;
  if (lease === undefined || !slot.is('leased') || slot.isPinned) return;
  if (slot.fenced && config.reclaimForgotten) {
    if (lease.borrower === undefined && !isStillNeeded(slot)) return lease.send('FORGOTTEN', FORGOTTEN);
    lease.weaken();
  }
  if (steps.now - lease.since >= config.leakWarningMs && !warnedOf.has(lease)) {
    warnedOf.add(lease);
    lease.report('held-too-long');
  }
}

function takeBackForgotten({ slots }: Reapable): void {
  for (const slot of slots) if (slot.is('forgotten')) slot.lease?.send('STEAL', FORGOTTEN);
}

/** Within a step. A forgotten lease is left as it is unless a caller is waiting. */
export function reapRoutinely(pool: Reapable): void {
  buryDeadHolders(pool);
  for (const waiter of [...pool.queue]) buryIfDead(waiter.owner);
  for (const slot of pool.slots) inspectLease(pool, slot);
  if (pool.queue.length > 0) takeBackForgotten(pool);
}

/** Within a step. Takes back all that can be. */
export function reapNow(pool: Reapable): void {
  reapRoutinely(pool);
  takeBackForgotten(pool);
}

/** Within a step. Only what is cheap enough to do at every checkout that finds the pool full. */
export function reapForNewcomer(pool: Reapable): void {
  const { counts } = pool;
  if (counts.held + counts.cleaning + counts.waiting < counts.size) return;
  buryDeadHolders(pool);
  takeBackForgotten(pool);
}

/** Within a step. Gives the slots that `reap` took from their holders. */
export function reapedBy(pool: Reapable, reap: (pool: Reapable) => void): Slot[] {
  const held = [...pool.slots].filter((slot) => slot.isHeld);
  reap(pool);
  return held.filter((slot) => !slot.isHeld);
}
