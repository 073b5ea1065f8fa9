import { EventEmitter } from 'node:events';
import { Stream, type Duplex } from 'node:stream';
import type { Listeners } from './listeners.js';
import type { Callable } from './method.js';

/** Node's stream plumbing makes these calls from event handlers, where a throw would end the process. */
const TIDYING = new Set<PropertyKey | undefined>(['destroy', 'unpipe', 'pause', 'resume']);
const FLOWING = new Set<PropertyKey | undefined>(['write', 'end', 'read', 'emit']);

export function ignore(): void {}

/** Whether a call on a stream of an ended lease is dropped quietly. `wasTold` is what `cutOff` gave. */
export function isPlumbing(target: object, method: PropertyKey | undefined, wasTold: boolean): boolean {
  return target instanceof Stream && (TIDYING.has(method) || (wasTold && FLOWING.has(method)));
}

/**
 * Takes a lease's listeners off an object that its view handed out. A stream's consumers would then wait for
 * ever, so they are told that it is over. Gives true if they are told of an error.
 */
export function cutOff(
  target: object,
  view: object,
  listeners: Listeners | undefined,
  makeError: () => Error,
): boolean {
  const onError = (listeners?.of('error', 'relayed') ?? []) as Callable[];
  const onClose = (listeners?.of('close', 'relayed') ?? []) as Callable[];
  listeners?.clear();
  // Cleaning the connection may well make the object fail, and now nobody is listening.
  if (target instanceof EventEmitter && target.listenerCount('error') === 0) target.on('error', ignore);
  if (!(target instanceof Stream)) return false;

  const { readable, writable, errored } = target as Duplex;
  const isCutShort = readable || writable || Boolean(errored);
  if (isCutShort)
    for (const listener of onError) process.nextTick(() => listener.call(view, errored ?? makeError()));
  for (const listener of onClose) process.nextTick(() => listener.call(view));
  return isCutShort && onError.length > 0;
}
