import pg from 'pg';
import { invalid } from '../../runtime/checks.js';
import { PoolClosedError, UsageError } from '../../runtime/errors.js';
import { nextTick } from '../../runtime/real-timers.js';
import { watchOf, type PoolWatch } from '../../pool/for-integrations.js';
import type { Pool as Leasehold } from '../../pool/pool.js';
import { Lending, warnOfRejections } from '../drop-in/index.js';
import { log } from './announce.js';
import { Batching, batchings } from './batching.js';
import { connect, query, queryThroughConnect } from './borrow.js';
import { Connections, tracedCallersOf } from './connections.js';
import type { PoolConfig } from './options.js';
import {
  inherited,
  isConnectPatched,
  isInTestTransaction,
  isQueryPatched,
  leadingTo,
} from './compat/patches.js';

/**
 * A drop-in for `pg.Pool`, with the same options, methods, counts and events. It survives a killed backend and a
 * short outage, and never lends a client that is in a transaction or that its last borrower can still use.
 *
 * @example
 * ```ts
 * import { Pool } from 'leasehold/pg';
 *
 * const pool = new Pool({ connectionString: process.env.DATABASE_URL, max: 10 });
 * const { rows } = await pool.query('select now()');
 * console.log(pool.leasehold.stat());
 * ```
 */
export class Pool extends pg.Pool {
  /** The Leasehold pool that does the work, for its counts, events and inspection. */
  declare readonly leasehold: Leasehold<pg.Client>;

  constructor(config?: PoolConfig) {
    if (typeof config === 'string' || config instanceof URL) {
      throw invalid('The argument of Pool', 'an object, such as { connectionString: url }', config);
    }
    super(config);
    warnOfRejections(this);
    const connections = new Connections(this);
    // Neither is shown when the pool is logged: a connection string holds a password.
    Object.defineProperties(this, {
      options: { enumerable: false },
      log: { value: (...messages: unknown[]) => log(this, ...messages) },
    });
    if (connections.areBatched) batchings.set(this.leasehold, new Batching(this));
  }
}

const watch = (pool: Pool): PoolWatch => watchOf(pool.leasehold)!;

async function end(pool: Pool): Promise<void> {
  if (pool.ending) throw new PoolClosedError('Called end on pool more than once');
  // A tracer listens there, and pg.Pool has clients of its own after a test transaction.
  const inheritedEnd = inherited.end.call(pool);
  Object.assign(pool, { ending: true, ended: false });
  await Promise.all([Lending.of(pool.leasehold).end(), inheritedEnd]);
  Object.assign(pool, { ended: true });
}

type Callback = (...args: unknown[]) => unknown;

/** Gives the outcome to the callback if there is one, and else as a promise. */
function answer<T>(
  pool: Pool,
  outcome: Promise<T>,
  callback: unknown,
  toArguments: (error: unknown, value?: T) => unknown[] = (error, value) =>
    error ? [error] : [error, value],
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

function toConnectArguments(error: unknown, client?: pg.PoolClient): unknown[] {
  return [error, client, client ? Reflect.get(client, 'release') : () => {}];
}

function borrowAndQuery(pool: Pool, config: unknown, values: unknown): Promise<unknown> {
  const isOwnConnect = pool.connect === members.connect && !isConnectPatched();
  const batching = batchings.get(pool.leasehold);
  if (isOwnConnect) return batching ? batching.query(config, values) : query(pool, config, values);
  batching?.warnOfBystander();
  return queryThroughConnect(pool, config, values);
}

/** How many of pg.Pool's own there are: none, other than in a test transaction. */
const inheritedCount = (pool: Pool, name: string): number => Reflect.get(inherited, name, pool) as number;

/** All that pg.Pool does is replaced. These stand outside the class so that it keeps pg's types, overloads and all. */
const members: Record<string, unknown> & ThisType<Pool> = {
  connect(callback?: unknown): unknown {
    if (isConnectPatched() && !this.ending) return inherited.connect.call(this, callback);
    return answer(this, connect(this), callback, toConnectArguments);
  },

  // These two lead pg.Pool's own `connect` here, once a patch has called it.
  _isFull(): unknown {
    return isInTestTransaction() && inherited._isFull.call(this);
  },

  newClient(caller: { callback: unknown }): unknown {
    if (isInTestTransaction()) return inherited.newClient.call(this, caller);
    const client = tracedCallersOf(this.leasehold).wait(() => connect(this));
    return answer(this, client, caller.callback, toConnectArguments);
  },

  query(config: unknown, values?: unknown, callback?: unknown): unknown {
    if (typeof config === 'function') {
      return answer(
        this,
        Promise.reject(new UsageError('pool.query takes the query first, not a function.')),
        config,
      );
    }
    if (isQueryPatched()) {
      const self = isInTestTransaction() ? this : leadingTo(this, (...args) => borrowAndQuery(this, ...args));
      // eslint-disable-next-line prefer-rest-params -- An array would cost every query.
      return Reflect.apply(inherited.query, self, arguments);
    }
    if (typeof values === 'function') [values, callback] = [undefined, values];
    return answer(this, borrowAndQuery(this, config, values), callback);
  },

  end(callback?: unknown): unknown {
    return answer(this, end(this), callback);
  },

  get totalCount(): number {
    const { open, connecting } = watch(this).counts;
    return open + connecting + inheritedCount(this, 'totalCount');
  },

  get idleCount(): number {
    return watch(this).counts.idle + inheritedCount(this, 'idleCount');
  },

  /** pg.Pool does not count a caller for whom it is opening a connection. */
  get waitingCount(): number {
    const { waiting, connecting } = watch(this).counts;
    return Math.max(0, waiting - connecting) + inheritedCount(this, 'waitingCount');
  },

  get expiredCount(): number {
    const { maxAgeMs } = this.leasehold.config;
    return this.leasehold.connections().filter(({ ageMs, state }) => ageMs >= maxAgeMs && state !== 'expired')
      .length;
  },
};

for (const [name, member] of Object.entries(Object.getOwnPropertyDescriptors(members))) {
  Object.defineProperty(Pool.prototype, name, { ...member, enumerable: false });
}
