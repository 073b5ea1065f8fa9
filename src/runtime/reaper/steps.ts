import type { Slot } from '../connection/slot.js';
import type { Core } from '../pool/core.js';
import type { CloseReason } from '../reports.js';
import { reapedBy, reapNow } from './reap.js';

/** Runs `work` as a step, and resolves when the I/O that it started on the slots that it gives is done. */
export function maintain(core: Core, work: (core: Core) => readonly Slot[]): Promise<void> {
  return core.step(() => core.untilSettled(work(core)));
}

function retire(slots: readonly Slot[], reason: CloseReason): Slot[] {
  const replaceable = slots.filter((slot) => !slot.irreplaceable);
  for (const slot of replaceable) slot.retire(reason);
  return replaceable;
}

/** Longest idle first. One that is only away for a ping that no waiter needs is idle too. */
function unused(core: Core): Slot[] {
  const isPinged = (slot: Slot): boolean => slot.is('verifying') || slot.is('suspect');
  const pinged = core.queue.length === 0 ? [...core.slots].filter(isPinged) : [];
  return [...core.shelf.slots, ...pinged].sort((a, b) => a.idleSince - b.idleSince);
}

export function flush(core: Core, minimumIdleMs = core.config.idleTimeoutMs): Slot[] {
  const floor = core.actor.state.keys.has('kept') ? core.config.minSize : core.sparedByFlush;
  const stale = unused(core).filter((slot) => core.now - slot.idleSince >= minimumIdleMs);
  return retire(stale.slice(0, Math.max(0, core.census.open - floor)), 'idle');
}

export function flushAll(core: Core): Slot[] {
  core.actor.send('REST');
  const reaped = reapedBy(core, reapNow);
  const vacant = [...core.slots].filter((slot) => slot.is('disconnected'));
  return [...reaped, ...retire([...reaped, ...vacant, ...unused(core)], 'flushed')];
}

export function prepopulate(core: Core): Slot[] {
  core.actor.send('PREPOPULATE');
  return [];
}

export function addSlots(core: Core): void {
  const target = Math.min(core.config.minSize, core.census.size);
  while (core.slots.size - core.census.closing < target) core.addSlot();
}

export function retireOld(core: Core): Slot[] {
  return retire(
    core.shelf.slots.filter((slot) => slot.overAge),
    'max-age',
  );
}

export function keepAlive(core: Core): Slot[] {
  const silent = core.shelf.slots.filter(
    (slot) => slot.pingable && core.now - slot.activeAt >= slot.keepaliveMs,
  );
  for (const slot of silent) slot.send('VERIFY');
  return silent;
}

export function preconnect(core: Core): Slot[] {
  prepopulate(core);
  const vacant = [...core.slots].filter((slot) => slot.is('disconnected'));
  vacant.forEach(() => core.actor.send('PRECONNECT'));
  return vacant;
}

/** One that is being cleaned may finish that first: the machine then finds it retired. */
export function recycle(core: Core): Slot[] {
  const slots = [...core.slots].filter((slot) => !slot.irreplaceable && !slot.is('disconnected'));
  for (const slot of slots) {
    if (slot.isBeingCleaned) slot.retirement ??= 'recycled';
    else slot.retire('recycled');
  }
  return slots;
}

/** The review at the end of the step closes the surplus. */
export function resize(core: Core, size: number): Slot[] {
  core.config.size = size;
  return size < core.census.occupied ? [...core.shelf.slots] : [];
}
