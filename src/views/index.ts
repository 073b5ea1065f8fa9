export type { CallFacts, Delay, Enclosure, Gate, Party, WriteRules } from './gate.js';
export { isObject } from './reach.js';
export type { FenceRules, Refusal } from './rules.js';
export type { DriverCall, StandIn, TransactionCall, TransactionStep } from './transaction-calls.js';
export { attach, behindView, borrowerOf, Views } from './views.js';
