import { EventEmitter } from 'node:events';
import { Stream } from 'node:stream';
import { CallersContext } from '../../views/index.js';
import type { DriverQuery } from './driver.js';

// pg calls back from its socket's handler, whose async context is that of whoever opened the connection.

type Callable = (this: unknown, ...args: unknown[]) => unknown;

/** The ways by which news from the socket reaches a submittable's own callback and its earlier listeners. */
const CALLED_BY_DRIVER = [
  'emit',
  'handleRowDescription',
  'handleDataRow',
  'handlePortalSuspended',
  'handleCommandComplete',
  'handleEmptyQuery',
  'handleCopyData',
  'handleCopyInResponse',
  'handleReadyForQuery',
  'handleError',
];

/** The context of each submittable's latest `query` call. */
const contexts = new WeakMap<DriverQuery, CallersContext>();

const currentContext = (): CallersContext => new CallersContext('leasehold.pg');

function inCurrentContext(callback: Callable): Callable {
  const context = currentContext();
  return function (...args) {
    return context.runInAsyncScope(callback, this, ...args);
  };
}

function replace(target: object, name: string, wrap: (method: Callable) => Callable): void {
  const method: unknown = Reflect.get(target, name);
  if (typeof method !== 'function') return;
  Reflect.defineProperty(target, name, {
    value: wrap(method as Callable),
    writable: true,
    configurable: true,
  });
}

/** Gives a query's options with the callback among them, if there is one, bound to the current async context. */
export function withBoundCallback(config: object): object {
  const { callback } = config as { callback?: unknown };
  if (typeof callback !== 'function') return config;
  return Object.create(Reflect.getPrototypeOf(config), {
    ...Object.getOwnPropertyDescriptors(config),
    callback: { value: inCurrentContext(callback as Callable), writable: true, enumerable: true },
  }) as object;
}

/**
 * Has a cursor, stream or `pg.Query` run each callback and listener in the async context in which it is given.
 * Those that it has already run in the current one.
 */
export function bindSubmittable(query: DriverQuery): void {
  const isBound = contexts.has(query);
  contexts.set(query, currentContext());
  if (isBound) return;
  for (const name of CALLED_BY_DRIVER) {
    replace(
      query,
      name,
      (method) =>
        (...args) =>
          contexts.get(query)!.runInAsyncScope(method, query, ...args),
    );
  }
  for (const name of query instanceof Stream ? ['write', 'end'] : ['read', 'close']) {
    replace(query, name, (method) => (...args) => {
      const bound = args.map((each) =>
        typeof each === 'function' ? inCurrentContext(each as Callable) : each,
      );
      return method.apply(query, bound);
    });
  }
  if (query instanceof EventEmitter) bindListeners(query);
}

function bindListeners(emitter: EventEmitter): void {
  const ways = { on: 'once', addListener: undefined, prependListener: 'prependOnceListener' };
  for (const [lasting, single] of Object.entries(ways)) {
    const add = Reflect.get(emitter, lasting) as Callable;
    const adder =
      (isOnce: boolean): Callable =>
      (event, listener) => {
        if (typeof listener !== 'function') return add.call(emitter, event, listener);
        const bound = inCurrentContext(listener as Callable);
        const relay = (...args: unknown[]): unknown => {
          if (isOnce) emitter.removeListener(event as string, relay);
          return bound.apply(emitter, args);
        };
        // By this member an emitter knows a wrapper for its listener, when it lists or removes that.
        return add.call(emitter, event, Object.assign(relay, { listener }));
      };
    replace(emitter, lasting, () => adder(false));
    if (single) replace(emitter, single, () => adder(true));
  }
}
