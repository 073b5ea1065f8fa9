import { UsageError } from '../errors.js';
import type { Core } from '../pool/core.js';
import { runBlock } from './block.js';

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

export function createProxy(core: Core): object {
  const methods = new Map<string, unknown>();
  return new Proxy(
    {},
    {
      get(target, name): unknown {
        if (typeof name === 'symbol' || name in target || PROBES.has(name)) return Reflect.get(target, name);
        if (!methods.has(name)) {
          methods.set(name, (...args: unknown[]) =>
            runBlock(core, (connection) => call(connection, name, args)),
          );
        }
        return methods.get(name);
      },
    },
  );
}
