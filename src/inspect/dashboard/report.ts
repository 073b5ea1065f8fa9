// What the page gets as JSON. Durations are in milliseconds, and a limit of Infinity arrives as null.
import type { Condition } from '../../pool/for-integrations.js';
import type { HolderActivity, LikelyCause, PoolStat } from '../../runtime/reports.js';

/** A holder, or a waiter. */
export interface Borrower extends HolderActivity {
  /** In a list, what tells it from those who have had its place or its connection before. */
  readonly key?: string | undefined;
  readonly connection?: number | undefined;
  readonly state?: string | undefined;
  readonly owner: string | undefined;
  /** How long it has held, or waited. */
  readonly forMs: number;
  readonly stack: string | undefined;
}

/** By state, the percentage of each bucket that was spent in it, oldest bucket first. */
export type Shares = Record<string, number[]>;

export interface Lane {
  /** The latest connection in it. */
  readonly connection: number;
  readonly state: string;
  readonly shares: Shares;
  /** Those that had the lane before it, if any did lately. */
  readonly earlier?: {
    readonly shares: Shares;
    /** Each connection of the lane, the latest too, with the bucket at which it took the lane over. */
    readonly starts: readonly (readonly [connection: number, bucket: number])[];
  };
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

/** A leak, a timeout, a stall, a refused checkout, a failed statement or a close. */
export interface Incident {
  readonly reason: string;
  readonly connection?: number | undefined;
  /** How long the lease or the wait had lasted. */
  readonly forMs?: number | undefined;
  /** The one who leaked, or at a timeout the culprit and the longest holders. */
  readonly holders: readonly Borrower[];
  readonly failure?: Failure | undefined;
  readonly likelyCause?: LikelyCause | undefined;
  /** The culprit's connection. */
  readonly culprit?: number | undefined;
}

/** All that is shown of an error. */
export interface Failure {
  readonly kind: string;
  readonly stack: string | undefined;
}

/** Latest first. Each stands for `times` like incidents, of which it is the first. */
export type Recent = readonly (Incident & {
  readonly id: number;
  /** Since the last of them. */
  readonly agoMs: number;
  readonly firstAgoMs: number;
  readonly times: number;
})[];

export type HistoryReport = Readonly<
  Record<'leaks' | 'timeouts' | 'stalls' | 'refusals' | 'failures' | 'closes', Recent>
>;

/** What is wrong with a pool, if anything is. */
export interface Verdict {
  readonly condition: Condition;
  readonly advice: string;
  /** How long it has been so. */
  readonly forMs: number | undefined;
  /** The age of what the verdict rests on. 0 for what is read off the pool now. */
  readonly evidenceAgeMs: number | undefined;
  readonly likelyCause: LikelyCause | undefined;
  readonly culprit: Borrower | undefined;
  readonly failure: Failure | undefined;
}

/** One row of the overview. */
export interface PoolSummary {
  readonly verdict: Verdict;
  /** The lower, the worse. */
  readonly rank: number;
  readonly stat: PoolStat;
  /** Checkouts that were granted. */
  readonly perSecond: number;
  /** In the last minute: checkouts that got no connection, and statements that failed. */
  readonly failedWaits: number;
  readonly failedStatements: number;
}

export interface PoolReport extends PoolSummary, HistoryReport {
  /** Another number means another pool under the same key, whose connections count from 1 again. */
  readonly recording: number;
  readonly recordedMs: number;
  /** Borrowers have the connections. The page goes by `verdict`; these two and `connectFailure` are for scripts. */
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
  /** The culprit and the longest holders, out of `held`. */
  readonly holders: readonly Borrower[];
  readonly held: number;
  /** The first waiters, out of `stat.waiting`. */
  readonly waiters: readonly Borrower[];
}

export interface ListedPool extends PoolSummary {
  readonly key: string;
  readonly name: string;
  readonly waiting: number;
}

export interface Report {
  readonly pools: readonly ListedPool[];
  /** The key of the pool that `pool` is about. Neither is there if there is no such pool. */
  readonly selected: string | undefined;
  readonly pool: PoolReport | undefined;
}
