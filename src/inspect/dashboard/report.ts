// What the page gets as JSON. Durations are in milliseconds, and a limit of Infinity arrives as null.
import type { HolderActivity, LikelyCause, PoolStat } from '../../runtime/reports.js';

/** A holder, or a waiter. */
export interface Borrower extends HolderActivity {
  readonly connection?: number | undefined;
  readonly state?: string | undefined;
  readonly owner: string | undefined;
  /** How long it has held, or waited. */
  readonly forMs: number;
  readonly stack: string | undefined;
}

export interface Lane {
  /** The latest connection in it. */
  readonly connection: number;
  readonly state: string;
  /** By state, the percentage of each bucket that was spent in it, oldest bucket first. */
  readonly shares: Record<string, number[]>;
}

export interface TimelineReport {
  readonly bucketMs: number;
  readonly buckets: number;
  readonly lanes: readonly Lane[];
}

export interface WaitReport {
  readonly count: number;
  readonly perSecond: number;
  readonly p50: number;
  readonly p95: number;
  readonly p99: number;
  readonly max: number;
}

/** A leak, a timeout or a close. */
export interface Incident {
  readonly reason: string;
  readonly connection?: number | undefined;
  /** How long the lease or the wait had lasted. */
  readonly forMs?: number | undefined;
  /** The one who leaked, or the longest holders at a timeout. */
  readonly holders: readonly Borrower[];
  readonly failure?: Failure | undefined;
  readonly likelyCause?: LikelyCause | undefined;
}

/** All that is shown of an error. */
export interface Failure {
  readonly kind: string;
  readonly stack: string | undefined;
}

/** Latest first. Each stands for `times` like incidents, of which it is the last. */
export type Recent = readonly (Incident & {
  readonly id: number;
  readonly agoMs: number;
  readonly times: number;
})[];

export interface PoolReport {
  readonly stat: PoolStat;
  /** A waiter would be waiting for other borrowers, and not for the server. */
  readonly isExhausted: boolean;
  /** Why, if somebody has waited long enough to tell. */
  readonly likelyCause: LikelyCause | undefined;
  /** How many slots are in each state of the connection machine. `gone` counts all that ever were. */
  readonly counts: Record<string, number>;
  /** The same for leases and transactions, whose final states count all that have been seen to end there. */
  readonly leases: Record<string, number>;
  readonly transactions: Record<string, number>;
  /** The pool machine's present states, and how often each of its states has been entered. */
  readonly active: readonly string[];
  readonly entries: Record<string, number>;
  readonly connectFailure: Failure | undefined;
  readonly recordsStacks: boolean;
  readonly timeline: TimelineReport;
  readonly waits: WaitReport;
  /** The longest holders, out of `held`. */
  readonly holders: readonly Borrower[];
  readonly held: number;
  /** The first waiters, out of `stat.waiting`. */
  readonly waiters: readonly Borrower[];
  readonly leaks: Recent;
  readonly timeouts: Recent;
  readonly closes: Recent;
}

export interface Report {
  readonly pools: readonly { readonly key: string; readonly name: string; readonly waiting: number }[];
  /** The key of the pool that `pool` is about. Neither is there while a registry is empty. */
  readonly selected: string | undefined;
  readonly pool: PoolReport | undefined;
}
