import * as call from '../pool/call-options.js';
import type { CloseOptions, ExclusiveOptions } from '../pool/call-options.js';
import * as is from '../runtime/checks.js';
import { recognizeAcrossCopies } from '../runtime/copies.js';
import type { Numeric, PoolConfig } from '../runtime/config.js';
import { ConfigError, ConnectionNotEstablishedError } from '../runtime/errors.js';
import {
  closeAfterItsWork,
  DEFAULT_KEY,
  keptInScope,
  tiesOfRunningCode,
  underneath,
  usualCloseTimeoutMs,
  watchOf,
  type Owner,
} from '../pool/for-integrations.js';
import { createCap } from '../pool/create-cap.js';
import { Pool } from '../pool/pool.js';
import { runSwitched, switchedKey } from './connected-to.js';
import { FormerPools } from './former-pools.js';
import {
  CONNECTED_TO,
  describeKey,
  KEY,
  labelDropIn,
  labelled,
  labelsOf,
  type ConnectedToOptions,
  type FullKey,
  type PoolKey,
} from './key.js';
import { WritePrevention } from './prevent-writes.js';
import { routes, routesBehind } from './routes.js';

const KEYS_SHOWN = 10;

/** The options of {@link createRegistry}. */
export interface RegistryOptions {
  /** The most connections that all its pools may have together. Default `Infinity`. */
  maxConnections?: Numeric;
}

const OPTIONS = { maxConnections: is.positiveCount };
const ADVICE = { max: 'use maxConnections', size: 'use maxConnections, or give size to each pool' };

/** A routing pool has no pool of its own underneath. */
function ownPoolOf(value: unknown): unknown {
  if (routesBehind.has(value as object))
    throw new ConfigError(
      'A routing pool only leads to the pools of a registry. Give the registry one of those.',
    );
  return underneath(value);
}

/** One pool for each name, role and shard, made by {@link createRegistry}. */
export class Registry<C = unknown> {
  /** By the key's description. */
  readonly #pools = new Map<string, readonly [FullKey, Pool<C>]>();
  /** Replaced or removed, and still waiting for their borrowers. */
  readonly #closing = new Set<Pool<C>>();
  /** By a pool's identity, each name that it has stood under. */
  readonly #names = new WeakMap<object, Map<string, Pool<C>>>();
  readonly #formers = new FormerPools<Pool<C>>();
  readonly #writes = new WritePrevention(() => switchedKey(this)?.preventWrites === true);
  readonly #putUnderCap: ((pool: Pool<C>) => void) | undefined;

  constructor(options?: RegistryOptions) {
    const { maxConnections = Infinity } = is.checkOptions('createRegistry', options, OPTIONS, ADVICE);
    this.#putUnderCap = maxConnections === Infinity ? undefined : createCap(maxConnections);
    routes.set(this, {
      find: (name) => this.#find(describeKey(this.#complete('get', undefined, { name }))) as Pool<unknown>,
      get: (name) => this.get({ name }) as Pool<unknown>,
      identify: (name, identity) => this.#names.get(identity)?.get(name) as Pool<unknown> | undefined,
      entries: () => this.#pools.values() as Iterable<[FullKey, Pool<unknown>]>,
    });
  }

  /**
   * Adds a pool, or makes one from a config, under its `name`, `role` and `shard`, or those of `key`. What neither
   * gives is taken from the enclosing `connectedTo`. One pool may stand under several keys.
   *
   * A pool that so loses its last key is closed in the background, once its blocks and transactions have finished.
   * A bad config changes nothing.
   */
  establish<T extends C = C>(configOrPool: PoolConfig<T> | Pool<T>, key?: PoolKey): Pool<T>;
  /** Adds the pool underneath a drop-in, for `routingPool` to lend from, and gives the drop-in back. */
  establish<D extends { readonly leasehold: Pick<Pool<C>, 'connection'> }>(dropIn: D, key?: PoolKey): D;
  establish(given: unknown, key?: PoolKey): unknown {
    const configOrPool = ownPoolOf(given);
    const watch = watchOf(configOrPool);
    if (watch?.isClosing) throw watch.closedError();
    const fullKey = this.#complete('establish', key, labelsOf(configOrPool, watch !== undefined));
    const pool = watch
      ? (configOrPool as Pool<C>)
      : new Pool(labelled(configOrPool as PoolConfig<C>, fullKey));
    this.#putUnderCap?.(pool);
    this.#writes.cover(watchOf(pool)!);
    const { identity } = watchOf(pool)!;
    if (given !== configOrPool) labelDropIn(pool, fullKey);
    this.#names.set(identity, new Map(this.#names.get(identity)).set(fullKey.name, pool));
    const replaced = this.#assign(describeKey(fullKey), [fullKey, pool]);
    if (replaced) void this.#retire(replaced, closeReplaced);
    return watch ? given : pool;
  }

