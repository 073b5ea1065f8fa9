/**
 * Ways to watch a running pool: a local dashboard, and a feed for XState inspectors such as Stately's.
 *
 * @module leasehold/inspect
 */
export { attachInspector } from './attach-inspector.js';
