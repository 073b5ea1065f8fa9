import type { Shard } from './program.js';

/** The oracle's short names. transactions.test.ts says what each stands for. */
export const CHECKS = [
  'leavesNothing',
  'keepsWrites',
  'unknownIsWhole',
  'refusedIsUnsent',
  'lateIsRefused',
  'rightDatabase',
  'ownSettings',
  'inOrder',
  'pinLeavesNothing',
  'hooksRunOnce',
  'knowsTransaction',
  'runsAgain',
  'ownOutcome',
  'sharesConnection',
  'refusedForCause',
  'explained',
  'nothingHangs',
  'allComesBack',
  'nothingEscapes',
] as const;
export type Check = (typeof CHECKS)[number];

/** A transaction or a savepoint, as its caller sees it. */
export interface Transaction {
  readonly name: string;
  connection?: unknown;
  /** A drop-in's borrowers join it. */
  readonly joins?: boolean;
  /** Its function has failed, so it can only roll back. */
  hasThrown?: boolean;
  /** Its function is over. */
  isEnding?: boolean;
  outcome?: 'resolved' | 'rejected' | 'unknown' | 'partly committed';
}

/** The values of the two settings, or `''`. */
export type Values = { readonly a: string; readonly b: string };
export const NO_VALUES: Values = { a: '', b: '' };

/** The transactions that a call is made in, outermost first. */
export interface Membership {
  readonly surely: readonly Transaction[];
  /** Where the promise leaves the pool a choice, as for a nested block's `db` that is used by another owner. */
  readonly perhaps: readonly Transaction[];
}

export interface Write extends Membership {
  readonly name: string;
  readonly row: number;
  readonly shard: Shard;
  /** Those of the code that made it. */
  readonly settings: Values;
  /** Writes with the same route were made by one function through one `db`. */
  readonly route: readonly unknown[] | undefined;
  /** `refused` by the pool, or `failed` in the database. */
  outcome?: 'resolved' | 'refused' | 'failed';
}

/** A pair of `afterCommit` and `afterRollback` hooks, and how often each has run. */
export interface Hooks extends Membership {
  readonly name: string;
  commits: number;
  rollbacks: number;
}

/** All that a program saw, and the verdict on it. */
export class Record {
  readonly writes: Write[] = [];
  readonly hooks: Hooks[] = [];
  readonly unsettled = new Set<string>();
  readonly story: string[] = [];
  /** Each check that was made, as often as it was. */
  readonly checked: Check[] = [];
  violation: { check: Check; detail: string } | undefined;

  /** An owner was aborted, or a fault was inflicted. */
  isDisturbed = false;
  hasBadStatement = false;
  /** Those that a library has begun. Their ends may fail the transaction around them. */
  readonly libraries: Transaction[] = [];
  /** Each says whether some call may be waiting for code that is waiting for it. */
  readonly deadlocks: (() => boolean)[] = [];

  /** The first check to fail is the verdict. */
  check(check: Check, holds: boolean, detail: string) {
    this.checked.push(check);
    if (!holds) this.violation ??= { check, detail };
  }
}
