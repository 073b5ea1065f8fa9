/**
 * The four statecharts that decide everything the pool does. They are pure: time, I/O and counts reach them as
 * events. They are exported to be read, drawn and inspected; a release may add states, events and facts.
 *
 * @module leasehold/machines
 */
export { connectionMachine } from './connection.js';
export type { ConnectionEvent, ConnectionEventType, ConnectionFacts } from './connection-events.js';
export { leaseMachine } from './lease.js';
export type { LeaseEvent, LeaseEventType, LeaseFacts } from './lease-events.js';
export { poolMachine } from './pool.js';
export type { PoolEvent, PoolEventType, PoolFacts } from './pool-events.js';
export { transactionMachine } from './transaction.js';
export type {
  Admission,
  TransactionEvent,
  TransactionEventType,
  TransactionFacts,
  TransactionRules,
} from './transaction-events.js';
