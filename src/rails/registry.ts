import * as call from '../pool/call-options.js';
import type { CloseOptions, ExclusiveOptions } from '../pool/call-options.js';
import * as is from '../runtime/checks.js';
import { recognizeAcrossCopies } from '../runtime/copies.js';
import type { Numeric, PoolConfig } from '../runtime/config.js';
import { ConnectionNotEstablishedError } from '../runtime/errors.js';
import { createCap, DEFAULT_KEY, keptInScope, watchOf, type Owner } from '../pool/for-integrations.js';
import { Pool } from '../pool/pool.js';
import { runSwitched, switchedKey } from './connected-to.js';
import {
  CONNECTED_TO,
  describeKey,
  KEY,
  type ConnectedToOptions,
  type FullKey,
  type PoolKey,
} from './key.js';
import { WritePrevention } from './prevent-writes.js';

const KEYS_SHOWN = 10;

/** The options of {@link createRegistry}. */
export interface RegistryOptions {
  /** The most connections that all its pools may have together. Default `Infinity`. */
  maxConnections?: Numeric;
}

const OPTIONS = { maxConnections: is.positiveCount };
const ADVICE = { max: 'use maxConnections', size: 'use maxConnections, or give size to each pool' };

/** One pool for each name, role and shard, made by {@link createRegistry}. */
export class Registry<C = unknown> {
  readonly #pools = new Map<string, Pool<C>>();
  /** Replaced or removed, and still waiting for their borrowers. */
  readonly #closing = new Set<Pool<C>>();
  readonly #writes = new WritePrevention(() => switchedKey(this)?.preventWrites === true);
  readonly #putUnderCap: ((pool: Pool<C>) => void) | undefined;

  constructor(options?: RegistryOptions) {
    const { maxConnections = Infinity } = is.checkOptions('createRegistry', options, OPTIONS, ADVICE);
    this.#putUnderCap = maxConnections === Infinity ? undefined : createCap(maxConnections);
  }

  /**
   * Adds a pool, or makes one from a config, under its `name`, `role` and `shard`. A pool that had that key
   * is closed in the background, once its borrowers have finished. A bad config changes nothing.
   */
  establish<T extends C = C>(configOrPool: PoolConfig<T> | Pool<T>): Pool<T> {
    const watch = watchOf(configOrPool);
    if (watch?.isClosing) throw watch.closedError();
    const pool = (watch ? configOrPool : new Pool(configOrPool as PoolConfig<T>)) as Pool<unknown> as Pool<C>;
    this.#putUnderCap?.(pool);
    const key = describeKey(pool);
    const replaced = this.#pools.get(key);
    this.#pools.set(key, pool);
    this.#writes.cover(watchOf(pool)!);
    if (replaced && replaced !== pool) void this.#retire(replaced);
    return pool as Pool<unknown> as Pool<T>;
  }

