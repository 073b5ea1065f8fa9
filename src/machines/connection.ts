import { setup } from './chart.js';
import type { ConnectionEvent, ConnectionFacts } from './connection-events.js';
import { effects } from './effects.js';

const isWornOut = (facts: ConnectionFacts): boolean =>
  facts.retired || facts.overAge || facts.uses >= facts.maxUses;

// Every way into `expired` closes the socket, and says why.
const retire = { target: 'expired', actions: 'closeRetired' } as const;
const closeBroken = { target: 'expired', actions: 'closeBroken' } as const;
const closeAfterHook = { target: 'expired', actions: 'closeAfterHook' } as const;
const vacate = { target: 'disconnected', actions: 'freeSlot' } as const;
const remove = { target: 'disconnected', actions: ['detach', 'freeSlot'] } as const;
const whileUnheld = { RETIRE: retire, BROKEN: closeBroken } as const;

const failConnect = [
  { guard: 'hasSocket', target: 'expired', actions: ['closeUnready', 'reportConnectFailed'] },
  { target: 'disconnected', actions: ['abortConnect', 'reportConnectFailed', 'freeSlot'] },
] as const;

/** A connection that is clean, and past its `onCheckin`. */
const reuse = [{ guard: 'isWornOut', ...retire }, { target: 'idle' }] as const;

/** A connection that is clean. The hook comes after the reset, which would roll its work back. */
const finishCheckin = [{ guard: 'hasCheckinHook', target: 'returning' }, ...reuse] as const;

/** A connection as its borrower left it. */
const checkIn = [
  { guard: 'isReadyForReuse', target: 'idle' },
  { guard: 'isWorthCleaning', target: 'resetting' },
  { guard: 'isDirty', target: 'expired', actions: 'closeDirty' },
  { guard: 'hasCheckinHook', target: 'returning' },
  retire,
] as const;

/**
 * The life of one connection. Only `leased` has a holder, and the only ways from there back to `idle` are a
 * clean checkin and a reset.
 */
