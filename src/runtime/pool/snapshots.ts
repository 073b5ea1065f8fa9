import { masked } from '../../diagnosis/activity.js';
import type { ResolvedConfig } from '../config.js';
import { activityOf } from '../leases/activity.js';
import type { ConnectionSnapshot, PoolStat } from '../reports.js';
import type { Slot } from '../slots/slot.js';
import type { Steps } from '../steps.js';
import type { Counts } from './counts.js';

/** What reports are made from. */
export interface Reportable {
  readonly config: ResolvedConfig<unknown>;
  readonly steps: Steps;
  readonly slots: ReadonlySet<Slot>;
  readonly counts: Counts;
  readonly polled: ReadonlySet<unknown>;
}

export function snapshotOf(slot: Slot, now: number): ConnectionSnapshot {
  const { lease } = slot;
  return Object.freeze({
    id: slot.id,
    state: slot.state,
    owner: lease?.owner?.name,
    ageMs: slot.openedAt === undefined ? 0 : now - slot.openedAt,
    uses: slot.uses,
    heldMs: lease && now - lease.since,
    stack: lease?.stack,
    ...(slot.isOpen && masked(activityOf(slot.host, slot.connection, lease?.since))),
  });
}

export function snapshots({ slots, steps }: Reportable): ConnectionSnapshot[] {
  const now = steps.environment.now();
  return [...slots].map((slot) => snapshotOf(slot, now));
}

export function stat({ config, slots, counts, polled }: Reportable): PoolStat {
  const isDead = (slot: Slot): boolean => slot.is('forgotten') || slot.lease?.owner?.hasDiedSilently === true;
  const dead = polled.size > 0 ? [...slots].filter(isDead).length : counts.forgotten;
  return {
    size: counts.size,
    connections: counts.open,
    busy: counts.open - counts.idle - dead,
    dead,
    idle: counts.idle,
    waiting: counts.waiting,
    connecting: counts.connecting,
    closing: counts.closing,
    checkoutTimeoutMs: config.checkoutTimeoutMs,
  };
}
