import { AsyncLocalStorage } from 'node:async_hooks';
import type { FullKey } from './key.js';

type Switched = Partial<FullKey> & { readonly preventWrites?: boolean };

// One storage for all registries, because on Node 20 each one in use slows every promise, for good.
const storage = new AsyncLocalStorage<ReadonlyMap<object, Switched>>();

/** What the enclosing calls of `connectedTo` have set for this registry. */
export function switchedKey(registry: object): Switched | undefined {
  return storage.getStore()?.get(registry);
}

export function runSwitched<T>(registry: object, key: Switched, work: () => T): T {
  return storage.run(new Map(storage.getStore()).set(registry, { ...switchedKey(registry), ...key }), work);
}
