import { poolMachine } from '../../machines/index.js';
import type { Slot } from '../connection/slot.js';
import { QueueFullError } from '../errors.js';
import { compile, type Action, type ActionName } from '../interpreter/table.js';
import { addSlots, preconnect } from '../reaper/steps.js';
import type { Waiter } from '../waiting/waiter.js';
import { closedError, evictAll, finishClosing, retireUnwanted, startDraining } from './closing.js';
import type { Core } from './core.js';
import { Diagnosis } from './diagnosis.js';
import { clear, failExclusive, finishExclusive, refuseExclusive, startCollecting } from './exclusive.js';

/** Lets the checkouts that woke the pool connect first; often they open all that `minSize` asks for. */
const WARM_UP_DELAY_MS = 50;

/** Refuses each waiter with a timeout of 0, other than the first `served` in the queue. */
function refuseImpatient(core: Core, served: number): void {
  if (core.queue.impatient === 0) return;
  const diagnosis = new Diagnosis(core);
  for (const waiter of [...core.queue].slice(served)) {
    if (waiter.isImpatient) waiter.refuse(diagnosis.ofCheckout(waiter.since));
  }
}

function queueFullError({ label, config }: Core): QueueFullError {
  return new QueueFullError(
    `${label} has no connection to lend, and its queue is full (maxWaiting is ${config.maxWaiting}). ` +
      'Try again later, or raise size or maxWaiting.',
  );
}

const actions: Record<ActionName<typeof poolMachine>, Action<Core>> = {
  enqueue: (core, waiter: Waiter) => core.queue.push(waiter),
  requestIdle: ({ shelf: { slots } }) => slots[slots.length - 1]!.send('REQUEST'),
  requestConnect: (core) => core.actor.send('NEED_CONNECTION'),
  refuseQueueFull: (core, waiter: Waiter) => waiter.refuse(queueFullError(core)),
  refuseBusy: (core, waiter: Waiter) => waiter.refuse(new Diagnosis(core).ofCheckout(waiter.since)),
  refuseClosed: (core, waiter: Waiter) => waiter.refuse(closedError(core)),
  refuseImpatient: (core) => refuseImpatient(core, 0),
  refuseUnservedImpatient: (core) => refuseImpatient(core, core.census.coming),
  refuseNotEstablished: (core) => core.connector.refuseNewest(),
  sharePin: (core) => core.pin!.share(core.queue.first!),

  handOver: (_, slot: Slot) => slot.send('REQUEST'),
  shelve(core, slot: Slot) {
    slot.trustUntilSilent();
    core.shelf.add(slot);
  },
  retireSurplus: (_, slot: Slot) => slot.retire('surplus'),
  retireOldestIdle: (core) => core.shelf.slots[0]!.retire('surplus'),
  retireForClose: (_, slot: Slot) => slot.retire('pool-closed'),

  startCollecting,
  cancelDeadline: (core) => core.deadline.cancel(),
  clear,
  finishExclusive,
  failExclusive,
  refuseExclusive,
  startDraining,
  retireUnwanted,
  evictAll,
  finishClosing,

  openConnection: (core) => core.connector.open(),
  failOldest: (core, error: unknown) => core.connector.failOldest(error),
  reportFailure: (core, error: unknown) => core.events.emit('error', error),
  startBackoff: (core) => core.connector.startBackoff(),
  cancelBackoff: (core) => core.connector.cancelBackoff(),

  scheduleWarmUp: (core) => core.warmUp.set(WARM_UP_DELAY_MS, () => preconnect(core))?.unref(),
  cancelWarmUp: (core) => core.warmUp.cancel(),
  addSlots,
};

export const initialPoolState = compile(poolMachine, actions);
