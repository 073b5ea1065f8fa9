import type { Slot } from '../connection/slot.js';
import type { ConnectionSnapshot, PoolStat } from '../reports.js';
import type { Core } from './core.js';

function snapshotOf(slot: Slot, now: number): ConnectionSnapshot {
  const { loan } = slot;
  return Object.freeze({
    id: slot.id,
    state: slot.state,
    owner: loan?.owner?.name,
    ageMs: slot.openedAt === undefined ? 0 : now - slot.openedAt,
    uses: slot.uses,
    heldMs: loan && now - loan.since,
    stack: loan?.stack,
  });
}

export function snapshots(core: Core): ConnectionSnapshot[] {
  const now = core.environment.now();
  return [...core.slots].map((slot) => snapshotOf(slot, now));
}

export function stat(core: Core): PoolStat {
  const { census } = core;
  const isDead = (slot: Slot): boolean => slot.is('forgotten') || slot.loan?.owner?.hasDiedSilently === true;
  const dead = core.polledLoans > 0 ? [...core.slots].filter(isDead).length : census.forgotten;
  return {
    size: census.size,
    connections: census.open,
    busy: census.open - census.idle - dead,
    dead,
    idle: census.idle,
    waiting: census.waiting,
    connecting: census.connecting,
    closing: census.closing,
    checkoutTimeoutMs: core.config.checkoutTimeoutMs,
  };
}
