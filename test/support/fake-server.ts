import { afterEach, beforeEach, expect, vi } from 'vitest';
import { createPool } from '../../src/index.js';

/** A promise that the test settles. */
export function deferred() {
  let resolve, reject;
  const promise = new Promise((yes, no) => ([resolve, reject] = [yes, no]));
  return { promise, resolve, reject };
}

/** Shows how a promise has settled so far, and marks its rejection as handled. */
export function watch(promise) {
  const seen = { state: 'pending', value: undefined, error: undefined };
  promise.then(
    (value) => Object.assign(seen, { state: 'resolved', value }),
    (error) => Object.assign(seen, { state: 'rejected', error }),
  );
  return seen;
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
export const never = () => new Promise(() => {});
/** Moves the virtual clock, and runs all that is due. */
export const advance = (ms = 0) => vi.advanceTimersByTimeAsync(ms);

class FakeConnection {
  closed = false;
  dirty = false;
  log = [];
  constructor(id, link) {
    this.id = id;
    this.link = link;
  }
  async query(text, work) {
    this.log.push(text);
    await work;
    return `${this.id}:${text}`;
  }
}

/** An adapter for a resource of the tests' own. `server.on.connect = …` and the like script its behaviour. */
export function fakeServer(members = {}) {
  const server = {
    opened: [],
    calls: { connect: 0, disconnect: 0, ping: 0, reset: 0 },
    on: {},
    get open() {
      return server.opened.filter((connection) => !connection.closed).map((connection) => connection.id);
    },
  };
  const run = (name, argument) => (server.calls[name]++, server.on[name]?.(argument));
  const say = (text) => (connection, name) =>
    connection.query(typeof name === 'string' ? `${text} ${name}` : text);
  server.adapter = {
    async connect(link) {
      await run('connect', link);
      const connection = new FakeConnection(server.opened.length + 1, link);
      server.opened.push(connection);
      return connection;
    },
    async disconnect(connection) {
      await run('disconnect', connection);
      connection.closed = true;
    },
    ping: (connection) => run('ping', connection),
    isDirty: (connection) => connection.dirty,
    async reset(connection) {
      const result = await run('reset', connection);
      connection.dirty = false;
      return result;
    },
    transactions: {
      begin: say('begin'),
      commit: say('commit'),
      rollback: say('rollback'),
      savepoint: say('savepoint'),
      releaseSavepoint: say('release'),
      rollbackToSavepoint: say('rollback to'),
    },
    ...members,
  };
  return server;
}

/** Puts a file's tests on virtual time, and gives the function that makes their pools. */
export function onVirtualTime() {
  let pools = [];
  beforeEach(() => void vi.useFakeTimers());
  afterEach(async () => {
    const closing = watch(Promise.all(pools.map((pool) => pool.close({ timeoutMs: 0 }))));
    pools = [];
    await advance(60_000);
    vi.useRealTimers();
    expect(closing.state).toBe('resolved');
  });
  return (config = {}, members = {}) => {
    const server = fakeServer(members);
    const pool = createPool({ adapter: server.adapter, ...config });
    const events = { connect: [], checkout: [], checkin: [], close: [], timeout: [], leak: [], error: [] };
    for (const name in events) pool.on(name, (payload) => events[name].push(payload));
    pools.push(pool);
    return { pool, server, events };
  };
}

/** Opens `count` connections and leaves them idle, the last on top. */
export async function fill(pool, count) {
  const leases = await Promise.all(Array.from({ length: count }, () => pool.checkout()));
  for (const lease of leases) lease.release();
}
