import { EventEmitter } from 'node:events';
import type pg from 'pg';

/** Shows the stack alone: an error's other fields may hold a client, or its options. */
function warn(what: string, error: unknown): void {
  process.emitWarning(`${what} of a pg pool failed. The pool goes on.`, {
    type: 'LeaseholdWarning',
    code: 'LEASEHOLD_LISTENER',
    detail: error instanceof Error ? error.stack : undefined,
  });
}

/** Has a listener's rejection become a warning. pg.Pool's constructor gives no way to ask for that. */
export function warnOfRejections(pool: pg.Pool): void {
  Reflect.apply(EventEmitter, pool, [{ captureRejections: true }]);
  Object.defineProperty(pool, EventEmitter.captureRejectionSymbol, {
    value: (error: unknown, event: string | symbol) => warn(`A listener for "${String(event)}"`, error),
  });
}

/** Emits an event that needs no listener, and that none can disturb. */
export function announce(pool: pg.Pool, event: string, ...args: unknown[]): void {
  try {
    if (pool.listenerCount(event) > 0) pool.emit(event, ...args);
  } catch (error) {
    warn(`A listener for "${event}"`, error);
  }
}

/**
 * Notes a client's listeners and patched methods, and gives a function that puts them back. A set-up that runs
 * again after a wipe adds them again, and each would then be called once more for every wipe.
 */
export function keepAsItIs(client: pg.Client): () => void {
  const emitter: EventEmitter = client;
  const listeners = new Map(emitter.eventNames().map((event) => [event, emitter.rawListeners(event)]));
  const methods = Object.entries(Object.getOwnPropertyDescriptors(client)).filter(
    ([, { value }]) => typeof value === 'function',
  );
  return () => {
    Object.defineProperties(client, Object.fromEntries(methods));
    for (const event of new Set([...emitter.eventNames(), ...listeners.keys()])) {
      emitter.removeAllListeners(event);
      for (const listener of listeners.get(event) ?? []) emitter.on(event, listener as () => void);
    }
  };
}

export function log(pool: pg.Pool, ...messages: unknown[]): void {
  try {
    if (pool.options.log) pool.options.log(...messages);
  } catch (error) {
    warn('The log function', error);
  }
}
