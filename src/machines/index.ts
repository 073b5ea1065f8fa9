/**
 * The four statecharts that decide everything the pool does. They are pure: time, I/O and counts reach them as
 * events. They are exported to be read, drawn and inspected; a release may add states, events and facts.
 *
 * @module leasehold/machines
 */
import { setup } from 'xstate';
import type { Chart } from './chart.js';
import { connectionChart } from './connection.js';
import { leaseChart } from './lease.js';
import { poolChart } from './pool.js';
import { transactionChart } from './transaction.js';

export type { ConnectionEvent, ConnectionEventType, ConnectionFacts } from './connection-events.js';
export type { LeaseEvent, LeaseEventType, LeaseFacts } from './lease-events.js';
export type { PoolEvent, PoolEventType, PoolFacts } from './pool-events.js';
export type {
  Admission,
  TransactionEvent,
  TransactionEventType,
  TransactionFacts,
  TransactionRules,
} from './transaction-events.js';

const machineOf = <Machine extends Chart>({ config, implementations }: Machine): Machine =>
  setup(implementations as object).createMachine(config as object) as unknown as Machine;

/**
 * One connection, from its connect to its close.
 *
 * @example
 * ```ts
 * import { connectionMachine } from 'leasehold/machines';
 * import { createActor } from 'xstate';
 *
 * console.log(createActor(connectionMachine).start().getSnapshot().value); // disconnected
 * ```
 */
export const connectionMachine = machineOf(connectionChart);

/**
 * One borrower's right to a connection, from the request on.
 *
 * @example
 * ```ts
 * import { leaseMachine } from 'leasehold/machines';
 * import { createActor } from 'xstate';
 *
 * console.log(createActor(leaseMachine).start().getSnapshot().matches('waiting')); // true
 * ```
 */
export const leaseMachine = machineOf(leaseChart);

/**
 * The queue of waiters, and the pool's life and health.
 *
 * @example
 * ```ts
 * import { poolMachine } from 'leasehold/machines';
 * import { createActor } from 'xstate';
 *
 * console.log(createActor(poolMachine).start().getSnapshot().matches({ running: { lending: 'open' } })); // true
 * ```
 */
export const poolMachine = machineOf(poolChart);

/**
 * A transaction or a savepoint.
 *
 * @example
 * ```ts
 * import { transactionMachine } from 'leasehold/machines';
 *
 * console.log(transactionMachine.states.rolledBack?.meta); // { call: 'refuse', block: 'refuse' }
 * ```
 */
export const transactionMachine = machineOf(transactionChart);
