import { followQueryTimeout } from '../adapter-slips.js';
import type { Hook } from '../config.js';
import { createLink } from './link.js';
import type { Slot, SlotHost } from './slot.js';
import type { Job, Task } from './task.js';

/** Whether the hook succeeded, and the task is still wanted. */
async function runHook(hook: Hook<unknown> | undefined, slot: Slot, task: Task): Promise<boolean> {
  try {
    if (task.isCurrent) await hook?.(slot.connection);
  } catch (error) {
    task.finish('HOOK_FAILED', error);
  }
  return task.isCurrent;
}

async function setUp(slot: Slot, task: Task): Promise<boolean> {
  const { config } = slot.host;
  if (config.onConnect && !(await runHook(config.onConnect, slot, task))) return false;
  if (task.isCurrent) config.adapter.established?.(slot.connection);
  return task.isCurrent;
}

function giveSocket(slot: Slot, connection: unknown): void {
  slot.connection = connection;
  slot.hasSocket = true;
}

/** Its slot was freed when the connect timed out, so it gets one of its own to be closed in. */
function closeStray(host: SlotHost, connection: unknown): void {
  const slot = host.addSlot();
  giveSocket(slot, connection);
  slot.send('STRAY');
}

/** Any other connection would be another database. */
function noteIrreplaceable(slot: Slot): void {
  const { config, events, counts, slots } = slot.host;
  slot.irreplaceable = events.attempt(
    () => Boolean(config.adapter.isIrreplaceable?.(slot.connection)),
    false,
  );
  counts.singleConnection = slot.irreplaceable;
  if (slot.irreplaceable) for (const other of slots) if (other !== slot) other.retire('surplus');
}

export const connect: Job = {
  name: 'the connect',
  limit: 'connectTimeoutMs',
  hasCaller: true,
  async run(slot, task) {
    const { config, steps, events } = slot.host;
    const link = createLink(slot, slot.connectController!.signal);
    const warnIfIgnored = followQueryTimeout(link, events);
    let connection: unknown;
    try {
      connection = await config.adapter.connect(link);
    } finally {
      slot.connectController = undefined;
    }
    if (!task.isCurrent) return steps.run(() => closeStray(slot.host, connection));
    warnIfIgnored?.();
    giveSocket(slot, connection);
    if (slot.is('cancelling')) return task.finish('DONE');
    if (slot.retirement === 'broken') return task.finish('BROKEN', slot.failure);
    if (config.adapter.isIrreplaceable) steps.run(() => noteIrreplaceable(slot));
    if (await setUp(slot, task)) task.finish('DONE', undefined, () => slot.markOpened());
  },
};

export const ping: Job = {
  name: 'the ping',
  limit: 'pingTimeoutMs',
  async run(slot, task) {
    if ((await slot.host.config.adapter.ping!(slot.connection)) === false) return task.finish('FAILED');
    task.finish('DONE', undefined, () => {
      slot.activeAt = slot.host.steps.now;
      slot.trustedUntil = Infinity;
      slot.host.evidence.heard();
    });
  },
};

export const reset: Job = {
  name: 'the reset',
  limit: 'connectTimeoutMs',
  async run(slot, task) {
    const result = await slot.host.config.adapter.reset!(slot.connection, { wipe: slot.wasStolen });
    // A borrower who was robbed never reached its own clean-up, so its session must not be passed on.
    const isUnwiped = slot.wasStolen && result === 'session-kept' && !slot.irreplaceable;
    if (result === false || isUnwiped) return task.finish('FAILED');
    if (result !== 'session-kept' && !(await setUp(slot, task))) return;
    task.finish('DONE', undefined, () => {
      slot.dirty = slot.wasStolen = false;
      slot.idleSince = slot.activeAt = slot.host.steps.now;
      slot.trustUntilSilent();
    });
  },
};

export const checkoutHook: Job = {
  name: 'onCheckout',
  limit: 'connectTimeoutMs',
  hasCaller: true,
  async run(slot, task) {
    const { onCheckout } = slot.host.config;
    const context = slot.claimant?.particulars?.context;
    const hook: Hook<unknown> = (connection) =>
      context ? context.runInAsyncScope(onCheckout!, undefined, connection) : undefined;
    if (!(await runHook(hook, slot, task))) return;
    // With its waiter gone, the connection comes back as from a lease.
    task.finish('DONE', undefined, () => slot.claimed || slot.markReturned());
  },
};

export const checkinHook: Job = {
  name: 'onCheckin',
  limit: 'connectTimeoutMs',
  async run(slot, task) {
    if (await runHook(slot.host.config.onCheckin, slot, task)) task.finish('DONE');
  },
};

export const close: Job = {
  name: 'the close',
  limit: 'connectTimeoutMs',
  async run(slot, task) {
    await slot.host.config.adapter.disconnect(slot.connection);
    task.finish('DONE');
  },
};
