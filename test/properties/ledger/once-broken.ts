import type { Program, Step } from './program.js';

const around =
  (kind: Step['do'], more?: Partial<Step>) =>
  (...body: Step[]): Step => ({ do: kind, ...more, body });
const transaction = around('transaction');
const inParallel = around('transaction', { together: true });
const withConnection = around('withConnection');
const runAsOwner = around('runAsOwner');
const sticky = around('connection');
const write = (more?: Partial<Step>): Step => ({ do: 'write', ...more });
const fail: Step = { do: 'throw' };
const schemaChange: Step = { do: 'fault', fault: { kind: 'commits', at: 'INSERT' } };
const failedRollback: Step = { do: 'fault', fault: { kind: 'error', at: 'ROLLBACK' } };
const late = { is: 'not awaited' } as const;
const program = (...steps: Step[]): Program => ({ steps });

/** Programs that once broke a promise, most of them as the search shrank them. */
export const ONCE_BROKEN: Record<string, Program> = {
  'a branch that writes during the rollback leaves nothing': program(
    inParallel(write({ afterMs: 2 }), write(), fail),
  ),
  'a late branch leaves nothing inside an enclosing block': program(
    withConnection({ ...inParallel(fail, write({ afterMs: 6 })), is: 'caught' }, write({ afterMs: 12 })),
  ),
  'a late branch leaves nothing on a sticky connection': program(
    runAsOwner(sticky({ ...inParallel(fail, write({ afterMs: 6 })), is: 'caught' }, write({ afterMs: 12 }))),
  ),
  'a late branch of a savepoint leaves nothing': program(
    transaction({ ...inParallel(write({ afterMs: 2 }), fail), ...late }),
  ),
  'a late branch of a committed savepoint goes with its parent': program(
    transaction(transaction(write({ afterMs: 2, ...late })), fail),
  ),
  'proxy() is refused long after the rollback': program(
    inParallel(fail, write({ afterMs: 6, via: 'proxy' })),
  ),
  'the rest of a chain is refused once its owner is aborted': program(
    runAsOwner(
      transaction(write({ via: 'proxy' }), write({ via: 'proxy', afterMs: 12, ...late }), { do: 'abort' }),
    ),
  ),
  'connection() gives nothing that works during the rollback': program(
    runAsOwner(sticky(inParallel(fail, write({ via: 'connection', ticks: 9 })))),
  ),
  'a write through the enclosing db outlives the transaction beside it': program(
    around('withConnection', { together: true })(transaction(fail), write({ ticks: 2 })),
  ),
  'a write through the sticky connection outlives the transaction beside it': program(
    runAsOwner(sticky(write({ ticks: 4, ...late }), transaction(fail))),
  ),
  "a transaction's write outlives the savepoint beside it": program(
    transaction(write({ ticks: 6, ...late }), { ...transaction(fail), is: 'caught' }),
  ),
  'a callback stays in its transaction': program(
    transaction(around('callback')(write({ via: 'proxy' })), fail),
  ),
  'a listener stays in its transaction': program(
    transaction(around('listener')(write({ via: 'proxy' })), fail),
  ),
  'a callback stays on its shard': program(
    around('connectedTo', { on: 'other' })(around('callback')(write())),
  ),
  'a thenable from connectedTo stays on its shard': program(
    around('connectedTo', { on: 'other', lazy: true })(write()),
  ),
  'a thenable from withConnection needs no second connection': {
    setup: { size: 1 },
    steps: [around('withConnection', { lazy: true })(write({ via: 'proxy' }))],
  },
  'a thenable from runAsOwner has its owner': program(around('runAsOwner', { lazy: true })(sticky())),
  'a write sent behind a COMMIT that fails leaves nothing': program(
    { do: 'fault', fault: { kind: 'error', at: 'COMMIT' } },
    transaction(write({ ticks: 9, ...late })),
  ),
  'a late branch adds nothing to a transaction whose outcome is unknown': program(
    { do: 'fault', fault: { kind: 'cut', at: 'COMMIT' } },
    transaction(write(), write({ afterMs: 12, via: 'proxy', ...late })),
  ),
  'a transaction that the server has partly committed says so': {
    setup: { forgiving: true },
    steps: [transaction(write(), schemaChange, write(), fail)],
  },
  'a savepoint that the server has partly committed says so': {
    setup: { forgiving: true },
    steps: [transaction(write(), transaction(schemaChange, write(), fail))],
  },
  'a transaction says that it is partly committed though it caught that from its savepoint': {
    setup: { forgiving: true },
    steps: [schemaChange, transaction({ ...transaction(write()), is: 'caught' })],
  },
  'a transaction says that it is partly committed though its owner is then aborted': {
    setup: { forgiving: true },
    steps: [schemaChange, runAsOwner(transaction(write(), { do: 'abort' }))],
  },
  'a transaction says that it is partly committed though its ROLLBACK fails': {
    setup: { forgiving: true },
    steps: [schemaChange, failedRollback, transaction(write(), fail)],
  },
  "a savepoint's doubt outlasts a ROLLBACK that fails": {
    setup: { forgiving: true },
    steps: [schemaChange, failedRollback, transaction(transaction(write()))],
  },
  'a block with retries does not run again after an ordinary error': program(
    around('withConnection', { retries: 2 })(write(), { do: 'bad statement' }),
  ),
  'a transaction runs again when the server ends its session for a conflict': program(
    { do: 'fault', fault: { kind: 'evicted', at: 'INSERT' } },
    around('transaction', { retries: 1 })(write()),
  ),
  'a transaction runs again after a conflict though its ROLLBACK fails': program(
    { do: 'fault', fault: { kind: 'conflict', at: 'INSERT' } },
    failedRollback,
    around('transaction', { retries: 1 })(write()),
  ),
  "a joined write outlives the library's transactions beside it": program(
    around('transaction', { joins: true, together: true })(
      around('library', { is: 'caught' })(write(), { do: 'throw', afterMs: 6 }),
      write({ via: 'drop-in', afterMs: 2 }),
      around('library')(write()),
    ),
  ),
  "a library's transaction that a savepoint does not await is finished first": program(
    transaction(around('transaction', { joins: true })(around('library', late)(write()))),
  ),
  'settings follow their callers through one joined transaction, and to another shard': program(
    around('withSettings')(
      around('transaction', { joins: true, together: true })(
        around('withSettings', { setting: 'b' })(write({ via: 'drop-in' })),
        around('library')(write()),
        around('withSettings')(write({ via: 'proxy' })),
      ),
      around('connectedTo', { on: 'other' })(write({ via: 'drop-in' })),
    ),
    write({ via: 'drop-in' }),
  ),
  'a callback given to proxy() needs no second connection': {
    setup: { size: 1 },
    steps: [withConnection(around('callback', { via: 'proxy' })(write({ via: 'proxy' })))],
  },
  'under a pin, the transaction of an aborted owner is rolled back': {
    setup: { pinned: true },
    steps: [runAsOwner(transaction(write(), { do: 'abort' }))],
  },
  'under a pin, a transaction whose owner is aborted as it begins is rolled back': {
    setup: { pinned: true },
    steps: [runAsOwner({ ...transaction(write()), ...late }, { do: 'abort', ticks: 9 })],
  },
  "under a pin, a lease's write outlives the transaction beside it": {
    setup: { pinned: true },
    steps: [around('checkout', { together: true })(transaction(fail), write({ ticks: 3 }))],
  },
};
