import { Stream, type Duplex } from 'node:stream';
import { listenerRole } from './listeners.js';
import type { Callable } from './method.js';
import { DESCRIBING_METHODS } from './reach.js';

/** They change nothing, and tell nothing of another borrower's work. */
const ONLY_COMPUTES = /^(escape\w*|format|getTypeParser|getMaxListeners)$/;

/** Whether a call on an ended view is still made. */
export function isStillMade(name: PropertyKey | undefined): boolean {
  return DESCRIBING_METHODS.has(name) || ONLY_COMPUTES.test(String(name));
}

/**
 * Answers a call on an ended view that could not reach the socket, without making it: the driver's object may be
 * another borrower's by now. Gives undefined for any other call.
 */
export function answerHarmlessly(
  { target, proxy }: { readonly target: object; readonly proxy: object },
  name: PropertyKey | undefined,
  [event, listener]: readonly unknown[],
  makeError: () => Error,
): { readonly result: unknown } | undefined {
  const role = listenerRole(name);
  if (role === 'list' || name === 'eventNames') return { result: [] };
  if (name === 'listenerCount') return { result: 0 };
  if (name === 'getTransactionStatus') return { result: null };
  if (role === undefined && name !== 'setMaxListeners' && name !== 'ref' && name !== 'unref')
    return undefined;
  // Whoever begins to consume a stream that was cut short would wait for ever.
  const isCutShort = target instanceof Stream && ((target as Duplex).readable || (target as Duplex).writable);
  if (role === 'add' && event === 'error' && isCutShort && typeof listener === 'function')
    process.nextTick(() => (listener as Callable).call(proxy, makeError()));
  return { result: proxy };
}
