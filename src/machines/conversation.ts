import { setup } from './chart.js';
import { effects } from './effects.js';

/** What is so of one connection's requests when an event reaches it. Guards read nothing else. */
export interface ConversationFacts {
  /** The requests that have yet to be sent. */
  readonly hasWaiting: boolean;
  /** The first of those need not wait for the answers that are due, as in a pipeline or a batch. */
  readonly mayOverlap: boolean;
  /** How many requests have been sent, and not answered in full. */
  readonly unanswered: number;
  /** The oldest of those only begins a transaction or a savepoint. */
  readonly onlyBegins: boolean;
  /** The oldest is one read of a batch, so those behind it are other callers'. */
  readonly isBatched: boolean;
}

export type ConversationEventType =
  | 'NEXT' // a waiting request may be ready to go
  | 'STREAM' // the request that is going out is a cursor or a COPY, which sends its own messages
  | 'DONE' // a request has been answered in full, or needed no sending after all
  | 'ABORTED' // the caller of the oldest request no longer wants its answer
  | 'OVERDUE' // the oldest request has run out of time
  | 'STUCK' // so has one that is behind it on the server
  | 'CANCEL_OVER' // the cancel has arrived, or was never sent
  | 'PAUSE_OVER'
  | 'CANCEL_FAILED' // the cancel may be on its way still, or the request's end was not confirmed in time
  | 'CLOSE'
  | 'LOST';

const idle = '#conversation.idle';
const stuck = { target: '#conversation.closing', actions: 'reportStuck' } as const;

/** A BEGIN waits for no lock. If it were cancelled, the statements behind it would each commit. */
const giveUp = [
  { guard: 'isLoneBegin', target: 'cancelling.leftToFinish' },
  { guard: 'isAlone', target: 'cancelling' },
] as const;

/**
 * What one PostgreSQL connection may send, and when. A cancel names a session and no request. So one is sent only
 * for a request that is alone on the server, and nothing follows it until it is known to have arrived.
 */
export const conversationChart = setup({
  types: { events: {} as { type: ConversationEventType } & ConversationFacts },
  guards: {
    hasWaiting: ({ event }) => event.hasWaiting,
    mayOverlap: ({ event }) => event.mayOverlap,
    isAllAnswered: ({ event }) => event.unanswered === 0,
    isAlone: ({ event }) => event.unanswered === 1,
    isLoneBegin: ({ event }) => event.unanswered === 1 && event.onlyBegins,
    isBatched: ({ event }) => event.isBatched,
  },
  actions: effects(
    'send',
    'timeNextInBatch',
    'startCancelLimit',
    'stopCancelLimit',
    'sendCancel',
    'startPause',
    'stopPause',
    'dropSocket',
    'reportStuck',
    'failWaiting',
    'failSent',
  ),
}).createMachine({
  id: 'conversation',
  initial: 'idle',
  on: { CLOSE: '.closing', LOST: '.broken' },
  states: {
    idle: {
      description: 'The server has answered everything.',
      on: { NEXT: { guard: 'hasWaiting', target: 'busy', actions: 'send' } },
    },
    busy: {
      description: 'Whole requests are on the server.',
      on: {
        NEXT: { guard: 'mayOverlap', actions: 'send' },
        STREAM: 'streaming',
        DONE: { guard: 'isAllAnswered', target: 'idle' },
        ABORTED: giveUp,
        OVERDUE: [...giveUp, { guard: 'isBatched', actions: 'timeNextInBatch' }, stuck],
        STUCK: stuck,
      },
    },
    streaming: {
      description: 'A cursor or a COPY has the connection to itself.',
      on: { DONE: 'idle', ABORTED: giveUp, OVERDUE: giveUp },
    },
    cancelling: {
      description: 'The one request on the server was given up. Nothing else is sent.',
      initial: 'cancelSent',
      entry: 'startCancelLimit',
      exit: 'stopCancelLimit',
      on: { CANCEL_FAILED: { actions: 'dropSocket' } },
      states: {
        cancelSent: {
          description: 'A cancel is on its way.',
          entry: 'sendCancel',
          on: { CANCEL_OVER: 'pausing', DONE: 'answered' },
        },
        pausing: {
          description: 'The server drops a cancel that overtakes its request, so another may have to follow.',
          entry: 'startPause',
          exit: 'stopPause',
          on: { PAUSE_OVER: 'cancelSent', DONE: idle },
        },
        answered: {
          description: 'The request is over, but its cancel could still hit the next one.',
          on: { CANCEL_OVER: idle },
        },
        leftToFinish: { description: 'No cancel is sent.', on: { DONE: idle } },
      },
    },
    closing: {
      description: 'Nothing more is sent. The answers that still come are heard.',
      entry: 'failWaiting',
      on: { NEXT: { guard: 'hasWaiting', actions: 'failWaiting' }, CLOSE: {} },
    },
    broken: {
      description: 'The socket is gone.',
      entry: ['failSent', 'failWaiting'],
      on: { NEXT: { guard: 'hasWaiting', actions: 'failWaiting' }, CLOSE: {}, LOST: {} },
    },
  },
});
