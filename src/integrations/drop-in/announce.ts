import { EventEmitter } from 'node:events';

/** Shows the stack alone: an error's other fields may hold a client, or its options. */
export function warnOfFailure(what: string, error: unknown): void {
  process.emitWarning(`${what} of a pool failed. The pool goes on.`, {
    type: 'LeaseholdWarning',
    code: 'LEASEHOLD_LISTENER',
    detail: error instanceof Error ? error.stack : undefined,
  });
}

/** Has a listener's rejection become a warning. A driver's constructor gives no way to ask for that. */
export function warnOfRejections(pool: EventEmitter): void {
  Reflect.apply(EventEmitter, pool, [{ captureRejections: true }]);
  Object.defineProperty(pool, EventEmitter.captureRejectionSymbol, {
    value: (error: unknown, event: string | symbol) =>
      warnOfFailure(`A listener for "${String(event)}"`, error),
  });
}

/** Emits an event that needs no listener, and that none can disturb. */
export function announce(pool: EventEmitter, event: string, ...args: unknown[]): void {
  try {
    if (pool.listenerCount(event) > 0) pool.emit(event, ...args);
  } catch (error) {
    warnOfFailure(`A listener for "${event}"`, error);
  }
}

/**
 * Notes a client's listeners and patched methods, and gives a function that puts them back. A set-up that runs
 * again after a wipe adds them again, and each would then be called once more for every wipe.
 */
export function keepAsItIs(client: EventEmitter): () => void {
  const listeners = new Map(client.eventNames().map((event) => [event, client.rawListeners(event)]));
  const methods = Object.entries(Object.getOwnPropertyDescriptors(client)).filter(
    ([, { value }]) => typeof value === 'function',
  );
  return () => {
    Object.defineProperties(client, Object.fromEntries(methods));
    for (const event of new Set([...client.eventNames(), ...listeners.keys()])) {
      client.removeAllListeners(event);
      for (const listener of listeners.get(event) ?? []) client.on(event, listener as () => void);
    }
  };
}
