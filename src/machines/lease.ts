import { setup } from './chart.js';
import { effects } from './effects.js';
import type { LeaseEvent } from './lease-events.js';

const refused = '#lease.refused';
const returned = '#lease.returned';
const discarded = '#lease.discarded';
const taken = '#lease.taken';
const steal = { target: taken, actions: 'reportLeak' } as const;

/** Others who share the lease may still be at work, so a connection that cannot be closed is taken from them. */
const discardShared = [{ guard: 'isIrreplaceable', target: taken }, discarded] as const;
const unstick = [{ guard: 'hasBlocks', target: 'byBlocks' }, returned] as const;

/**
 * One borrower's right to a connection, from the request on: who shares it, and when it goes back. It ends once,
 * and every end of a held lease cuts the borrower off before the connection hears of it.
 */
export const leaseChart = setup({
  types: { events: {} as LeaseEvent },
  guards: {
    hasBlocks: ({ event }) => event.blocks > 0,
    hasSparedBlocks: ({ event }) => event.spared && event.blocks > 0,
    isIrreplaceable: ({ event }) => event.irreplaceable,
  },
  actions: effects(
    'leaveQueue',
    'grant',
    'refuse',
    'answer',
    'reportLeak',
    'cutOff',
    // Word to the connection.
    'markForgotten',
    'retireIfUnfenced',
    'checkIn',
    'discard',
    'takeBack',
    'remove',
  ),
}).createMachine({
  id: 'lease',
  initial: 'waiting',
  states: {
    waiting: {
      description: 'A waiter: it has no connection yet.',
      initial: 'forCaller',
      exit: 'leaveQueue',
      on: {
        REFUSE: refused,
        OWNER_DIED: refused,
        OWNER_ENDED: [{ guard: 'hasSparedBlocks', target: '.forBlocks' }, refused],
      },
      states: {
        forCaller: {
          description: 'For a call of checkout.',
          on: {
            GRANT: '#lease.held.byCaller',
            SERVE_ALONG: '#lease.served',
            SHARE: 'forBlocks',
            STICK: 'forOwner',
          },
        },
        forBlocks: {
          description: 'For blocks.',
          on: { GRANT: '#lease.held.byBlocks', BLOCKS_DONE: refused },
        },
        forOwner: { description: 'To be sticky.', on: { GRANT: '#lease.held.byOwner' } },
      },
    },
    held: {
      description: 'It has a connection to itself.',
      initial: 'byCaller',
      entry: 'grant',
      on: { OWNER_DIED: steal, STEAL: steal, REVOKE: taken, BROKEN: 'broken', REMOVE: 'removed' },
      states: {
        byCaller: {
          description: 'Goes back when it is released.',
          on: {
            RELEASE: returned,
            DISCARD: discarded,
            OWNER_ENDED: steal,
            FORGOTTEN: 'forgotten',
            PIN: 'pinned',
          },
        },
        byBlocks: {
          description: 'Goes back after its last block, even if its owner ends first.',
          on: { BLOCKS_DONE: returned, DISCARD: discardShared, FORGOTTEN: 'forgotten' },
        },
        byOwner: {
          description: 'Sticky: blocks come and go, and it stays until its owner lets go.',
          on: {
            UNSTICK: unstick,
            OWNER_ENDED: unstick,
            ABANDON: [{ guard: 'hasBlocks', target: 'byBlocks', actions: 'retireIfUnfenced' }, taken],
            DISCARD: discardShared,
          },
        },
        pinned: {
          description: 'For tests: every other lease is its guest.',
          on: { RELEASE: returned, DISCARD: discarded, TAINT: 'tainted' },
        },
        tainted: {
          description: 'Pinned, and a guest may still be at work: a checkin will not do.',
          on: { RELEASE: taken, DISCARD: discardShared },
        },
        forgotten: {
          description: 'Its borrower was garbage-collected, which has been reported.',
          entry: ['reportLeak', 'markForgotten'],
          on: { STEAL: taken, OWNER_DIED: taken, OWNER_ENDED: taken },
        },
      },
    },
    refused: { description: 'It never got a connection.', type: 'final', entry: 'refuse' },
    served: { description: "Served along with another's lease.", type: 'final', entry: 'answer' },
    returned: { description: 'Given back.', type: 'final', entry: ['cutOff', 'checkIn'] },
    discarded: { description: 'Given back, to be closed.', type: 'final', entry: ['cutOff', 'discard'] },
    taken: {
      description: 'Taken from a borrower who may still be running.',
      type: 'final',
      entry: ['cutOff', 'takeBack'],
    },
    removed: { description: 'Its connection left the pool.', type: 'final', entry: ['cutOff', 'remove'] },
    broken: { description: 'Its connection broke.', type: 'final', entry: 'cutOff' },
  },
});
