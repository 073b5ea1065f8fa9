import { leaseChart } from '../../machines/lease.js';
import { once } from '../once.js';
import { compile, type Action, type ActionName } from '../interpreter/table.js';
import { unwatchAbort } from '../abort.js';
import { ConnectionTimeoutError, PoolClosedError } from '../errors.js';
import type { RefusalReason } from '../reports.js';
import { CallersLease } from './lease.js';
import { steppedBy, type Borrower, type Ending, type LeaseRecord, type LeaseSlot } from './record.js';

/** Returns whether a call is still in flight. */
function end(lease: LeaseRecord, ending: Ending): boolean {
  const { borrower } = lease;
  lease.ending = ending;
  lease.borrower = lease.particulars = undefined;
  lease.owner?.leases.delete(lease);
  return borrower?.cutOff() === true;
}

function reasonOf({ refusal, refusedFor }: Ending): RefusalReason {
  if (refusedFor !== undefined) return refusedFor;
  if (refusal instanceof ConnectionTimeoutError) return 'timeout';
  return refusal instanceof PoolClosedError ? 'closed' : 'abandoned';
}

// These two stand apart, so that the actions that each lease runs are small enough for V8 to inline.
function tellOfCheckout({ host, slot, owner }: LeaseRecord, waitedMs: number): void {
  host.events.emit('checkout', { id: slot!.id, owner: owner?.name, waitedMs });
}

function tellOfCheckin({ host, slot, since }: LeaseRecord, { reason }: Ending): void {
  host.events.emit('checkin', { id: slot!.id, reason: reason!, heldMs: host.steps.now - since });
}

const actions: Record<ActionName<typeof leaseChart>, Action<LeaseRecord>> = {
  leaveQueue(lease) {
    const { host, slot, particulars } = lease;
    if (slot === undefined) host.queue.delete(lease);
    else slot.claimant = lease.slot = undefined;
    if (lease.resolve === undefined) return;
    host.deadlines.unwatch(lease);
    if (particulars?.signal) unwatchAbort(particulars.signal, lease);
  },

  grant(lease, slot: LeaseSlot) {
    const { host, owner, resolve, since } = lease;
    const { steps, events } = host;
    const borrower: Borrower = (lease.borrower ??= new CallersLease(lease));
    lease.slot = slot;
    lease.since = steps.now;
    lease.resolve = undefined;
    if (owner?.isPolled) host.polled.add(lease);
    if (events.listeners.checkout.length > 0) tellOfCheckout(lease, steps.now - since);
    borrower.granted?.();
    resolve?.(borrower);
  },

  refuse(lease, ending: Ending) {
    end(lease, ending);
    const { evidence, steps } = lease.host;
    evidence.refused(reasonOf(ending), steps.now - lease.since, ending.refusal);
    lease.resolve?.(Promise.reject(lease.endedError()));
    lease.resolve = undefined;
  },

  answer(lease, ending: Ending) {
    end(lease, ending);
    lease.resolve!(ending.answer as Borrower);
    lease.resolve = undefined;
  },

  reportLeak: (lease, { reason }: Ending) => lease.report(reason!),

  cutOff(lease, ending: Ending) {
    const { host } = lease;
    const slot = lease.slot!;
    if (lease.owner?.isPolled) host.polled.delete(lease);
    if (host.events.listeners.checkin.length > 0) tellOfCheckin(lease, ending);
    if (host.evidence.failedCheckouts !== undefined) host.evidence.leaseEnded(lease);
    slot.vacate(lease, end(lease, ending));
  },

  markForgotten: (lease) => lease.slot!.send('FORGOTTEN'),
  retireIfUnfenced: ({ slot }) => slot!.fenced || slot!.retire('stolen'),
  checkIn: (lease) => lease.slot!.checkIn(),
  discard: (lease) => lease.slot!.send('DISCARD'),
  takeBack: (lease) => lease.slot!.send('STEAL'),
  remove: (lease) => lease.slot!.send('REMOVE'),
};

export const initialLeaseState = once(() => steppedBy(compile(leaseChart, actions)));
