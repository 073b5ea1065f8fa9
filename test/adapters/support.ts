import { afterAll, beforeAll, beforeEach, onTestFinished, vi } from 'vitest';
import { createPool, runAsOwner } from '../../src/index.js';
import { startTcpProxy } from '../support/tcp-proxy.js';

export const ENDED = { name: 'LeaseEndedError' };
export const ROLLED_BACK = { name: 'TransactionRolledBackError' };
export const PARTLY_COMMITTED = { name: 'TransactionPartlyCommittedError' };
export const TIMED_OUT = { name: 'QueryTimeoutError' };
export const UNKNOWN = { name: 'TransactionOutcomeUnknownError' };

/** Starts one of ./databases for the enclosing suite, and empties it before each test. */
export function useDatabase(database) {
  const started = {};
  beforeAll(async () => void Object.assign(started, await database.start()));
  beforeEach(() => started.clear());
  afterAll(() => started.stop?.());
  return started;
}

/** A pool of one connection, closed after the test. Its waits are long, as the machine may be slow. */
export function poolOf(adapter, config = {}) {
  const pool = createPool({ adapter, size: 1, checkoutTimeoutMs: 30_000, pingTimeoutMs: 30_000, ...config });
  pool.on('error', () => {}).on('leak', () => {});
  onTestFinished(() => pool.close({ timeoutMs: 1 }));
  return pool;
}

export async function proxyTo(port, options?) {
  const proxy = await startTcpProxy(port, options);
  onTestFinished(() => proxy.stop());
  return proxy;
}

/** Retries an assertion until it holds. */
export const eventually = (assertion) => vi.waitFor(assertion, { timeout: 30_000, interval: 10 });

/** What a call fails with, whether it throws or rejects. */
export async function failureOf(call) {
  try {
    await call();
  } catch (error) {
    return error;
  }
  throw new Error('The call did not fail.');
}

/** Runs `use` on a lease of its own, and gives what it returned once that lease has ended. */
export async function borrow(pool, use) {
  const lease = await pool.checkout();
  try {
    return await use(lease.connection);
  } finally {
    lease.release();
  }
}

export const statesOf = (pool) => pool.connections().map(({ state }) => state);

/** Runs `use` on the lease of an owner that is then aborted, so that the pool takes the connection. */
export async function takeFrom(pool, use) {
  const controller = new AbortController();
  const work = async () => {
    await use((await pool.checkout()).connection);
    controller.abort();
  };
  await runAsOwner(work, { signal: controller.signal }).catch((error) => {
    if (!controller.signal.aborted) throw error;
  });
}
