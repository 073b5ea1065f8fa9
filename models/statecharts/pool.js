// Made from src/machines by `npm run statecharts`. Paste it into Import in Stately's editor.
import { createMachine } from 'xstate';

export const machine = createMachine({
  id: 'pool',
  initial: 'running',
  states: {
    running: {
      type: 'parallel',
      states: {
        lending: {
          initial: 'open',
          on: { WAITED: { guard: 'hasStalled', actions: 'reportStall' } },
          states: {
            open: {
              description: 'Lending, first come, first served.',
              on: {
                CHECKOUT: [
                  { guard: 'hasIdle', actions: ['enqueue', 'requestIdle'] },
                  { guard: 'isQueueFull', actions: 'refuseQueueFull' },
                  { guard: 'isImpatientBehindBorrowers', actions: 'refuseBusy' },
                  { guard: 'newcomerNeedsConnect', actions: ['enqueue', 'requestConnect'] },
                  { actions: 'enqueue' },
                ],
                AVAILABLE: [
                  { guard: 'hasSurplus', actions: 'retireSurplus' },
                  { guard: 'mustGiveWay', actions: 'giveWay' },
                  { guard: 'hasWaiter', actions: 'handOver' },
                  { actions: 'keepIdle' },
                ],
                REVIEW: [
                  { guard: 'hasExclusive', target: 'collecting' },
                  { guard: 'hasSurplusIdle', actions: 'retireOldestIdle' },
                  { guard: 'canServeFromIdle', actions: 'requestIdle' },
                  { guard: 'needsConnect', actions: 'requestConnect' },
                  { guard: 'hasImpatientBehindBorrowers', actions: 'refuseImpatient' },
                ],
                WAITED: { guard: 'isOverloaded', actions: 'refuseOverdue' },
                CHECK: [
                  { guard: 'hasIdle', actions: 'pingIdle' },
                  { guard: 'canConnectAtOnce', actions: 'requestConnect' },
                ],
                PRECONNECT: { guard: 'canPreconnect', actions: 'requestConnect' },
                PIN: 'pinned',
                CLOSE: 'draining',
              },
            },
            pinned: {
              description: 'For tests: every borrower shares one connection.',
              on: {
                CHECKOUT: { actions: ['enqueue', 'sharePin'] },
                AVAILABLE: { actions: 'keepIdle' },
                REVIEW: [
                  { guard: 'hasWaiter', actions: 'sharePin' },
                  { guard: 'hasExclusive', actions: 'refuseExclusive' },
                ],
                UNPIN: 'open',
              },
            },
            collecting: {
              description: 'Taking every connection, ahead of the waiters, for an exclusive operation.',
              entry: 'startCollecting',
              exit: 'cancelDeadline',
              on: {
                CHECKOUT: [
                  { guard: 'reachedMaxWaiting', actions: 'refuseQueueFull' },
                  { guard: 'isImpatient', actions: 'refuseBusy' },
                  { actions: 'enqueue' },
                ],
                AVAILABLE: { actions: 'keepIdle' },
                CLOSE: 'draining',
                REVIEW: [
                  { guard: 'hasImpatient', actions: 'refuseImpatient' },
                  { guard: 'hasCollectedAll', target: 'clearing' },
                ],
                DEADLINE: [
                  { guard: 'isForced', target: 'clearing' },
                  { target: 'open', actions: 'failExclusive' },
                ],
              },
            },
            clearing: {
              description: 'Closing what the exclusive operation collected.',
              entry: 'clear',
              on: {
                CHECKOUT: [
                  { guard: 'reachedMaxWaiting', actions: 'refuseQueueFull' },
                  { guard: 'isImpatient', actions: 'refuseBusy' },
                  { actions: 'enqueue' },
                ],
                AVAILABLE: { actions: 'keepIdle' },
                CLOSE: 'draining',
                REVIEW: { guard: 'hasCleared', target: 'open', actions: 'finishExclusive' },
              },
            },
            draining: {
              description: 'Closing: those who hold a lease, wait, or have begun may finish.',
              entry: 'startDraining',
              exit: 'cancelDeadline',
              on: {
                CHECKOUT: [{ guard: 'isUnderWay', actions: 'enqueue' }, { actions: 'refuseClosed' }],
                AVAILABLE: [
                  { guard: 'hasSurplus', actions: 'retireSurplus' },
                  { guard: 'hasWaiter', actions: 'handOver' },
                  { guard: 'hasUnfinished', actions: 'keepIdle' },
                  { actions: 'retireForClose' },
                ],
                REVIEW: [
                  { guard: 'canServeFromIdle', actions: 'requestIdle' },
                  { guard: 'needsConnect', actions: 'requestConnect' },
                  { guard: 'hasImpatientBehindBorrowers', actions: 'refuseImpatient' },
                  { guard: 'hasUnfinished' },
                  { guard: 'hasUnwanted', actions: 'retireUnwanted' },
                  { guard: 'isEmpty', target: '#pool.closed' },
                ],
                CLOSE: { actions: 'hastenDeadline' },
                DEADLINE: 'evicting',
              },
            },
            evicting: {
              description: 'Closing, out of time: waiters are refused and leases stolen.',
              entry: 'evictAll',
              on: {
                CHECKOUT: { actions: 'refuseClosed' },
                REVIEW: [
                  { guard: 'hasUnwanted', actions: 'retireUnwanted' },
                  { guard: 'isEmpty', target: '#pool.closed' },
                ],
              },
            },
          },
        },
        connecting: {
          initial: 'untried',
          on: {
            CONNECTED: '.healthy',
            SETUP_FAILED: { actions: 'failOldest' },
            OPEN: [
              { guard: 'hasNoRoomInSight', actions: ['askForRoom', 'refuseUnservedImpatient'] },
              { guard: 'isRationed', actions: 'askForRoom' },
              { actions: 'openSocket' },
            ],
          },
          states: {
            untried: {
              description:
                'Never connected: a failure is most likely a mistake, so the caller hears at once.',
              on: {
                NEED_CONNECTION: [
                  { guard: 'mayNotConnect', actions: 'refuseNotEstablished' },
                  { actions: 'openConnection' },
                ],
                CONNECT_FAILED: [
                  { guard: 'mayRetryFirst', target: 'backingOff', actions: 'reportFailure' },
                  { guard: 'hasFailedCrowd', actions: 'failAll' },
                  { guard: 'hasNoConnectUnderWay', actions: 'failOldest' },
                  { target: 'doubting', actions: 'failOldest' },
                ],
              },
            },
            doubting: {
              description:
                'A first connect failed: opening no more until the others have said how they fare.',
              on: {
                NEED_CONNECTION: { guard: 'hasNoConnectUnderWay', target: 'untried' },
                CONNECT_FAILED: [
                  { guard: 'hasFailedCrowd', target: 'untried', actions: 'failAll' },
                  { actions: 'failOldest' },
                ],
              },
            },
            healthy: {
              description: 'Opening as many connections at once as are needed.',
              on: {
                NEED_CONNECTION: [
                  { guard: 'mayNotConnect', actions: 'refuseNotEstablished' },
                  { actions: 'openConnection' },
                ],
                CONNECT_FAILED: [
                  { guard: 'isHopeless', target: 'healthy', actions: 'failOldest' },
                  { target: 'backingOff', actions: 'reportFailure' },
                ],
              },
            },
            backingOff: {
              description: 'A connect failed: opening nothing for a while.',
              entry: 'startBackoff',
              exit: 'cancelBackoff',
              on: {
                NEED_CONNECTION: [
                  { guard: 'mayNotConnect', actions: 'refuseNotEstablished' },
                  { actions: 'refuseUnservedImpatient' },
                ],
                CONNECT_FAILED: [
                  { guard: 'isHopeless', target: 'healthy', actions: 'failOldest' },
                  { actions: 'reportFailure' },
                ],
                STILL_DOWN: { guard: 'hasOutlastedOutage', actions: 'refuseForOutage' },
                BACKOFF_OVER: 'probing',
              },
            },
            probing: {
              description: 'Trying again, one attempt at a time.',
              on: {
                NEED_CONNECTION: [
                  { guard: 'mayNotConnect', actions: 'refuseNotEstablished' },
                  { guard: 'hasNoConnectUnderWay', actions: 'openConnection' },
                  { actions: 'refuseUnservedImpatient' },
                ],
                CONNECT_FAILED: [
                  { guard: 'isHopeless', target: 'healthy', actions: 'failOldest' },
                  { target: 'backingOff', actions: 'reportFailure' },
                ],
              },
            },
          },
        },
        floor: {
          initial: 'resting',
          states: {
            resting: { description: 'Not keeping minSize.', on: { WAKE: 'kept' } },
            kept: {
              description: 'Keeping minSize connections open.',
              entry: 'scheduleWarmUp',
              exit: 'cancelWarmUp',
              on: { PREPOPULATE: { actions: 'addSlots' }, REST: 'resting' },
            },
          },
        },
      },
    },
    closed: { description: 'Every socket is closed.', type: 'final', entry: 'finishClosing' },
  },
});
