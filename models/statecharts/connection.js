// Made from src/machines by `npm run statecharts`. Paste it into Import in Stately's editor.
import { createMachine } from 'xstate';

export const machine = createMachine({
  id: 'connection',
  initial: 'disconnected',
  states: {
    disconnected: {
      description: 'A slot with no socket.',
      on: { CONNECT: 'connecting', STRAY: { target: 'expired', actions: 'closeUnready' }, RETIRE: 'gone' },
    },
    connecting: {
      description: 'Opening, onConnect included.',
      entry: 'connect',
      on: {
        DONE: { target: 'idle', actions: 'reportConnected' },
        FAILED: [
          { guard: 'hasSocket', target: 'expired', actions: ['closeUnready', 'reportConnectFailed'] },
          { target: 'disconnected', actions: ['abortConnect', 'reportConnectFailed', 'freeSlot'] },
        ],
        TIMED_OUT: [
          { guard: 'hasSocket', target: 'expired', actions: ['closeUnready', 'reportConnectFailed'] },
          { target: 'disconnected', actions: ['abortConnect', 'reportConnectFailed', 'freeSlot'] },
        ],
        HOOK_FAILED: { target: 'expired', actions: ['closeAfterHook', 'reportSetupFailed'] },
        BROKEN: { target: 'expired', actions: ['closeBroken', 'reportConnectFailed'] },
        RETIRE: [
          { guard: 'hasSocket', target: 'expired', actions: 'closeRetired' },
          { target: 'cancelling' },
        ],
      },
    },
    cancelling: {
      description: 'No longer wanted, but its socket may yet arrive.',
      entry: 'abortConnect',
      on: {
        DONE: { target: 'expired', actions: 'closeRetired' },
        FAILED: { target: 'disconnected', actions: 'freeSlot' },
        TIMED_OUT: { target: 'disconnected', actions: 'freeSlot' },
      },
    },
    idle: {
      description: 'Open and free.',
      entry: 'offerToPool',
      exit: 'leaveIdle',
      on: {
        REQUEST: [
          { guard: 'isReadyToLend', target: 'leased' },
          { guard: 'isWornOut', target: 'expired', actions: 'closeRetired' },
          { guard: 'needsPing', target: 'verifying' },
          { target: 'preparing' },
        ],
        VERIFY: 'verifying',
        SUSPECT: 'suspect',
        REMOVE: { target: 'disconnected', actions: ['detach', 'freeSlot'] },
        RETIRE: { target: 'expired', actions: 'closeRetired' },
        BROKEN: { target: 'expired', actions: 'closeBroken' },
      },
    },
    verifying: {
      description: 'Being pinged; a waiter may count on it.',
      entry: 'ping',
      on: {
        DONE: [{ guard: 'isWornOut', target: 'expired', actions: 'closeRetired' }, { target: 'idle' }],
        FAILED: { target: 'expired', actions: ['closeUnresponsive', 'verifySiblings'] },
        TIMED_OUT: { target: 'expired', actions: ['closeUnresponsive', 'suspectSiblings'] },
        BROKEN: { target: 'expired', actions: ['closeBroken', 'verifySiblings'] },
        RETIRE: { target: 'expired', actions: 'closeRetired' },
      },
    },
    suspect: {
      description: 'Being pinged after a sibling went silent; no waiter counts on it.',
      entry: 'ping',
      on: {
        DONE: [{ guard: 'isWornOut', target: 'expired', actions: 'closeRetired' }, { target: 'idle' }],
        FAILED: { target: 'expired', actions: 'closeUnresponsive' },
        TIMED_OUT: { target: 'expired', actions: 'closeUnresponsive' },
        RETIRE: { target: 'expired', actions: 'closeRetired' },
        BROKEN: { target: 'expired', actions: 'closeBroken' },
      },
    },
    preparing: {
      description: 'Running onCheckout for one waiter.',
      entry: ['claimWaiter', 'runCheckoutHook'],
      on: {
        DONE: [
          { guard: 'isClaimed', target: 'leased' },
          { guard: 'isReadyForReuse', target: 'idle' },
          { guard: 'isWorthCleaning', target: 'resetting' },
          { guard: 'isDirty', target: 'expired', actions: 'closeDirty' },
          { guard: 'hasCheckinHook', target: 'returning' },
          { target: 'expired', actions: 'closeRetired' },
        ],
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
        CHECKIN: [
          { guard: 'isReadyForReuse', target: 'idle' },
          { guard: 'isWorthCleaning', target: 'resetting' },
          { guard: 'isDirty', target: 'expired', actions: 'closeDirty' },
          { guard: 'hasCheckinHook', target: 'returning' },
          { target: 'expired', actions: 'closeRetired' },
        ],
        DISCARD: [
          { guard: 'mustBeKept', target: 'resetting' },
          { target: 'expired', actions: 'closeDiscarded' },
        ],
        REMOVE: { target: 'disconnected', actions: ['detach', 'freeSlot'] },
        FORGOTTEN: 'forgotten',
        STEAL: 'stolen',
        BROKEN: { target: 'expired', actions: 'closeBroken' },
      },
    },
    forgotten: {
      description: 'Its lease was garbage-collected; left as it is until someone needs it.',
      on: { STEAL: 'stolen', BROKEN: { target: 'expired', actions: 'closeBroken' } },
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
        DONE: [
          { guard: 'hasCheckinHook', target: 'returning' },
          { guard: 'isWornOut', target: 'expired', actions: 'closeRetired' },
          { target: 'idle' },
        ],
        FAILED: { target: 'expired', actions: 'closeDirty' },
        TIMED_OUT: { target: 'expired', actions: 'closeDirty' },
        HOOK_FAILED: { target: 'expired', actions: 'closeAfterHook' },
        RETIRE: { target: 'expired', actions: 'closeRetired' },
        BROKEN: { target: 'expired', actions: 'closeBroken' },
      },
    },
    returning: {
      description: 'Running onCheckin.',
      entry: 'runCheckinHook',
      on: {
        DONE: [{ guard: 'isWornOut', target: 'expired', actions: 'closeRetired' }, { target: 'idle' }],
        HOOK_FAILED: { target: 'expired', actions: 'closeAfterHook' },
        TIMED_OUT: { target: 'expired', actions: 'closeAfterHook' },
        RETIRE: { target: 'expired', actions: 'closeRetired' },
        BROKEN: { target: 'expired', actions: 'closeBroken' },
      },
    },
    expired: {
      description: 'Closing; it still counts against size.',
      exit: 'reportClosed',
      on: {
        DONE: { target: 'disconnected', actions: 'freeSlot' },
        FAILED: { target: 'disconnected', actions: 'freeSlot' },
        TIMED_OUT: { target: 'disconnected', actions: 'freeSlot' },
      },
    },
    gone: { description: 'No longer a slot of the pool.', type: 'final', entry: 'leavePool' },
  },
});
