import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../runtime/copies.js';
import type { Bounds, LeaseOwner, Lender } from '../runtime/lender.js';
import type { Transaction } from './transaction.js';

/** An owner, as the code that runs as it knows it. */
export interface ScopeOwner extends LeaseOwner {
  readonly alive: boolean;
  /** Why it is over, once it is. */
  readonly ending: string | undefined;
}

/** A block, as the code that runs in it knows it. */
export interface Enclosing {
  readonly lender: Lender;
  /** Whose code started it, alive or not. */
  readonly owner: ScopeOwner | undefined;
  /** The innermost one that it is in. */
  readonly transaction: Transaction | undefined;
  readonly isRunning: boolean;
  /** A call of its has to wait for a borrower's transaction. */
  stepAside(): void;
}

/** What a transaction has left to do once its connection has gone back: its hooks, or another attempt. */
export interface Sequel {
  readonly lender: Lender;
  readonly isRunning: boolean;
  /** A pool that is closing no longer waits for it. */
  end(): void;
}

/** What the running code is part of. */
export interface Scope {
  readonly owner: ScopeOwner | undefined;
  /** The innermost block of each pool. */
  readonly blocks: readonly Enclosing[];
  readonly sequels?: readonly Sequel[] | undefined;
}

const storage = processWide('scope', () => new AsyncLocalStorage<Scope>());

/** Reading does not turn `AsyncLocalStorage` on, which on Node 20 slows every promise in the process. */
export function currentScope(): Scope | undefined {
  return storage.getStore();
}

export function runInScope<Args extends unknown[], T>(
  scope: Scope,
  work: (...args: Args) => T,
  ...args: Args
): T {
  return storage.run(scope, work, ...args);
}

/** The owner that a new checkout belongs to. */
export function currentOwner(scope = storage.getStore()): ScopeOwner | undefined {
  const owner = scope?.owner;
  return owner?.ending === undefined ? owner : undefined;
}

/** The innermost block of this pool, running or not, and whoever started it. */
export function enclosingBlock(lender: Lender, scope: Scope | undefined): Enclosing | undefined {
  return scope?.blocks.find((block) => block.lender === lender);
}

/** Whether an inner scope must still know of it. To keep the rest would be to keep every round of a loop. */
export function stillMatters(block: Enclosing): boolean {
  return block.isRunning || block.transaction?.heir !== undefined;
}

/** Those that an inner scope must still know of. */
export function runningSequels(scope: Scope | undefined): Sequel[] | undefined {
  return scope?.sequels?.filter(({ isRunning }) => isRunning);
}

/** The bounds of a checkout in `scope`. A pool that is closing still lends to the sequel of its own transaction. */
export function boundsIn(lender: Lender, scope: Scope | undefined, bounds?: Bounds): Bounds | undefined {
  const isUnderWay = scope?.sequels?.some((each) => each.isRunning && each.lender === lender);
  return isUnderWay ? { ...bounds, isUnderWay } : bounds;
}
