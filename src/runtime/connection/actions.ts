import { connectionMachine } from '../../machines/index.js';
import { compile, type Action, type ActionName } from '../interpreter/table.js';
import { Loan } from '../leases/loan.js';
import type { CloseReason } from '../reports.js';
import * as jobs from './jobs.js';
import type { Slot } from './slot.js';
import { Task } from './task.js';

function close(slot: Slot, reason: CloseReason, error?: unknown): void {
  slot.retirement = reason;
  slot.failure ??= error;
  new Task(slot, jobs.close);
}

function tellIdleSiblings(slot: Slot, event: 'VERIFY' | 'SUSPECT'): void {
  for (const sibling of [...slot.core.shelf.slots]) sibling.send(event);
}

const actions: Record<ActionName<typeof connectionMachine>, Action<Slot>> = {
  connect(slot) {
    slot.connectController = new AbortController();
    slot.connectStartedAt = slot.core.now;
    new Task(slot, jobs.connect);
  },
  ping: (slot) => new Task(slot, jobs.ping),
  reset: (slot) => new Task(slot, jobs.reset),
  runCheckoutHook: (slot) => new Task(slot, jobs.checkoutHook),
  runCheckinHook: (slot) => new Task(slot, jobs.checkinHook),
  closeRetired: (slot) => close(slot, slot.retirement ?? (slot.overAge ? 'max-age' : 'max-uses')),
  closeBroken: (slot, error: unknown) => close(slot, 'broken', error),
  closeUnready: (slot, error: unknown) => close(slot, 'connect-failed', error),
  closeUnresponsive: (slot, error: unknown) => close(slot, 'ping-failed', error),
  closeDirty: (slot, error: unknown) => close(slot, slot.retirement ?? 'dirty', error),
  closeDiscarded: (slot) => close(slot, 'discarded'),
  closeStolen: (slot) => close(slot, slot.retirement ?? 'stolen'),
  closeAfterHook: (slot, error: unknown) => close(slot, 'hook-failed', error),

  abortConnect: (slot, error: unknown) => slot.core.afterStep(() => slot.connectController?.abort(error)),
  reportConnected({ core, id, connectStartedAt }) {
    core.events.emit('connect', { id, durationMs: core.now - connectStartedAt });
    core.connector.succeeded();
  },
  reportConnectFailed: (slot, error: unknown) => slot.core.connector.failed(error),
  reportSetupFailed: (slot, error: unknown) => slot.core.actor.send('SETUP_FAILED', error),
  offerToPool: (slot) => slot.core.actor.send('AVAILABLE', slot),
  leaveShelf: (slot) => slot.core.shelf.delete(slot),
  verifySiblings: (slot) => tellIdleSiblings(slot, 'VERIFY'),
  suspectSiblings: (slot) => tellIdleSiblings(slot, 'SUSPECT'),

  claimWaiter: (slot) => slot.core.queue.first!.claim(slot),
  refuseClaimant(slot, error: unknown) {
    if (slot.claimant) slot.claimant.refuse(error);
    else slot.core.events.emit('error', error);
  },
  requeueClaimant: (slot) => slot.claimant?.requeue(),
  grantLease(slot) {
    const waiter = slot.claimant ?? slot.core.queue.first!;
    slot.uses++;
    waiter.grant((slot.loan = new Loan(slot, waiter, undefined)));
  },
  reportLeak: (slot) => slot.loan!.report('forgotten'),
  recover(slot) {
    slot.wasStolen = true;
    slot.send('RECOVER');
  },

  detach: ({ core, connection }) => core.ask((adapter) => adapter.detach?.(connection), undefined),
  reportClosed: ({ core, id, retirement, failure }) =>
    core.events.emit('close', { id, reason: retirement!, error: failure }),
  freeSlot: (slot) => slot.send('RETIRE'),
  leavePool(slot) {
    slot.core.slots.delete(slot);
    // An ended lease may still point here, and must not keep the connection alive.
    slot.connection = undefined;
  },
};

export const initialConnectionState = compile(connectionMachine, actions);
