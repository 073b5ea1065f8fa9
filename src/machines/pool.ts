import { setup } from './chart.js';
import { effects } from './effects.js';
import type { PoolEvent } from './pool-events.js';
import { guards } from './pool-guards.js';

const shedSurplus = { guard: 'hasSurplus', actions: 'retireSurplus' } as const;
const handOver = { guard: 'hasWaiter', actions: 'handOver' } as const;
const serveWaiters = [
  { guard: 'canServeFromIdle', actions: 'requestIdle' },
  { guard: 'needsConnect', actions: 'requestConnect' },
  { guard: 'hasImpatientBehindBorrowers', actions: 'refuseImpatient' },
] as const;

/** While an exclusive operation runs, nothing is lent and nothing is opened. */
const holdBack = {
  CHECKOUT: [
    { guard: 'reachedMaxWaiting', actions: 'refuseQueueFull' },
    { guard: 'isImpatient', actions: 'refuseBusy' },
    { actions: 'enqueue' },
  ],
  AVAILABLE: { actions: 'keepIdle' },
  CLOSE: 'draining',
} as const;

const retireUnwanted = { guard: 'hasUnwanted', actions: 'retireUnwanted' } as const;
const finish = { guard: 'isEmpty', target: '#pool.closed' } as const;
const refuseToConnect = { guard: 'mayNotConnect', actions: 'refuseNotEstablished' } as const;
const giveUp = { guard: 'isHopeless', target: 'healthy', actions: 'failOldest' } as const;
const backOff = { target: 'backingOff', actions: 'reportFailure' } as const;

/**
 * The pool, as three regions side by side: `lending` decides who gets which connection, `connecting` whether a
 * socket may be opened now, and `floor` whether `minSize` is being kept.
 *
 * Every checkout joins one queue, and every connection that becomes free goes to the head of it. A connect or a
 * ping therefore belongs to no waiter, and a newcomer cannot pass one.
 */
export const poolChart = setup({
  types: { events: {} as PoolEvent },
  guards,
  actions: effects(
    // For a checkout.
    'enqueue',
    'requestIdle',
    'requestConnect',
    'refuseQueueFull',
    'refuseBusy',
    'refuseClosed',
    'refuseImpatient',
    'refuseUnservedImpatient',
    'refuseNotEstablished',
    'sharePin',
    // For long waits.
    'refuseOverdue',
    'refuseForOutage',
    'reportStall',
    // For a free connection.
    'handOver',
    'keepIdle',
    'pingIdle',
    'retireSurplus',
    'retireOldestIdle',
    'retireForClose',
    // Exclusive operations, and closing.
    'startCollecting',
    'cancelDeadline',
    'clear',
    'finishExclusive',
    'failExclusive',
    'refuseExclusive',
    'startDraining',
    'hastenDeadline',
    'retireUnwanted',
    'evictAll',
    'finishClosing',
    // Connecting.
    'openConnection',
    'openSocket',
    'askForRoom',
    'giveWay',
    'failOldest',
    'failAll',
    'reportFailure',
    'startBackoff',
    'cancelBackoff',
    // Keeping minSize.
    'scheduleWarmUp',
    'cancelWarmUp',
    'addSlots',
  ),
}).createMachine({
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
                  shedSurplus,
                  { guard: 'mustGiveWay', actions: 'giveWay' },
                  handOver,
                  { actions: 'keepIdle' },
                ],
                REVIEW: [
                  { guard: 'hasExclusive', target: 'collecting' },
                  { guard: 'hasSurplusIdle', actions: 'retireOldestIdle' },
                  ...serveWaiters,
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
                ...holdBack,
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
                ...holdBack,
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
                  shedSurplus,
                  handOver,
                  { guard: 'hasUnfinished', actions: 'keepIdle' },
                  { actions: 'retireForClose' },
                ],
                // Unfinished work may yet need a connection, so nothing is closed before it is over.
                REVIEW: [...serveWaiters, { guard: 'hasUnfinished' }, retireUnwanted, finish],
                CLOSE: { actions: 'hastenDeadline' },
                DEADLINE: 'evicting',
              },
            },
            evicting: {
              description: 'Closing, out of time: waiters are refused and leases stolen.',
              entry: 'evictAll',
              on: {
                CHECKOUT: { actions: 'refuseClosed' },
                REVIEW: [retireUnwanted, finish],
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
                NEED_CONNECTION: [refuseToConnect, { actions: 'openConnection' }],
                CONNECT_FAILED: [
                  { guard: 'mayRetryFirst', ...backOff },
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
                NEED_CONNECTION: [refuseToConnect, { actions: 'openConnection' }],
                CONNECT_FAILED: [giveUp, backOff],
              },
            },
            backingOff: {
              description: 'A connect failed: opening nothing for a while.',
              entry: 'startBackoff',
              exit: 'cancelBackoff',
              on: {
                NEED_CONNECTION: [refuseToConnect, { actions: 'refuseUnservedImpatient' }],
                CONNECT_FAILED: [giveUp, { actions: 'reportFailure' }],
                STILL_DOWN: { guard: 'hasOutlastedOutage', actions: 'refuseForOutage' },
                BACKOFF_OVER: 'probing',
              },
            },
            probing: {
              description: 'Trying again, one attempt at a time.',
              on: {
                NEED_CONNECTION: [
                  refuseToConnect,
                  { guard: 'hasNoConnectUnderWay', actions: 'openConnection' },
                  { actions: 'refuseUnservedImpatient' },
                ],
                CONNECT_FAILED: [giveUp, backOff],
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