  /**
   * The pool of that key, or throws `ConnectionNotEstablishedError`. It never falls back on another. Code in a block
   * or transaction goes on getting that block's pool, even if the key has been established again or removed.
   */
  get<T extends C = C>(key?: PoolKey): Pool<T> {
    const wanted = describeKey(this.#complete('get', key));
    const pool = this.#find(wanted);
    if (pool) return pool as Pool<unknown> as Pool<T>;
    const keys = [...this.#pools.keys()];
    const more = keys.length > KEYS_SHOWN ? ` and ${keys.length - KEYS_SHOWN} more` : '';
    throw new ConnectionNotEstablishedError(
      `The registry has no pool ${wanted}. Add it with establish({ adapter, name, role, shard }). ` +
        (keys.length > 0 ? `It has ${keys.slice(0, KEYS_SHOWN).join(', ')}${more}.` : 'It is empty.'),
    );
  }

  /**
   * Takes out a key, or all the keys of a pool, at once. A pool with no key left is closed. Resolves when it is
   * closed: to false if there was nothing to take out.
   */
  async remove<T extends C = C>(
    keyOrPool?: PoolKey | Pool<T> | { readonly leasehold: Pool<T> },
  ): Promise<boolean> {
    const pool = ownPoolOf(keyOrPool);
    const keys = watchOf(pool) ? this.#keysOf(pool) : [describeKey(this.#complete('remove', keyOrPool))];
    if (!keys.some((key) => this.#pools.has(key))) return false;
    const removed = keys.map((key) => this.#assign(key, undefined)).at(-1);
    if (removed) await this.#retire(removed, (pool) => pool.close());
    return true;
  }

  /** Every pool once, whatever its role and shard, in the order in which their keys were established. */
  pools(): Pool<C>[] {
    return [...new Set([...this.#pools.values()].map(([, pool]) => pool))];
  }

  /** Runs `work`, and all that it starts, with this role and shard as the defaults of `get`, `establish` and `remove`. */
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

  /** {@link Pool.close} on every pool. Those that were replaced or removed are held to the same timeout. */
  async close(options?: CloseOptions): Promise<void> {
    const { timeoutMs } = call.check('close', options, call.CLOSE);
    const usualMs = (pool: Pool<C>): number | undefined =>
      this.#closing.has(pool) ? usualCloseTimeoutMs(watchOf(pool)!) : undefined;
    return onEach(this.#lenders(), (pool) => pool.close({ timeoutMs: timeoutMs ?? usualMs(pool) }));
  }

  /** The same as `close()`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #complete(method: string, key: unknown, own?: PoolKey): FullKey {
    if (typeof key === 'string') throw is.invalid(`The argument of ${method}`, '{ name, role, shard }', key);
    const { name, role, shard } = {
      ...DEFAULT_KEY,
      ...switchedKey(this),
      ...own,
      ...is.checkOptions(method, key, KEY),
    };
    return { name, role, shard };
  }

  #find(key: string): Pool<C> | undefined {
    return this.#formers.inUseFor(key) ?? this.#pools.get(key)?.[1];
  }

  #keysOf(pool: unknown): string[] {
    return [...this.#pools].filter(([, [, each]]) => each === pool).map(([key]) => key);
  }

  /** Gives the pool that had the key, if that was its last. */
  #assign(key: string, entry: readonly [FullKey, Pool<C>] | undefined): Pool<C> | undefined {
    const former = this.#pools.get(key)?.[1];
    if (entry) this.#pools.set(key, entry);
    else this.#pools.delete(key);
    if (former === undefined || former === entry?.[1]) return undefined;
    const hasOtherKeys = this.#keysOf(former).length > 0;
    this.#formers.add(former, key, hasOtherKeys);
    return hasOtherKeys ? undefined : former;
  }

  /** The pools that a borrower may still hold a connection of. */
  #lenders(): Pool<C>[] {
    return [...this.pools(), ...this.#closing];
  }

  async #retire(pool: Pool<C>, close: (pool: Pool<C>) => Promise<void>): Promise<void> {
    this.#closing.add(pool);
    await close(pool);
    this.#closing.delete(pool);
  }
}

recognizeAcrossCopies(Registry, 'Registry');

function closeReplaced<C>(pool: Pool<C>): Promise<void> {
  const watch = watchOf(pool)!;
  const closed = closeAfterItsWork(watch);
  // As `close` does, unless that would roll back a transaction that the caller began by hand.
  if (!tiesOfRunningCode().some((tie) => tie.pool === watch.identity)) pool.releaseConnection();
  return closed;
}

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
