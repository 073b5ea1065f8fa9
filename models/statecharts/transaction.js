// Made from src/machines by `npm run statecharts`. Paste it into Import in Stately's editor.
import { createMachine } from 'xstate';

export const machine = createMachine({
  id: 'transaction',
  initial: 'pending',
  states: {
    pending: {
      description: 'Its block has its turn; nothing has been sent.',
      meta: { call: 'wait', block: 'wait' },
      on: { BEGIN: 'beginning' },
    },
    beginning: {
      description: 'BEGIN is on its way. From here on, work from outside waits.',
      meta: { call: 'wait', block: 'wait' },
      entry: ['closeGate', 'begin'],
      on: {
        DONE: [
          { guard: 'isDoomedButReachable', target: 'rollingBack', actions: 'blameLease' },
          { guard: 'isDoomed', target: 'lost', actions: 'blameLease' },
          { target: 'open' },
        ],
        FAILED: 'rolledBack',
      },
    },
    open: {
      description: 'Running its function.',
      meta: { call: 'run', block: 'run' },
      entry: 'runFunction',
      on: {
        DONE: [
          { guard: 'hasBranches', target: 'finishing' },
          { guard: 'isDoomedButReachable', target: 'rollingBack', actions: 'blameLease' },
          { guard: 'isDoomed', target: 'lost', actions: 'blameLease' },
          { target: 'committing' },
        ],
        FAILED: [
          { guard: 'hasBranches', target: 'failing' },
          { guard: 'isReachable', target: 'rollingBack' },
          { target: 'lost' },
        ],
      },
    },
    finishing: {
      description: 'Its function has returned; waiting for its branches.',
      meta: { call: 'run', block: 'wait' },
      entry: 'awaitBranches',
      on: {
        DONE: [
          { guard: 'isDoomedButReachable', target: 'rollingBack', actions: 'blameLease' },
          { guard: 'isDoomed', target: 'lost', actions: 'blameLease' },
          { target: 'committing' },
        ],
      },
    },
    failing: {
      description: 'Its function has thrown; waiting for its branches.',
      meta: { call: 'run', block: 'refuse' },
      entry: 'awaitBranches',
      on: { DONE: [{ guard: 'isReachable', target: 'rollingBack' }, { target: 'lost' }] },
    },
    committing: {
      description: 'COMMIT is on its way.',
      meta: { call: 'wait', block: 'wait' },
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
      meta: { call: 'refuse', block: 'refuse' },
      entry: 'rollBack',
      on: {
        DONE: [
          { guard: 'isInDoubt', target: 'unknown' },
          { guard: 'isRetryable', target: 'rolledBack', actions: 'retry' },
          { target: 'rolledBack' },
        ],
        FAILED: { target: 'unknown', actions: ['blameLostAnswer', 'dropConnection'] },
      },
    },
    rollingBack: {
      description: 'ROLLBACK is on its way.',
      meta: { call: 'refuse', block: 'refuse' },
      entry: 'rollBack',
      on: {
        DONE: [
          { guard: 'isInDoubt', target: 'unknown' },
          { guard: 'isRetryable', target: 'rolledBack', actions: 'retry' },
          { target: 'rolledBack' },
        ],
        FAILED: [
          { guard: 'isInDoubt', target: 'unknown', actions: 'dropConnection' },
          { guard: 'isRetryable', target: 'rolledBack', actions: ['dropConnection', 'retry'] },
          { target: 'rolledBack', actions: 'dropConnection' },
        ],
      },
    },
    lost: {
      description:
        'It went with its connection, or with the transaction around it: there is nothing to send.',
      meta: { call: 'refuse', block: 'refuse' },
      entry: 'sendNothing',
      on: {
        DONE: [
          { guard: 'isInDoubt', target: 'unknown' },
          { guard: 'isRetryable', target: 'rolledBack', actions: 'retry' },
          { target: 'rolledBack' },
        ],
      },
    },
    committed: {
      description: 'Its writes stand, or belong to the transaction around it.',
      meta: { call: 'handOn', block: 'handOn' },
      type: 'final',
      entry: 'openGate',
    },
    rolledBack: {
      description: 'None of its writes stand.',
      meta: { call: 'refuse', block: 'refuse' },
      type: 'final',
      entry: ['openGate', 'runRollbackHooks'],
    },
    unknown: {
      description: 'Its writes may stand, and its caller is told so. No hook runs.',
      meta: { call: 'refuse', block: 'refuse' },
      type: 'final',
      entry: ['openGate', 'passDoubtUp'],
    },
  },
});
