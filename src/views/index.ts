export type { Delay, Gate, WriteRules } from './gate.js';
export { isObject } from './reach.js';
export type { FenceRules, Refusal } from './rules.js';
export { attach, behindView, borrowerOf, Views } from './views.js';
