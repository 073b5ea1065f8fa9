import type { CloseReason } from '../reports.js';
import type { Slot } from '../slots/slot.js';
import { reapedBy, reapNow, type Reapable } from './reap.js';

/** Runs `work` as a step, and resolves when the I/O that it started on the slots that it gives is done. */
export function maintain(pool: Reapable, work: (pool: Reapable) => readonly Slot[]): Promise<void> {
  return pool.steps.run(() => {
    let slots = work(pool);
    return pool.steps.until(() => (slots = slots.filter((slot) => !slot.isSettled)).length === 0);
  });
}

function retire(slots: readonly Slot[], reason: CloseReason): Slot[] {
  const replaceable = slots.filter((slot) => !slot.irreplaceable);
  for (const slot of replaceable) slot.retire(reason);
  return replaceable;
}

/** Longest idle first. One that is only away for a ping that no waiter needs is idle too. */
function unused(pool: Reapable): Slot[] {
  const isPinged = (slot: Slot): boolean => slot.is('verifying') || slot.is('suspect');
  const pinged = pool.queue.length === 0 ? [...pool.slots].filter(isPinged) : [];
  return [...pool.idle.slots, ...pinged].sort((a, b) => a.idleSince - b.idleSince);
}

export function flush(pool: Reapable, minimumIdleMs = pool.config.idleTimeoutMs): Slot[] {
  const floor = pool.actor.state.keys.has('kept') ? pool.config.minSize : pool.sparedByFlush;
  const stale = unused(pool).filter((slot) => pool.steps.now - slot.idleSince >= minimumIdleMs);
  return retire(stale.slice(0, Math.max(0, pool.counts.open - floor)), 'idle');
}

export function flushAll(pool: Reapable): Slot[] {
  pool.actor.send('REST');
  const reaped = reapedBy(pool, reapNow);
  const vacant = [...pool.slots].filter((slot) => slot.is('disconnected'));
  return [...reaped, ...retire([...reaped, ...vacant, ...unused(pool)], 'flushed')];
}

export function prepopulate(pool: Reapable): Slot[] {
  pool.actor.send('PREPOPULATE');
  return [];
}

export function addSlots(pool: Reapable): void {
  const target = Math.min(pool.config.minSize, pool.counts.size);
  while (pool.slots.size - pool.counts.closing < target) pool.addSlot();
}

export function retireOld(pool: Reapable): Slot[] {
  return retire(
    pool.idle.slots.filter((slot) => slot.overAge),
    'max-age',
  );
}

export function keepAlive(pool: Reapable): Slot[] {
  const silent = pool.idle.slots.filter(
    (slot) => slot.pingable && pool.steps.now - slot.activeAt >= slot.keepaliveMs,
  );
  for (const slot of silent) slot.send('VERIFY');
  return silent;
}

export function preconnect(pool: Reapable): Slot[] {
  prepopulate(pool);
  const vacant = [...pool.slots].filter((slot) => slot.is('disconnected'));
  vacant.forEach(() => pool.actor.send('PRECONNECT'));
  return vacant;
}

/** One that is being cleaned may finish that first: the machine then finds it retired. */
export function recycle(pool: Reapable): Slot[] {
  const slots = [...pool.slots].filter((slot) => !slot.irreplaceable && !slot.is('disconnected'));
  for (const slot of slots) {
    if (slot.isBeingCleaned) slot.retirement ??= 'recycled';
    else slot.retire('recycled');
  }
  return slots;
}

/** The review at the end of the step closes the surplus. */
export function resize(pool: Reapable, size: number): Slot[] {
  pool.config.size = size;
  return size < pool.counts.occupied ? [...pool.idle.slots] : [];
}
