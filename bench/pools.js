// Each pool behind the same two calls, with 10 connections and a 5 s timeout. The connections do no I/O.
import { EventEmitter } from 'node:events';

export const SIZE = 10;
const TIMEOUT_MS = 5000;

class Connection {
  #calls = 0;
  call() {
    return ++this.#calls;
  }
}
const create = async () => new Connection();
const destroy = async () => {};

async function leasehold({ fenced = false, ...config } = {}) {
  const { createPool } = await import('leasehold');
  const pool = createPool({
    adapter: { connect: create, disconnect: destroy, fenced },
    size: SIZE,
    ...config,
  });
  return {
    acquire: () => pool.checkout(),
    release: (lease) => lease.release(),
    connectionOf: (lease) => lease.connection,
    use: (work) => pool.withConnection(work),
    pool,
  };
}

const itself = (connection) => connection;

export const pools = {
  leasehold,

  async 'sequelize-pool'() {
    const { Pool } = await import('sequelize-pool');
    const pool = new Pool({
      create,
      destroy,
      validate: () => true,
      max: SIZE,
      min: 0,
      acquireTimeoutMillis: TIMEOUT_MS,
    });
    return { acquire: () => pool.acquire(), release: (held) => pool.release(held), connectionOf: itself };
  },

  async 'lightning-pool'() {
    const { Pool } = await import('lightning-pool');
    // Its queue takes 1,000 waiters unless told otherwise.
    const pool = new Pool(
      { create, destroy },
      { max: SIZE, acquireTimeoutMillis: TIMEOUT_MS, maxQueue: 1e6 },
    );
    pool.start();
    return { acquire: () => pool.acquire(), release: (held) => pool.release(held), connectionOf: itself };
  },

  async 'generic-pool'() {
    const { createPool } = (await import('generic-pool')).default;
    const pool = createPool({ create, destroy }, { max: SIZE, acquireTimeoutMillis: TIMEOUT_MS });
    return {
      acquire: () => pool.acquire(),
      release: (held) => pool.release(held),
      connectionOf: itself,
      use: (work) => pool.use(work),
    };
  },

  async tarn() {
    const { Pool } = await import('tarn');
    const pool = new Pool({ create, destroy, min: 0, max: SIZE, acquireTimeoutMillis: TIMEOUT_MS });
    return {
      acquire: () => pool.acquire().promise,
      release: (held) => pool.release(held),
      connectionOf: itself,
    };
  },

  async 'pg-pool'() {
    const { default: Pool } = await import('pg-pool');
    class Client extends EventEmitter {
      _queryable = true;
      #connection = new Connection();
      connect = (done) => process.nextTick(done);
      end = (done) => done?.();
      call() {
        return this.#connection.call();
      }
    }
    const pool = new Pool({ Client, max: SIZE, connectionTimeoutMillis: TIMEOUT_MS });
    return { acquire: () => pool.connect(), release: (client) => client.release(), connectionOf: itself };
  },

  /** What no pool can beat: a stack, a list of waiters and a promise, with no timeout and no check. */
  async floor() {
    const idle = Array.from({ length: SIZE }, () => new Connection());
    let first, last;
    const enqueue = (resolve) => {
      const waiter = { resolve, next: undefined };
      last = first ? (last.next = waiter) : (first = waiter);
    };
    return {
      acquire: () => (idle.length > 0 ? Promise.resolve(idle.pop()) : new Promise(enqueue)),
      release(connection) {
        if (!first) return idle.push(connection);
        const waiter = first;
        first = waiter.next;
        waiter.next = undefined;
        waiter.resolve(connection);
      },
      connectionOf: itself,
    };
  },
};
