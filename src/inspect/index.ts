/**
 * Ways to watch a running pool: a local dashboard, and a feed for XState inspectors such as Stately's.
 *
 * @module leasehold/inspect
 */
export { attachInspector } from './attach-inspector.js';
export type { DashboardOptions } from './dashboard/options.js';
export { startDashboard } from './dashboard/start-dashboard.js';
export type { Dashboard } from './dashboard/start-dashboard.js';
export type { PoolOrDropIn } from './drop-ins.js';
