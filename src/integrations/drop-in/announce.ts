import { EventEmitter } from 'node:events';
import type { Pool } from '../../pool/pool.js';

/** Shows the stack alone: an error's other fields may hold a client, or its options. */
export function warnOfFailure(what: string, error: unknown, advice = 'The pool goes on.'): void {
  process.emitWarning(`${what} of a pool failed. ${advice}`, {
    type: 'LeaseholdWarning',
    code: 'LEASEHOLD_LISTENER',
    detail: error instanceof Error ? error.stack : undefined,
  });
}

type Advice = Readonly<Partial<Record<string | symbol, string>>>;

/** By pool, what a warning should say of each event whose listener has failed. */
const advices = new WeakMap<EventEmitter, Advice>();

function warnOfListener(pool: EventEmitter, event: string | symbol, error: unknown): void {
  warnOfFailure(`A listener for "${String(event)}"`, error, advices.get(pool)?.[event]);
}

/** Has a listener's rejection become a warning. A driver's constructor gives no way to ask for that. */
export function warnOfRejections(pool: EventEmitter, advice: Advice = {}): void {
  advices.set(pool, advice);
  // Node takes an emitter that has its table of listeners already for a stream, and never emits `removeListener` on it.
  const table = {
    _events: Reflect.get(pool, '_events') as unknown,
    _eventsCount: Reflect.get(pool, '_eventsCount') as unknown,
  };
  Reflect.deleteProperty(pool, '_events');
  Reflect.apply(EventEmitter, pool, [{ captureRejections: true }]);
  Object.assign(pool, table);
  Object.defineProperty(pool, EventEmitter.captureRejectionSymbol, {
    value: (error: unknown, event: string | symbol) => warnOfListener(pool, event, error),
  });
}

/** Emits an event that needs no listener, and that none can disturb. */
export function announce(pool: EventEmitter, event: string, ...args: unknown[]): void {
  try {
    if (pool.listenerCount(event) > 0) pool.emit(event, ...args);
  } catch (error) {
    warnOfListener(pool, event, error);
  }
}

/** Has a drop-in emit `stall`. It listens underneath only while it is listened to, since that silences the warning. */
export function forwardStalls<C>(dropIn: EventEmitter, pool: Pool<C>): void {
  const forward = (stall: unknown): void => announce(dropIn, 'stall', stall);
  const hasNoOther = (event: unknown): boolean => event === 'stall' && dropIn.listenerCount('stall') === 0;
  dropIn.on('newListener', (event) => hasNoOther(event) && pool.on('stall', forward));
  dropIn.on('removeListener', (event) => hasNoOther(event) && pool.off('stall', forward));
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
