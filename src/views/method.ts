import { types } from 'node:util';
import type { Refusal } from './rules.js';

export type Callable = (this: unknown, ...args: unknown[]) => unknown;

/** What is known of one of the driver's functions. It is shared by all leases, and worked out once. */
export interface Method {
  /** It has members of its own or is a class, so a plain wrapper cannot stand in for it. */
  readonly hasMembers: boolean;
  returnsPromise: boolean;
  /** A function given last is work for it to run, as in `transaction(fn)`, and not a callback. */
  returnsPromiseGivenFunction: boolean;
}

const ORDINARY_KEYS = new Set<PropertyKey>(['length', 'name', 'prototype', 'arguments', 'caller']);
const methods = new WeakMap<Callable, Method>();

export function describeMethod(fn: Callable): Method {
  let method = methods.get(fn);
  if (method === undefined) {
    const isAsync = types.isAsyncFunction(fn) && !types.isGeneratorFunction(fn);
    method = {
      hasMembers:
        types.isProxy(fn) || Reflect.ownKeys(fn).some((key) => !ORDINARY_KEYS.has(key)) || isClass(fn),
      returnsPromise: isAsync,
      returnsPromiseGivenFunction: isAsync,
    };
    methods.set(fn, method);
  }
  return method;
}

function isClass(fn: Callable): boolean {
  return Reflect.getOwnPropertyDescriptor(fn, 'prototype')?.writable === false;
}

export function usualRefusal(method: Method, args: readonly unknown[]): Refusal {
  if (typeof args.at(-1) === 'function' && !method.returnsPromiseGivenFunction) return 'callback';
  return method.returnsPromise ? 'reject' : 'throw';
}

/** Fails a call in the given manner, and gives what the call should return. */
export function refuse(manner: Refusal, args: readonly unknown[], error: unknown): unknown {
  if (manner === 'ignore') return undefined;
  if (manner === 'reject') return Promise.reject(error);
  const callback = manner === 'callback' ? args.at(-1) : manner;
  if (typeof callback !== 'function') throw error;
  process.nextTick(callback, error);
  return undefined;
}
