import { AsyncResource } from 'node:async_hooks';
import { UsageError } from '../runtime/errors.js';
import type { Lender } from '../runtime/lender.js';
import type { Block } from './block.js';
import { runBlock, runFunction } from './run-block.js';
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

function leftOpenError(name: string): Error {
  return new UsageError(
    `proxy().${name}() left a transaction open. It is rolled back, because each call through a proxy may get ` +
      'another connection. Use pool.transaction(), or make all the calls inside one pool.withConnection().',
  );
}

/** Whether its connection goes back to the pool as soon as it returns. */
function isAlone({ parent, branches, lease }: Block): boolean {
  return parent === undefined && branches === 0 && lease.isHeld && !lease.isSticky;
}

/** The caller of a lone BEGIN must hear that it is rolled back, or its next statements would each commit. */
function callChecked(lender: Lender, name: string, args: unknown[]): Promise<unknown> {
  let isLeftOpen: (() => boolean) | undefined;
  const callback = args.at(-1);
  if (typeof callback === 'function') {
    args[args.length - 1] = new Proxy(callback, {
      apply(fn, self, given: unknown[]): unknown {
        const isSuccess = given.length === 2 && (given[0] === null || given[0] === undefined);
        return Reflect.apply(fn, self, isSuccess && isLeftOpen?.() ? [leftOpenError(name)] : given);
      },
    });
  }
  const work = (connection: never): unknown => call(connection, name, args);
  return runBlock(lender, work, undefined, async (block, scope) => {
    const result = await runFunction(block, scope, work);
    if (!isAlone(block)) return result;
    const { lease } = block;
    const { connection } = lease.record.slot!;
    isLeftOpen = () =>
      lease.pin?.gate.borrowed.isLeftOpenBy(lease) ?? lender.config.adapter.transactions!.isOpen!(connection);
    if (isLeftOpen()) throw leftOpenError(name);
    return result;
  });
}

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
        if (!methods.has(name)) {
          methods.set(name, (...given: unknown[]) => {
            const args = given.map((each) => outlivingBlock(lender, each));
            if (lender.config.adapter.transactions?.isOpen) return callChecked(lender, name, args);
            return runBlock(lender, (connection) => call(connection, name, args));
          });
        }
        return methods.get(name);
      },
    },
  );
}
