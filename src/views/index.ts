export { isObject } from './reach.js';
export type { FenceRules, Refusal } from './rules.js';
export { attach, behindView } from './views.js';
