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

/** How a pool is doing. A release may add more. */
export type Condition =
  | 'stuck'
  | 'unreachable'
  | 'failing'
  | 'starved'
  | 'lost'
  | 'limited'
  | 'exhausted'
  | 'slow-server'
  | 'held-back'
  | 'closing'
  | 'closed'
  | 'quiet'
  | 'ok';

/** The worst first. */
export const CONDITIONS: readonly Condition[] = [
  'stuck',
  'unreachable',
  'failing',
  'starved',
  'lost',
  'limited',
  'exhausted',
  'slow-server',
  'held-back',
  'closing',
  'closed',
  'quiet',
  'ok',
];

/** Why a checkout got no connection. `abandoned`: its signal aborted, or its owner ended. */
export type RefusalReason =
  'timeout' | 'queue-full' | 'overload' | 'connect-failed' | 'hook-failed' | 'closed' | 'abandoned';

/** How things stood when a wait ran out, or stalled. */
export interface TimeoutDetails {
  /** The pool's name. */
  readonly pool: string;
  /** How long the caller waited. */
  readonly waitedMs: number;
  /** The pool's counts. */
  readonly stat: PoolStat;
  /** The longest holders, longest first, and the culprit. */
  readonly holders: readonly ConnectionSnapshot[];
  /** A stall of the event loop that took a tenth of the wait or more, or 0. */
  readonly stalledMs: number;
  /** What kept the caller waiting, if it waited for a connection. */
  readonly condition?: Condition;
  /** The age of what `condition` rests on, such as a failed connect. 0 if it was read off the pool just then. */
  readonly evidenceAgeMs?: number;
  /** What the holders suggest, if it is they who kept the caller waiting. */
  readonly likelyCause?: LikelyCause;
  /** The id of the holder that shows `likelyCause` best, if one does. */
  readonly culprit?: number;
}

/** Callers have waited ten seconds, and no connection has come back. They are still waiting. */
export interface Stall {
  /** All that a timeout would say. */
  readonly message: string;
  /** The same, as data. */
  readonly details: TimeoutDetails;
  /** What the last connect failed with, if that is what keeps them waiting. */
  readonly cause?: unknown;
}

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
