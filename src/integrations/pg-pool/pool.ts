import pg from 'pg';
import type { PoolEvents } from '../../index.js';
import { invalid } from '../../runtime/checks.js';
import { PoolClosedError, UsageError } from '../../runtime/errors.js';
import { markEntries, watchOf, type PoolWatch, type SettingValues } from '../../pool/for-integrations.js';
import type { Pool as Leasehold } from '../../pool/pool.js';
import { Lending, type DropInTransactionOptions } from '../drop-in/index.js';
import { log, warnOfListeners } from './announce.js';
import { answer, toConnectArguments } from './answer.js';
import { Batching, batchings } from './batching.js';
import { connect, query, queryThroughConnect } from './borrow.js';
import { tracedCallersOf } from './compat/traced-callers.js';
import { Connections } from './connections.js';
import { SECOND_END } from './messages.js';
import type { PoolConfig } from './options.js';
import {
  inherited,
  isConnectPatched,
  isInTestTransaction,
  isQueryPatched,
  leadingTo,
  refusalOf,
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
    warnOfListeners(this);
    const connections = new Connections(this);
    // Neither is shown when the pool is logged: a connection string holds a password.
    Object.defineProperties(this, {
      options: { enumerable: false },
      log: { value: (...messages: unknown[]) => log(this, ...messages) },
    });
    if (connections.areBatched) batchings.set(this.leasehold, new Batching(this));
  }

  /** Callers have waited ten seconds, and no client has come back. With no listener, that is a process warning. */
  override on(event: 'stall', listener: (stall: PoolEvents['stall']) => void): this;
  /** pg.Pool's events. */
  override on<Name extends 'error' | 'release' | 'connect' | 'acquire' | 'remove'>(
    event: Name,
    listener: Name extends 'error' | 'release'
      ? (error: Error, client: pg.PoolClient) => void
      : (client: pg.PoolClient) => void,
  ): this;
  override on(event: string, listener: unknown): this {
    return super.on(event as 'error', listener as () => void);
  }

  /**
   * Runs `work` in one transaction, which is rolled back if it throws. All that its code sends through this pool is
   * part of it, by `pool.query` or by a client from `pool.connect()`, and so is all that an ORM on this pool sends.
   * A transaction that is begun inside it is a savepoint. `pool.leasehold.afterCommit` adds work for afterwards.
   *
   * @example
   * ```ts
   * import { Pool } from 'leasehold/pg';
   * declare const pool: Pool;
   *
   * await pool.transaction(async () => {
   *   await pool.query('update accounts set balance = balance - 10 where id = 1');
   *   await pool.query('update accounts set balance = balance + 10 where id = 2');
   * });
   * ```
   */
  transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T> {
    return refusalOf('transaction') ?? Lending.of(this.leasehold).transaction(work, options);
  }

  /**
   * Runs `work` so that every statement that its code sends through this pool has these PostgreSQL settings, and no
   * other statement has. Calls nest, and the inner one wins. It holds no connection, and costs no round trip.
   *
   * @example
   * ```ts
   * import { Pool } from 'leasehold/pg';
   * declare const pool: Pool;
   *
   * await pool.withSettings({ 'app.tenant': 'acme' }, () => pool.query('select * from orders'));
   * ```
   */
  withSettings<T>(settings: SettingValues, work: () => T | PromiseLike<T>): Promise<T> {
    return refusalOf('withSettings') ?? this.leasehold.withSettings(settings, work);
  }
}

const watch = (pool: Pool): PoolWatch => watchOf(pool.leasehold)!;

async function end(pool: Pool): Promise<void> {
  if (pool.ending) throw new PoolClosedError(SECOND_END);
  // A tracer listens there, and pg.Pool has clients of its own after a test transaction.
  const inheritedEnd = inherited.end.call(pool);
  Object.assign(pool, { ending: true, ended: false });
  await Promise.all([Lending.of(pool.leasehold).end(), inheritedEnd]);
  Object.assign(pool, { ended: true });
}

function borrowAndQuery(pool: Pool, config: unknown, values: unknown): Promise<unknown> {
  const isOwnConnect = pool.connect === members.connect && !isConnectPatched();
  const batching = batchings.get(pool.leasehold);
  if (isOwnConnect) {
    const mayShare = batching !== undefined && Lending.of(pool.leasehold).mayShareLease;
    return mayShare ? batching.query(config, values) : query(pool, config, values);
  }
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
markEntries(Pool.prototype, ['connect', 'query', 'transaction']);
