import { AsyncLocalStorage } from 'node:async_hooks';
import type { FullKey } from './key.js';

// One storage for all registries, because on Node 20 each one in use slows every promise, for good.
const storage = new AsyncLocalStorage<ReadonlyMap<object, Partial<FullKey>>>();

/** What the enclosing calls of `connectedTo` have set for this registry. */
export function switchedKey(registry: object): Partial<FullKey> | undefined {
  return storage.getStore()?.get(registry);
}

export function runSwitched<T>(registry: object, key: Partial<FullKey>, work: () => T): T {
  return storage.run(new Map(storage.getStore()).set(registry, { ...switchedKey(registry), ...key }), work);
}
