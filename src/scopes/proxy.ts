import type { Lender } from '../runtime/lender.js';
import { ProxyCall } from './proxy-call.js';

/** A connection's methods, each of which gives a promise. */
export type ConnectionProxy<C> = {
  readonly [
    Key in keyof C as C[Key] extends (...args: never[]) => unknown ? Key & string : never
  ]: C[Key] extends (...args: never[]) => PromiseLike<unknown>
    ? C[Key]
    : C[Key] extends (...args: infer Args) => infer Result
      ? (...args: Args) => Promise<Result>
      : never;
};

/** What `await`, JSON and test runners look for on any object. To answer would be to check out. */
const PROBES = new Set(['then', 'toJSON', 'asymmetricMatch', '$$typeof', 'nodeType']);

/** The `constructor` of a proxy. Drizzle takes an `Object` with no keys for its options, and not for a client. */
class LeaseholdProxy {}

export function createProxy(lender: Lender): object {
  const methods = new Map<string, unknown>();
  return new Proxy(
    {},
    {
      get(target, name): unknown {
        if (name === 'constructor') return LeaseholdProxy;
        if (typeof name === 'symbol' || name in target || PROBES.has(name)) return Reflect.get(target, name);
        if (!methods.has(name))
          methods.set(name, (...args: unknown[]) => new ProxyCall(lender, name, args).start());
        return methods.get(name);
      },
    },
  );
}
