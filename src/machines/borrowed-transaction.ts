import { setup } from './chart.js';
import { effects } from './effects.js';

/** What is so of a borrower's own transaction when an event reaches it. */
export interface BorrowedFacts {
  /** Its borrower's calls that begin or end it, and have been sent but not answered. */
  readonly unanswered: number;
  /** Its borrower's lease has ended. */
  readonly left: boolean;
  /** No savepoint is open within it, and the transaction around it takes calls. */
  readonly reachable: boolean;
  /** The transaction around it is one that borrowers join, where no write may be lost by itself. */
  readonly joined: boolean;
}

/** What can happen to a borrower's own transaction. */
export type BorrowedEventType =
  // Its borrower's statements, as they are sent.
  | 'BEGIN'
  | 'COMMIT'
  | 'ROLLBACK'
  | 'ROLLBACK_TO'
  // Their answers.
  | 'BEGIN_FAILED'
  | 'COMMIT_FAILED'
  // Another borrower's write.
  | 'HOLD_UP'
  | 'LET_IN'
  // From the pool.
  | 'REVIEW';

const abandon = { guard: 'isAbandoned', target: '#borrowed.abandoned' } as const;

/**
 * A transaction that a borrower begins with its own BEGIN, under a pin or in a transaction of the pool's. It is a
 * savepoint. Calls can be sent before earlier ones are answered, so the state is what it will be once they all are.
 */
export const borrowedChart = setup({
  types: { events: {} as { type: BorrowedEventType } & BorrowedFacts },
  guards: {
    isAnswered: ({ event }) => event.unanswered === 0,
    isAbandoned: ({ event }) => event.left && event.unanswered === 0 && event.reachable,
    isJoined: ({ event }) => event.joined,
  },
  actions: effects(
    // What is sent in place of the borrower's statement. With none of these, it is nothing.
    'sendSavepoint',
    'sendRelease',
    'sendRollback',
    // For other borrowers.
    'limitHoldUp',
    'wakeOthers',
    'loseWrites',
    'passTurn',
    // For a borrower who has left.
    'cleanUp',
  ),
}).createMachine({
  id: 'borrowed',
  initial: 'closed',
  states: {
    closed: {
      description: 'It has no savepoint, but keeps its turn until its calls are answered.',
      initial: 'plain',
      on: {
        BEGIN: { target: 'open', actions: 'sendSavepoint' },
        REVIEW: { guard: 'isAnswered', target: 'over' },
      },
      states: {
        plain: { on: { COMMIT_FAILED: '#borrowed.open' } },
        afterSharing: { on: { COMMIT_FAILED: '#borrowed.open.shared' } },
      },
    },
    open: {
      initial: 'alone',
      on: {
        COMMIT: { target: 'closed', actions: 'sendRelease' },
        ROLLBACK: { target: 'closed', actions: 'sendRollback' },
        BEGIN_FAILED: 'closed',
        REVIEW: abandon,
      },
      states: {
        alone: {
          description: "Its savepoint holds only its own borrower's writes.",
          on: { HOLD_UP: 'holdingUp', LET_IN: 'shared' },
        },
        holdingUp: {
          description: "Under a pin: another borrower's write waits for it, for a limited time.",
          entry: 'limitHoldUp',
          on: { LET_IN: 'shared' },
        },
        shared: {
          description: 'It seemed to be awaiting another borrower, whose writes are now in its savepoint.',
          entry: 'wakeOthers',
          on: {
            // An adapter may turn the release of a failed savepoint into a rollback, so this one stays set.
            COMMIT: [
              { guard: 'isJoined', target: '#borrowed.closed.afterSharing' },
              { target: '#borrowed.closed.afterSharing', actions: 'sendRelease' },
            ],
            ROLLBACK: { target: '#borrowed.closed', actions: ['sendRollback', 'loseWrites'] },
            ROLLBACK_TO: { actions: 'loseWrites' },
            REVIEW: { ...abandon, actions: 'loseWrites' },
          },
        },
      },
    },
    over: { description: 'Its borrower has ended it.', type: 'final', entry: 'passTurn' },
    abandoned: {
      description: 'Its borrower left it open, so the pool rolls it back.',
      type: 'final',
      entry: ['cleanUp', 'passTurn'],
    },
  },
});
