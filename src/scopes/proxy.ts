import { AsyncResource } from 'node:async_hooks';
import { UsageError } from '../runtime/errors.js';
import type { Lender } from '../runtime/lender.js';
import { runBlock } from './run-block.js';
import { currentScope, enclosingBlock } from './scope.js';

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

function call(connection: Record<string, unknown>, name: string, args: unknown[]): unknown {
  const method = connection[name];
  if (typeof method === 'function') return Reflect.apply(method, connection, args);
  throw new UsageError(
    `The connection has no method ${JSON.stringify(name)}. A proxy passes on only method calls: ` +
      'use withConnection() for anything else.',
  );
}

/** A callback that comes after the call's own block belongs where it was given. */
function outlivingBlock(lender: Lender, value: unknown): unknown {
  if (typeof value !== 'function') return value;
  const given = new AsyncResource('LeaseholdCallback');
  return new Proxy(value as (...args: unknown[]) => unknown, {
    apply: (fn, self, args: unknown[]) =>
      enclosingBlock(lender, currentScope())?.isRunning
        ? Reflect.apply(fn, self, args)
        : given.runInAsyncScope(fn, self, ...args),
  });
}

export function createProxy(lender: Lender): object {
  const methods = new Map<string, unknown>();
  return new Proxy(
    {},
    {
      get(target, name): unknown {
        if (typeof name === 'symbol' || name in target || PROBES.has(name)) return Reflect.get(target, name);
        if (!methods.has(name)) {
          methods.set(name, (...given: unknown[]) => {
            const args = given.map((each) => outlivingBlock(lender, each));
            return runBlock(lender, (connection) => call(connection, name, args));
          });
        }
        return methods.get(name);
      },
    },
  );
}
