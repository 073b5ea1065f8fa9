import type { Connection } from 'mysql2/promise';

type Sender = 'query' | 'execute';
type Send = (...args: unknown[]) => unknown;

interface Wrapper {
  readonly connection: Record<Sender, Send>;
}

function rethrowForCaller(error: unknown): never {
  if (error instanceof Error) Error.captureStackTrace(error, rethrowForCaller);
  throw error;
}

function sender(name: Sender): Send {
  return function (this: Wrapper, sql, values) {
    // mysql2 has its own words for this mistake.
    if (typeof values === 'function')
      return (Object.getPrototypeOf(this) as Record<Sender, Send>)[name].call(this, sql, values);
    return new Promise((resolve, reject) => {
      const done = (error: unknown, rows: unknown, fields: unknown): void =>
        error ? reject(error) : resolve([rows, fields]);
      if (values === undefined) this.connection[name](sql, done);
      else this.connection[name](sql, values, done);
    }).catch(rethrowForCaller);
  };
}

const SENDERS = { query: sender('query'), execute: sender('execute') };

/**
 * mysql2 takes a stack at every call in case it fails, which is a fifth of what a short query costs the process.
 * This takes it when a call has failed, as pg does, and it then names the functions that await the call.
 */
export function takeStacksOnFailure(connection: Connection): void {
  for (const [name, value] of Object.entries(SENDERS)) {
    Object.defineProperty(connection, name, { value, writable: true, configurable: true });
  }
}
