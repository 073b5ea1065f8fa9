export interface AbortWatcher {
  aborted(reason: unknown): void;
}

/** One listener per signal: an `EventTarget` searches its list at each change, and warns past ten. */
const watchersOf = new WeakMap<AbortSignal, { watchers: Set<AbortWatcher>; listener: () => void }>();

export function watchAbort(signal: AbortSignal, watcher: AbortWatcher): void {
  const known = watchersOf.get(signal);
  if (known) return void known.watchers.add(watcher);
  const watchers = new Set([watcher]);
  const listener = (): void => watchers.forEach((each) => each.aborted(signal.reason));
  watchersOf.set(signal, { watchers, listener });
  signal.addEventListener('abort', listener);
}

export function unwatchAbort(signal: AbortSignal, watcher: AbortWatcher): void {
  const known = watchersOf.get(signal);
  if (!known?.watchers.delete(watcher) || known.watchers.size > 0) return;
  watchersOf.delete(signal);
  signal.removeEventListener('abort', known.listener);
}