export const connectionChart = setup({
  types: { events: {} as ConnectionEvent },
  guards: {
    hasSocket: ({ event }) => event.hasSocket,
    isWornOut: ({ event }) => isWornOut(event),
    isReadyToLend: ({ event }) => !event.unproven && !event.checkoutHook && !isWornOut(event),
    needsPing: ({ event }) => event.unproven,
    isClaimed: ({ event }) => event.claimed,
    isReadyForReuse: ({ event }) => !event.dirty && !event.checkinHook && !isWornOut(event),
    isWorthCleaning: ({ event }) => event.dirty && event.resettable && !isWornOut(event),
    isDirty: ({ event }) => event.dirty,
    hasCheckinHook: ({ event }) => event.checkinHook,
    mustBeKept: ({ event }) => event.irreplaceable && event.resettable,
    // The old holder's code may still be running, so only a fence makes a second holder safe.
    isSafeToRecover: ({ event }) => event.fenced && event.resettable && !isWornOut(event),
  },
  actions: effects(
    // Work that ends in DONE, FAILED, HOOK_FAILED or TIMED_OUT.
    'connect',
    'ping',
    'reset',
    'runCheckoutHook',
    'runCheckinHook',
    'closeRetired',
    'closeBroken',
    'closeUnready',
    'closeUnresponsive',
    'closeDirty',
    'closeDiscarded',
    'closeStolen',
    'closeAfterHook',
    // Bookkeeping, and word to the pool.
    'abortConnect',
    'reportConnected',
    'reportConnectFailed',
    'reportSetupFailed',
    'offerToPool',
    'leaveIdle',
    'verifySiblings',
    'suspectSiblings',
    'claimWaiter',
    'refuseClaimant',
    'requeueClaimant',
    'grantLease',
    'recover',
    'detach',
    'reportClosed',
    'freeSlot',
    'leavePool',
  ),
}).createMachine({
  id: 'connection',
  initial: 'disconnected',
  states: {
    disconnected: {
      description: 'A slot with no socket.',
      on: {
        CONNECT: 'connecting',
        STRAY: { target: 'expired', actions: 'closeUnready' },
        RETIRE: 'gone',
      },
    },
    connecting: {
      description: 'Opening, onConnect included.',
      entry: 'connect',
      on: {
        DONE: { target: 'idle', actions: 'reportConnected' },
        FAILED: failConnect,
        TIMED_OUT: failConnect,
        HOOK_FAILED: { target: 'expired', actions: ['closeAfterHook', 'reportSetupFailed'] },
        BROKEN: { target: 'expired', actions: ['closeBroken', 'reportConnectFailed'] },
        RETIRE: [{ guard: 'hasSocket', ...retire }, { target: 'cancelling' }],
      },
    },
    cancelling: {
      description: 'No longer wanted, but its socket may yet arrive.',
      entry: 'abortConnect',
      on: { DONE: retire, FAILED: vacate, TIMED_OUT: vacate },
    },
    idle: {
      description: 'Open and free.',
      entry: 'offerToPool',
      exit: 'leaveIdle',
      on: {
        REQUEST: [
          { guard: 'isReadyToLend', target: 'leased' },
          { guard: 'isWornOut', ...retire },
          { guard: 'needsPing', target: 'verifying' },
          { target: 'preparing' },
        ],
        VERIFY: 'verifying',
        SUSPECT: 'suspect',
        REMOVE: remove,
        ...whileUnheld,
      },
    },
    verifying: {
      description: 'Being pinged; a waiter may count on it.',
      entry: 'ping',
      on: {
        DONE: reuse,
        FAILED: { target: 'expired', actions: ['closeUnresponsive', 'verifySiblings'] },
        TIMED_OUT: { target: 'expired', actions: ['closeUnresponsive', 'suspectSiblings'] },
        BROKEN: { target: 'expired', actions: ['closeBroken', 'verifySiblings'] },
        RETIRE: retire,
      },
    },
    suspect: {
      description: 'Being pinged after a sibling went silent; no waiter counts on it.',
      entry: 'ping',
      on: {
        DONE: reuse,
        FAILED: { target: 'expired', actions: 'closeUnresponsive' },
        TIMED_OUT: { target: 'expired', actions: 'closeUnresponsive' },
        ...whileUnheld,
      },
    },
    preparing: {
      description: 'Running onCheckout for one waiter.',
      entry: ['claimWaiter', 'runCheckoutHook'],
      on: {
        DONE: [{ guard: 'isClaimed', target: 'leased' }, ...checkIn],
        HOOK_FAILED: { target: 'expired', actions: ['closeAfterHook', 'refuseClaimant'] },
        TIMED_OUT: { target: 'expired', actions: ['closeAfterHook', 'refuseClaimant'] },
        BROKEN: { target: 'expired', actions: ['closeBroken', 'refuseClaimant'] },
        RETIRE: { target: 'expired', actions: ['closeRetired', 'requeueClaimant'] },
      },
    },
    leased: {
      description: 'Held by exactly one lease.',
      entry: 'grantLease',
      on: {
        CHECKIN: checkIn,
        DISCARD: [
          { guard: 'mustBeKept', target: 'resetting' },
          { target: 'expired', actions: 'closeDiscarded' },
        ],
        REMOVE: remove,
        FORGOTTEN: 'forgotten',
        STEAL: 'stolen',
        BROKEN: closeBroken,
      },
    },
    forgotten: {
      description: 'Its lease was garbage-collected; left as it is until someone needs it.',
      on: { STEAL: 'stolen', BROKEN: closeBroken },
    },
    stolen: {
      description: 'Taken from a dead owner, or by force; its lease is void.',
      entry: 'recover',
      on: {
        RECOVER: [
          { guard: 'isSafeToRecover', target: 'resetting' },
          { target: 'expired', actions: 'closeStolen' },
        ],
      },
    },
    resetting: {
      description: 'Came back dirty, or was stolen; being cleaned.',
      entry: 'reset',
      on: {
        DONE: finishCheckin,
        FAILED: { target: 'expired', actions: 'closeDirty' },
        TIMED_OUT: { target: 'expired', actions: 'closeDirty' },
        HOOK_FAILED: closeAfterHook,
        ...whileUnheld,
      },
    },
    returning: {
      description: 'Running onCheckin.',
      entry: 'runCheckinHook',
      on: { DONE: reuse, HOOK_FAILED: closeAfterHook, TIMED_OUT: closeAfterHook, ...whileUnheld },
    },
    expired: {
      description: 'Closing; it still counts against size.',
      exit: 'reportClosed',
      on: { DONE: vacate, FAILED: vacate, TIMED_OUT: vacate },
    },
    gone: { description: 'No longer a slot of the pool.', type: 'final', entry: 'leavePool' },
  },
});
