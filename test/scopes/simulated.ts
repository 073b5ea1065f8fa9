import { afterEach, beforeEach, vi } from 'vitest';
import { borrow } from '../../src/pool/for-integrations.js';
import { poolOn } from '../properties/ledger/adapter.js';
import { Database } from '../properties/ledger/database.js';
import { SELECT } from '../properties/ledger/stage.js';
import { advance, watch } from '../support/fake-server.js';

export const GIVES_UP = new Error('The borrower gives up.');
export function fail(): never {
  throw GIVES_UP;
}

/** Moves the clock until the promise has settled, or a minute has passed. */
async function finish(promise: Promise<unknown>) {
  const seen = watch(promise);
  await advance();
  for (const end = Date.now() + 60_000; seen.state === 'pending' && Date.now() < end && vi.getTimerCount();)
    await vi.advanceTimersToNextTimerAsync();
  return seen;
}

/** Puts a file's tests on virtual time, and gives the function that makes their pools, by default of one. */
export function onSimulatedDatabase() {
  let pools = [];
  beforeEach(() => void vi.useFakeTimers());
  afterEach(async () => {
    await finish(Promise.all(pools.map((pool) => pool.close({ timeoutMs: 0 }))));
    pools = [];
    vi.useRealTimers();
  });
  return (options: object = {}) => {
    const database = new Database({});
    const pool = poolOn(database, { size: 1, ...options });
    pools.push(pool.on('leak', () => {}));

    /** As a drop-in's `query`. */
    async function query(sql: string) {
      using lease = await borrow(pool);
      return await lease.connection.query(sql);
    }

    /** As an ORM's transaction. */
    async function library(work: (db) => unknown) {
      using lease = await borrow(pool);
      const db = lease.connection;
      await db.query('BEGIN');
      try {
        await work(db);
        await db.query('COMMIT');
      } catch (error) {
        await db.query('ROLLBACK');
        throw error;
      }
    }

    const write = (row: number) => query(`INSERT ${row}`);
    const read = async () => (await query(SELECT)).rows;
    return { pool, database, finish, query, library, write, read };
  };
}
