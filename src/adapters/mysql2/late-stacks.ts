import type { Connection } from 'mysql2/promise';

type Method = (...args: unknown[]) => unknown;

/** The promise API's objects, each around one of the callback API's. */
type Wrapper = Record<'connection' | 'statement', Record<string, Method>>;

const inherited = (wrapper: Wrapper, name: string): Method =>
  (Object.getPrototypeOf(wrapper) as Record<string, Method>)[name]!;

export function rethrowForCaller(error: unknown): never {
  if (error instanceof Error) Error.captureStackTrace(error, rethrowForCaller);
  throw error;
}

function answerOf(send: (done: Method) => unknown): Promise<unknown> {
  return new Promise((resolve, reject) => {
    send((error, rows, fields) => (error ? reject(error) : resolve([rows, fields])));
  }).catch(rethrowForCaller);
}

function sender(name: string): Method {
  return function (this: Wrapper, sql, values) {
    // mysql2 has its own words for this mistake.
    if (typeof values === 'function') return inherited(this, name).call(this, sql, values);
    const { connection } = this;
    return answerOf((done) =>
      values === undefined ? connection[name]!(sql, done) : connection[name]!(sql, values, done),
    );
  };
}

function caller(name: string): Method {
  return function (this: Wrapper) {
    return answerOf((done) => this.connection[name]!(done));
  };
}

function executeStatement(this: Wrapper, values: unknown): Promise<unknown> {
  const { statement } = this;
  return answerOf((done) => (values ? statement.execute!(values, done) : statement.execute!(done)));
}

async function prepare(this: Wrapper, options: unknown): Promise<unknown> {
  const statement = (await inherited(this, 'prepare').call(this, options)) as object;
  replace(statement, { execute: executeStatement });
  return statement;
}

function replace(wrapper: object, methods: object): void {
  for (const [name, value] of Object.entries(methods) as [string, unknown][]) {
    Object.defineProperty(wrapper, name, { value, writable: true, configurable: true });
  }
}

const METHODS = {
  query: sender('query'),
  execute: sender('execute'),
  prepare,
  beginTransaction: caller('beginTransaction'),
  commit: caller('commit'),
  rollback: caller('rollback'),
};

/**
 * mysql2 takes a stack at every call in case it fails, which is a fifth of what a short query costs the process.
 * This takes it when a call has failed, as pg does, and it then names the functions that await the call.
 * The error also stays the same object, where older versions of mysql2 would copy it into a plain one.
 */
export function takeStacksOnFailure(connection: Connection): void {
  replace(connection, METHODS);
}
