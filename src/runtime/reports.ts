import type { HolderActivity } from '../diagnosis/activity.js';
import type { LikelyCause } from '../diagnosis/likely-cause.js';

export type { HolderActivity, LikelyCause };

/** A state of a connection's machine. A release may add more. */
export type ConnectionState =
  | 'disconnected'
  | 'connecting'
  | 'cancelling'
  | 'idle'
  | 'verifying'
  | 'suspect'
  | 'preparing'
  | 'leased'
  | 'forgotten'
  | 'stolen'
  | 'resetting'
  | 'returning'
  | 'expired'
  | 'gone';

/** One slot, as `pool.connections()` shows it. */
export interface ConnectionSnapshot extends HolderActivity {
  /** Unique within the pool, and never reused. */
  readonly id: number;
  /** The state of its machine. */
  readonly state: ConnectionState;
  /** The name of the holder's owner, if it has one. */
  readonly owner: string | undefined;
  /** Time since it was opened; 0 until then. */
  readonly ageMs: number;
  /** How many leases it has served, the present one included. */
  readonly uses: number;
  /** How long the present lease has lasted, if there is one. */
  readonly heldMs: number | undefined;
  /** Where the present lease was checked out. Recorded with `leakWarningMs`, and for a minute after a timeout. */
  readonly stack: string | undefined;
}

/** The pool's counts. `busy + dead + idle` is `connections`. */
export interface PoolStat {
  /** The most connections that there may be. */
  readonly size: number;
  /** Open connections. Those opening and closing are counted apart. */
  readonly connections: number;
  /** Held by a live borrower, or being pinged or cleaned. */
  readonly busy: number;
  /** Held by a dead owner or a forgotten lease: what `reap()` would take back. */
  readonly dead: number;
  /** Open and free. */
  readonly idle: number;
  /** Checkouts that have no connection yet. */
  readonly waiting: number;
  /** Being opened. */
  readonly connecting: number;
  /** Being closed. */
  readonly closing: number;
  /** The present `checkoutTimeoutMs`. */
  readonly checkoutTimeoutMs: number;
}

/** Why a connection was closed. A release may add more. */
export type CloseReason =
  | 'idle'
  | 'flushed'
  | 'max-age'
  | 'max-uses'
  | 'recycled'
  | 'surplus'
  | 'broken'
  | 'connect-failed'
  | 'ping-failed'
  | 'hook-failed'
  | 'dirty'
  | 'discarded'
  | 'stolen'
  | 'disconnected'
  | 'reloaded'
  | 'pool-closed';

/** Why a lease ended. The holder causes the first two, and the pool the rest. */
export type LeaseEndReason =
  | 'released'
  | 'discarded'
  | 'removed'
  | 'returned'
  | 'broken'
  | 'owner-ended'
  | 'owner-aborted'
  | 'owner-died'
  | 'forgotten'
  | 'disconnected'
  | 'pool-closed'
  | 'unpinned';

/** A lease that was not given back in time, or at all. */
export interface Leak extends HolderActivity {
  /** The connection's id. */
  readonly id: number;
  /** `held-too-long` is a warning, and the lease goes on. The others say why it is being taken away. */
  readonly reason: 'held-too-long' | LeaseEndReason;
  /** The name of the lease's owner, if it has one. */
  readonly owner: string | undefined;
  /** How long the lease has lasted. */
  readonly heldMs: number;
  /** Where it was checked out. Recorded with `leakWarningMs`, and for a minute after a timeout. */
  readonly stack: string | undefined;
}
