import { AsyncResource } from 'node:async_hooks';
import { types } from 'node:util';
import { CallersContext } from '../views/index.js';

type Method = (...args: unknown[]) => unknown;

const CONTINUING = new Set<PropertyKey>(['then', 'catch', 'finally']);

/** A thenable other than a plain promise, as a query builder is, may start its work only when it is awaited. */
function isLazy(value: unknown): value is PromiseLike<unknown> & object {
  if (typeof value !== 'object' || value === null || value.constructor === Promise) return false;
  // A test runner's sandbox has a Promise of its own.
  if (types.isPromise(value) && value.constructor.name === 'Promise') return false;
  return typeof (value as { then?: unknown }).then === 'function';
}

/** Calls `work`, and starts what it returns here and now, for a caller who is about to await it anyway. */
export function callAndStart<Arg, T>(work: (arg: Arg) => T | PromiseLike<T>, arg: Arg): T | PromiseLike<T> {
  const result = work(arg);
  if (!isLazy(result)) return result;
  return new Promise<T>((resolve, reject) => void result.then(resolve, reject));
}

/** Ties a lazy thenable to the present async context, for a caller who may yet add to it, or never await it. */
export function keptInScope<T>(value: T): T {
  if (!isLazy(value)) return value;
  const context = new CallersContext('LeaseholdThenable');
  // A proxy may not misreport the members of a frozen object.
  return new Proxy<object>(Object.isFrozen(value) ? (Object.create(value) as object) : value, {
    get(_, key): unknown {
      const member: unknown = Reflect.get(value, key);
      if (typeof member !== 'function' || key === 'constructor') return member;
      return (...given: unknown[]) => {
        // What follows the work belongs to the caller.
        const args = CONTINUING.has(key)
          ? given.map((each) => (typeof each === 'function' ? AsyncResource.bind(each as Method) : each))
          : given;
        return context.runInAsyncScope(() => keptInScope(Reflect.apply(member, value, args) as unknown));
      };
    },
  }) as T;
}