  /** The pool of that key, or throws `ConnectionNotEstablishedError`. It never falls back on another. */
  get<T extends C = C>(key?: PoolKey): Pool<T> {
    const wanted = describeKey(this.#complete('get', key));
    const pool = this.#pools.get(wanted);
    if (pool) return pool as Pool<unknown> as Pool<T>;
    const keys = [...this.#pools.keys()];
    const more = keys.length > KEYS_SHOWN ? ` and ${keys.length - KEYS_SHOWN} more` : '';
    throw new ConnectionNotEstablishedError(
      `The registry has no pool ${wanted}. Add it with establish({ adapter, name, role, shard }). ` +
        (keys.length > 0 ? `It has ${keys.slice(0, KEYS_SHOWN).join(', ')}${more}.` : 'It is empty.'),
    );
  }

  /** Takes a pool out at once, and closes it. Resolves when it is closed: to false if it was not there. */
  async remove<T extends C = C>(keyOrPool?: PoolKey | Pool<T>): Promise<boolean> {
    const given = watchOf(keyOrPool) && (keyOrPool as Pool<unknown>);
    const key = describeKey(given ?? this.#complete('remove', keyOrPool));
    const pool = this.#pools.get(key);
    if (!pool || (given && given !== pool)) return false;
    this.#pools.delete(key);
    await this.#retire(pool);
    return true;
  }

  /** Every pool, whatever its role and shard, in the order in which their keys were established. */
  pools(): Pool<C>[] {
    return [...this.#pools.values()];
  }

  /** Runs `work`, and all that it starts, with this role and shard as the defaults of `get` and `remove`. */
  connectedTo<T>(options: ConnectedToOptions, work: () => T): T {
    const key = is.checkOptions('connectedTo', options, CONNECTED_TO, { name: 'give it to get()' });
    is.callable(work, 'The second argument of connectedTo');
    if (key.preventWrites) this.#writes.begin();
    return runSwitched(this, key, () => keptInScope(work()));
  }

  /** Gives back an owner's sticky connections, by default the current owner's. True if there were any. */
  releaseConnections(owner?: Owner): boolean {
    return this.#lenders()
      .map((pool) => pool.releaseConnection(owner))
      .includes(true);
  }

  /** Whether the running code has a sticky or block connection of any pool. */
  hasActiveConnections(): boolean {
    return this.#lenders().some((pool) => pool.hasActiveConnection());
  }

  /** {@link Pool.flushAll} on every pool. */
  flushAll(): Promise<void> {
    return onEach(this.pools(), (pool) => pool.flushAll());
  }

  /** {@link Pool.disconnect} on every pool. If one fails, the others still finish before this rejects. */
  async disconnect(options?: ExclusiveOptions): Promise<void> {
    const checked = call.check('disconnect', options, call.EXCLUSIVE);
    return onEach(this.pools(), (pool) => pool.disconnect(checked));
  }

  /** {@link Pool.clearReloadableConnections} on every pool, in the same way as `disconnect`. */
  async clearReloadableConnections(options?: ExclusiveOptions): Promise<void> {
    const checked = call.check('clearReloadableConnections', options, call.EXCLUSIVE);
    return onEach(this.pools(), (pool) => pool.clearReloadableConnections(checked));
  }

  /** {@link Pool.close} on every pool. Also waits for those that were replaced or removed to close. */
  async close(options?: CloseOptions): Promise<void> {
    const checked = call.check('close', options, call.CLOSE);
    return onEach(this.#lenders(), (pool) => pool.close(checked));
  }

  /** The same as `close()`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #complete(method: string, key: unknown): FullKey {
    if (typeof key === 'string') throw is.invalid(`The argument of ${method}`, '{ name, role, shard }', key);
    return { ...DEFAULT_KEY, ...switchedKey(this), ...is.checkOptions(method, key, KEY) };
  }

  /** The pools that a borrower may still hold a connection of. */
  #lenders(): Pool<C>[] {
    return [...this.#pools.values(), ...this.#closing];
  }

  async #retire(pool: Pool<C>): Promise<void> {
    this.#closing.add(pool);
    await pool.close();
    this.#closing.delete(pool);
  }
}

recognizeAcrossCopies(Registry, 'Registry');

/** Side by side, so that one slow pool holds up no other. Rejects with the first failure, once all are done. */
async function onEach<P>(pools: P[], operation: (pool: P) => Promise<void>): Promise<void> {
  for (const outcome of await Promise.allSettled(pools.map(operation))) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
}

/**
 * Makes an empty registry of pools, like Rails' `ConnectionHandler`. `C` is the type of their connections;
 * where they differ, leave it out and name the type in `get<C>()`.
 *
 * @example
 * ```ts
 * import { createRegistry } from 'leasehold';
 * import { pgAdapter } from 'leasehold/pg';
 * import type { Client } from 'pg';
 *
 * const registry = createRegistry<Client>();
 * registry.establish({ adapter: pgAdapter(process.env.DATABASE_URL) });
 * registry.establish({ adapter: pgAdapter(process.env.REPLICA_URL), role: 'reading' });
 *
 * const countUsers = () => registry.get().withConnection((db) => db.query('select count(*) from users'));
 * await registry.connectedTo({ role: 'reading' }, countUsers); // on the replica
 * ```
 */
export function createRegistry<C = unknown>(options?: RegistryOptions): Registry<C> {
  return new Registry(options);
}
