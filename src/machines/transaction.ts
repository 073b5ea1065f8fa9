import { setup } from './chart.js';
import { effects } from './effects.js';
import type { TransactionEvent, TransactionRules } from './transaction-events.js';

const WAIT: TransactionRules = { call: 'wait', block: 'wait' };
const REFUSE: TransactionRules = { call: 'refuse', block: 'refuse' };

/** The server has undone it. If that was for a conflict with another, a new attempt follows. */
const undone = [
  { guard: 'isInDoubt', target: 'unknown' },
  { guard: 'isRetryable', target: 'rolledBack', actions: 'retry' },
  { target: 'rolledBack' },
] as const;
const undo = [{ guard: 'isReachable', target: 'rollingBack' }, { target: 'lost' }] as const;
const undoIfDoomed = [
  { guard: 'isDoomedButReachable', target: 'rollingBack', actions: 'blameLease' },
  { guard: 'isDoomed', target: 'lost', actions: 'blameLease' },
] as const;

/** If the work cannot be undone, nobody may go on in that transaction, or commit it. */
const dropConnection = { actions: 'dropConnection' } as const;

/**
 * One transaction or savepoint. Each state does one piece of work, which ends in `DONE` or `FAILED`, and its
 * `meta` says what becomes of a call or a block that is started in the transaction meanwhile.
 */
export const transactionChart = setup({
  types: { events: {} as TransactionEvent, meta: {} as TransactionRules },
  guards: {
    hasBranches: ({ event }) => event.branches > 0 && event.leased,
    // What is left of one that was partly committed is not worth committing.
    isDoomed: ({ event }) => !event.leased || event.inDoubt,
    isDoomedButReachable: ({ event }) => (!event.leased || event.inDoubt) && event.reachable,
    isReachable: ({ event }) => event.reachable,
    isSavepoint: ({ event }) => event.savepoint,
    isReachableSavepoint: ({ event }) => event.savepoint && event.reachable,
    isNested: ({ event }) => event.nested,
    isRetryable: ({ event }) => event.retryable,
    isInDoubt: ({ event }) => event.inDoubt,
  },
  actions: effects(
    // Work that ends in DONE or FAILED.
    'begin',
    'runFunction',
    'awaitBranches',
    'commit',
    'rollBack',
    'sendNothing',
    // Bookkeeping.
    'closeGate',
    'openGate',
    'blameLease',
    'blameLostAnswer',
    'passDoubtUp',
    'dropConnection',
    'retry',
    // Hooks.
    'runCommitHooks',
    'runRollbackHooks',
    'handHooksUp',
  ),
}).createMachine({
  id: 'transaction',
  initial: 'pending',
  states: {
    pending: {
      description: 'Its block has its turn; nothing has been sent.',
      meta: WAIT,
      on: { BEGIN: 'beginning' },
    },
    beginning: {
      description: 'BEGIN is on its way. From here on, work from outside waits.',
      meta: WAIT,
      entry: ['closeGate', 'begin'],
      on: { DONE: [...undoIfDoomed, { target: 'open' }], FAILED: 'rolledBack' },
    },
    open: {
      description: 'Running its function.',
      meta: { call: 'run', block: 'run' },
      entry: 'runFunction',
      on: {
        DONE: [{ guard: 'hasBranches', target: 'finishing' }, ...undoIfDoomed, { target: 'committing' }],
        FAILED: [{ guard: 'hasBranches', target: 'failing' }, ...undo],
      },
    },
    finishing: {
      description: 'Its function has returned; waiting for its branches.',
      meta: { call: 'run', block: 'wait' },
      entry: 'awaitBranches',
      on: { DONE: [...undoIfDoomed, { target: 'committing' }] },
    },
    failing: {
      description: 'Its function has thrown; waiting for its branches.',
      meta: { call: 'run', block: 'refuse' },
      entry: 'awaitBranches',
      on: { DONE: undo },
    },
    committing: {
      description: 'COMMIT is on its way.',
      meta: WAIT,
      entry: 'commit',
      on: {
        DONE: [
          { guard: 'isNested', target: 'committed', actions: 'handHooksUp' },
          { target: 'committed', actions: 'runCommitHooks' },
        ],
        FAILED: [
          { guard: 'isReachableSavepoint', target: 'rollingBack' },
          { guard: 'isSavepoint', target: 'lost' },
          { guard: 'isReachable', target: 'checking' },
          { target: 'unknown', actions: 'blameLostAnswer' },
        ],
      },
    },
    checking: {
      description: 'COMMIT failed. If the server answers a ROLLBACK, it was the server that refused.',
      meta: REFUSE,
      entry: 'rollBack',
      on: {
        DONE: undone,
        FAILED: { target: 'unknown', actions: ['blameLostAnswer', 'dropConnection'] },
      },
    },
    rollingBack: {
      description: 'ROLLBACK is on its way.',
      meta: REFUSE,
      entry: 'rollBack',
      on: {
        DONE: undone,
        FAILED: [
          { guard: 'isInDoubt', target: 'unknown', ...dropConnection },
          { guard: 'isRetryable', target: 'rolledBack', actions: ['dropConnection', 'retry'] },
          { target: 'rolledBack', ...dropConnection },
        ],
      },
    },
    lost: {
      description:
        'It went with its connection, or with the transaction around it: there is nothing to send.',
      meta: REFUSE,
      entry: 'sendNothing',
      on: { DONE: undone },
    },
    committed: {
      description: 'Its writes stand, or belong to the transaction around it.',
      meta: { call: 'handOn', block: 'handOn' },
      type: 'final',
      entry: 'openGate',
    },
    rolledBack: {
      description: 'None of its writes stand.',
      meta: REFUSE,
      type: 'final',
      entry: ['openGate', 'runRollbackHooks'],
    },
    unknown: {
      description: 'Its writes may stand, and its caller is told so. No hook runs.',
      meta: REFUSE,
      type: 'final',
      entry: ['openGate', 'passDoubtUp'],
    },
  },
});
