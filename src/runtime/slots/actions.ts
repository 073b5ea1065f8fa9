import { connectionChart } from '../../machines/connection.js';
import { once } from '../once.js';
import { compile, type Action, type ActionName } from '../interpreter/table.js';
import type { CloseReason } from '../reports.js';
import * as jobs from './jobs.js';
import type { Slot } from './slot.js';
import { Task } from './task.js';

function close(slot: Slot, reason: CloseReason, error?: unknown): void {
  slot.retirement = reason;
  slot.failure ??= error;
  new Task(slot, jobs.close);
}

function lose(slot: Slot, reason: CloseReason, error: unknown): void {
  slot.host.evidence.lost(error);
  close(slot, reason, error);
}

function tellIdleSiblings(slot: Slot, event: 'VERIFY' | 'SUSPECT'): void {
  for (const sibling of [...slot.host.idle.slots]) sibling.send(event);
}

const actions: Record<ActionName<typeof connectionChart>, Action<Slot>> = {
  connect(slot) {
    slot.connectController = new AbortController();
    slot.connectStartedAt = slot.host.steps.now;
    new Task(slot, jobs.connect);
  },
  ping: (slot) => new Task(slot, jobs.ping),
  reset: (slot) => new Task(slot, jobs.reset),
  runCheckoutHook: (slot) => new Task(slot, jobs.checkoutHook),
  runCheckinHook: (slot) => new Task(slot, jobs.checkinHook),
  closeRetired: (slot) => close(slot, slot.retirement ?? (slot.overAge ? 'max-age' : 'max-uses')),
  closeBroken: (slot, error: unknown) => lose(slot, 'broken', error),
  closeUnready: (slot, error: unknown) => close(slot, 'connect-failed', error),
  closeUnresponsive: (slot, error: unknown) => lose(slot, 'ping-failed', error),
  closeDirty: (slot, error: unknown) => close(slot, slot.retirement ?? 'dirty', error),
  closeDiscarded: (slot) => close(slot, 'discarded'),
  closeStolen: (slot) => close(slot, slot.retirement ?? 'stolen'),
  closeAfterHook: (slot, error: unknown) => close(slot, 'hook-failed', error),

  abortConnect: (slot, error: unknown) => slot.host.steps.after(() => slot.connectController?.abort(error)),
  reportConnected({ host, id, connectStartedAt }) {
    host.events.emit('connect', { id, durationMs: host.steps.now - connectStartedAt });
    host.evidence.heard();
    host.connector.succeeded();
  },
  reportConnectFailed: (slot, error: unknown) => slot.host.connector.failed(error, slot.connectStartedAt),
  reportSetupFailed: (slot, error: unknown) => slot.host.actor.send('SETUP_FAILED', error),
  offerToPool(slot) {
    const { counts, allowance, actor } = slot.host;
    if (allowance !== undefined) counts.owed = allowance.isOwed(slot);
    actor.send('AVAILABLE', slot);
  },
  leaveIdle: (slot) => slot.host.idle.delete(slot),
  verifySiblings: (slot) => tellIdleSiblings(slot, 'VERIFY'),
  suspectSiblings: (slot) => tellIdleSiblings(slot, 'SUSPECT'),

  claimWaiter(slot) {
    const { queue, deadlines } = slot.host;
    const waiter = (slot.claimant = queue.first!);
    queue.delete(waiter);
    deadlines.heap.add(waiter);
    waiter.slot = slot;
  },
  refuseClaimant(slot, error: unknown) {
    if (slot.claimant) slot.claimant.refuse(error, 'hook-failed');
    else slot.host.events.emit('error', error);
  },
  requeueClaimant(slot) {
    const waiter = slot.claimant;
    if (waiter === undefined) return;
    slot.claimant = waiter.slot = undefined;
    slot.host.queue.restore(waiter);
  },
  grantLease(slot) {
    slot.uses++;
    slot.lentAt = slot.host.steps.now;
    (slot.lease = slot.claimant ?? slot.host.queue.first!).step('GRANT', slot);
  },
  recover(slot) {
    slot.wasStolen = true;
    slot.send('RECOVER');
  },

  detach: ({ host, connection }) =>
    host.events.attempt(() => host.config.adapter.detach?.(connection), undefined),
  reportClosed: ({ host, id, retirement, failure }) =>
    host.events.emit('close', { id, reason: retirement!, error: failure }),
  freeSlot: (slot) => slot.send('RETIRE'),
  leavePool(slot) {
    slot.host.evidence.keep(slot);
    slot.host.slots.delete(slot);
    // An ended lease may still point here, and must not keep the connection alive.
    slot.connection = undefined;
  },
};

export const initialConnectionState = once(() => compile(connectionChart, actions));
