import { AsyncLocalStorage } from 'node:async_hooks';
import type { Block } from '../blocks/block.js';
import type { Owner } from './owner.js';

/** What the running code is part of. */
export interface Scope {
  readonly owner: Owner | undefined;
  /** The innermost block of each pool. */
  readonly blocks: readonly Block[];
}

const storage = new AsyncLocalStorage<Scope>();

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
export function currentOwner(): Owner | undefined {
  const owner = storage.getStore()?.owner;
  return owner?.ending === undefined ? owner : undefined;
}
