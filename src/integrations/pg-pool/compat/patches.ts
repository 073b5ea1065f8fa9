import pg from 'pg';
import { UsageError } from '../../../runtime/errors.js';

type Method = (this: unknown, ...args: unknown[]) => unknown;
type Callback = (error: unknown, ...values: unknown[]) => void;

/** pg.Pool's own methods, or what a tracer or a test tool has put in their place. */
export const inherited = pg.Pool.prototype as unknown as Record<
  'connect' | 'query' | 'end' | 'newClient' | '_isFull',
  Method
>;

/** A patch may be older than this module, so only its text tells it from pg.Pool's own method. */
function textTest(name: 'connect' | 'query', test: (text: string) => boolean): () => boolean {
  let tested: Method | undefined;
  let result = false;
  return () => {
    const method = inherited[name];
    if (method !== tested) result = test(Function.prototype.toString.call((tested = method)));
    return result;
  };
}

/** pg.Pool's `connect` leads to ours through `newClient`. Without that it would lend clients of its own. */
export const isConnectPatched = textTest(
  'connect',
  (text) => !text.includes('.newClient(') && 'newClient' in inherited && '_isFull' in inherited,
);

export const isQueryPatched = textTest('query', (text) => !text.includes('dispatching query'));

/**
 * pg-transactional-tests has one client's transaction serve every borrower, which is just what this pool prevents.
 * While it is on, pg.Pool does the lending. Its mark is a `connect` that shrinks the pool to that one client.
 */
export const isInTestTransaction = textTest('connect', (text) => /\.options\.max\s*=\s*1\b/.test(text));

/** pg.Pool's own lending knows nothing of a transaction or of settings, and would go on without them. */
export function refusalOf(method: 'transaction' | 'withSettings'): Promise<never> | undefined {
  if (!isInTestTransaction()) return undefined;
  return Promise.reject(
    new UsageError(
      `pool.${method}() cannot work while pg-transactional-tests does the lending. ` +
        'Roll these tests back with pool.leasehold.pin() instead.',
    ),
  );
}

const ignore = (): void => {};

/** The `this` for a patched `query`. When that comes to pg.Pool's own, the client it borrows hands on to `query`. */
export function leadingTo(
  pool: pg.Pool,
  query: (config: unknown, values: unknown) => Promise<unknown>,
): pg.Pool {
  const client = {
    once: ignore,
    removeListener: ignore,
    release: ignore,
    query: (config: unknown, values: unknown, done: Callback) =>
      void query(config, values).then((result) => done(undefined, result), done),
  };
  const connect = (done?: Callback): unknown => (done ? done(undefined, client, ignore) : pool.connect());
  return new Proxy(pool, {
    get: (_, key): unknown => (key === 'connect' ? connect : Reflect.get(pool, key)),
  });
}
