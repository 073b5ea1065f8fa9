import type pg from 'pg';
import { nextTick } from '../../runtime/real-timers.js';

type Callback = (...args: unknown[]) => unknown;

const toUsualArguments = (error: unknown, value?: unknown): unknown[] => (error ? [error] : [error, value]);

/** Gives the outcome to the callback if there is one, and else as a promise. */
export function answer<T>(
  pool: pg.Pool,
  outcome: Promise<T>,
  callback: unknown,
  toArguments: (error: unknown, value?: T) => unknown[] = toUsualArguments,
): PromiseLike<T> | undefined {
  if (typeof callback !== 'function') {
    const Own = pool.options.Promise;
    return Own ? new Own<T>((resolve, reject) => void outcome.then(resolve, reject)) : outcome;
  }
  // `then` keeps the caller's async context, and the tick keeps a throw from becoming a rejection.
  outcome.then(
    (value) => nextTick(callback as Callback, ...toArguments(undefined, value)),
    (error: unknown) => nextTick(callback as Callback, ...toArguments(error)),
  );
  return undefined;
}

export function toConnectArguments(error: unknown, client?: pg.PoolClient): unknown[] {
  return [error, client, client ? Reflect.get(client, 'release') : () => {}];
}
