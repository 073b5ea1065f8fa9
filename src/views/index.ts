export { CallersContext } from './callers-context.js';
export type { CallFacts, Delay, Enclosure, Gate, Party, WriteRules } from './gate.js';
export { addsListener } from './listeners.js';
export { isObject } from './reach.js';
export type { FenceRules, Refusal } from './rules.js';
export type { DriverCall, StandIn, TransactionCall, TransactionStep } from './transaction-calls.js';
export { OnFirstRead } from './view.js';
export { assertLive, attach, behindView, borrowerOf, Views } from './views.js';
