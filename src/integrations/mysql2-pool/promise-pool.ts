import { rethrowForCaller } from '../../adapters/mysql2/for-drop-in.js';
import { markEntries } from '../../pool/for-integrations.js';
import type { DropInTransactionOptions } from '../drop-in/index.js';
import { ownMethods, type BasePool } from './base-pool.js';
import { driver, promiseDriver, type Callback, type Core, type Namespace, type Promised } from './driver.js';
import { execution, queryWithCallback } from './statements.js';

/** The connection's own promise API, where mysql2 would put a new wrapper around the callback one. */
export function promiseOfConnection(source: Namespace, Own: PromiseConstructor): Promise<Promised> {
  const promise = new Own<Promised>((resolve, reject) =>
    source.getConnection((error, core) =>
      error ? reject(error) : resolve((core as Core & { promise(Own: unknown): Promised }).promise(Own)),
    ),
  );
  return promise.catch(rethrowForCaller);
}

/** mysql2 takes a stack at every call in case it fails, which is slow. This takes one when a call has failed. */
function promiseOfAnswer(send: (answer: Callback) => void): Promise<unknown> {
  return new Promise((resolve, reject) =>
    send((error, rows, fields) => (error ? reject(error) : resolve([rows, fields]))),
  ).catch(rethrowForCaller);
}

/** The promise API of a drop-in. */
export class PromisePool extends promiseDriver.PromisePool<BasePool> {
  get leasehold(): unknown {
    return (this.pool as { leasehold?: unknown }).leasehold;
  }

  transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T> {
    return this.pool.transaction(work, options);
  }

  getConnection(): Promise<Promised> {
    const { pool } = this;
    if (this.Promise !== Promise || !pool._mayBorrowDirectly) return promiseOfConnection(pool, this.Promise);
    return new Promise<Promised>((resolve, reject) =>
      pool._lend((loan) => resolve(loan.promised), reject),
    ).catch(rethrowForCaller);
  }

  releaseConnection(connection: Pick<Core, 'release'>): void {
    connection.release();
  }

  override query(sql: unknown, values?: unknown): Promise<unknown> {
    const { pool } = this;
    if (pool.query !== ownMethods.query || !this.#isPlain(values)) return super.query(sql, values);
    return promiseOfAnswer((answer) =>
      pool._run(
        queryWithCallback(driver.createQuery(sql, values, answer, pool.config.connectionConfig), answer),
      ),
    );
  }

  override execute(sql: unknown, values?: unknown): Promise<unknown> {
    const { pool } = this;
    if (pool.execute !== ownMethods.execute || !this.#isPlain(values)) return super.execute(sql, values);
    return promiseOfAnswer((answer) => pool._run(execution(sql, values || [], answer)));
  }

  #isPlain(values: unknown): boolean {
    return typeof values !== 'function' && this.Promise === Promise && !this.pool._takesStacksEarly;
  }
}

markEntries(PromisePool.prototype, ['getConnection', 'query', 'execute', 'transaction']);
