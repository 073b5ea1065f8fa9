// Made from src/machines by `npm run statecharts`. Paste it into Import in Stately's editor.
import { createMachine } from 'xstate';

export const machine = createMachine({
  id: 'lease',
  initial: 'waiting',
  states: {
    waiting: {
      description: 'A waiter: it has no connection yet.',
      initial: 'forCaller',
      exit: 'leaveQueue',
      on: {
        REFUSE: '#lease.refused',
        OWNER_DIED: '#lease.refused',
        OWNER_ENDED: [{ guard: 'hasSparedBlocks', target: '.forBlocks' }, '#lease.refused'],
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
          on: { GRANT: '#lease.held.byBlocks', BLOCKS_DONE: '#lease.refused' },
        },
        forOwner: { description: 'To be sticky.', on: { GRANT: '#lease.held.byOwner' } },
      },
    },
    held: {
      description: 'It has a connection to itself.',
      initial: 'byCaller',
      entry: 'grant',
      on: {
        OWNER_DIED: { target: '#lease.taken', actions: 'reportLeak' },
        STEAL: { target: '#lease.taken', actions: 'reportLeak' },
        REVOKE: '#lease.taken',
        BROKEN: 'broken',
        REMOVE: 'removed',
      },
      states: {
        byCaller: {
          description: 'Goes back when it is released.',
          on: {
            RELEASE: '#lease.returned',
            DISCARD: '#lease.discarded',
            OWNER_ENDED: { target: '#lease.taken', actions: 'reportLeak' },
            FORGOTTEN: 'forgotten',
            PIN: 'pinned',
          },
        },
        byBlocks: {
          description: 'Goes back after its last block, even if its owner ends first.',
          on: {
            BLOCKS_DONE: '#lease.returned',
            DISCARD: [{ guard: 'isIrreplaceable', target: '#lease.taken' }, '#lease.discarded'],
            FORGOTTEN: 'forgotten',
          },
        },
        byOwner: {
          description: 'Sticky: blocks come and go, and it stays until its owner lets go.',
          on: {
            UNSTICK: [{ guard: 'hasBlocks', target: 'byBlocks' }, '#lease.returned'],
            OWNER_ENDED: [{ guard: 'hasBlocks', target: 'byBlocks' }, '#lease.returned'],
            ABANDON: [
              { guard: 'hasBlocks', target: 'byBlocks', actions: 'retireIfUnfenced' },
              '#lease.taken',
            ],
            DISCARD: [{ guard: 'isIrreplaceable', target: '#lease.taken' }, '#lease.discarded'],
          },
        },
        pinned: {
          description: 'For tests: every other lease is its guest.',
          on: { RELEASE: '#lease.returned', DISCARD: '#lease.discarded', TAINT: 'tainted' },
        },
        tainted: {
          description: 'Pinned, and a guest may still be at work: a checkin will not do.',
          on: {
            RELEASE: '#lease.taken',
            DISCARD: [{ guard: 'isIrreplaceable', target: '#lease.taken' }, '#lease.discarded'],
          },
        },
        forgotten: {
          description: 'Its borrower was garbage-collected, which has been reported.',
          entry: ['reportLeak', 'markForgotten'],
          on: { STEAL: '#lease.taken', OWNER_DIED: '#lease.taken', OWNER_ENDED: '#lease.taken' },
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
