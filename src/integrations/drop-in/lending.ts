import type { Lease, RetryOptions, TransactionOptions, WaitOptions } from '../../index.js';
import {
  borrow,
  isGuest,
  isJoined,
  isLeftOpenByGuest,
  isUnderWay,
  joinedTransaction,
  watchOf,
  type PoolWatch,
} from '../../pool/for-integrations.js';
import { Pool } from '../../pool/pool.js';
import type { PoolConfig } from '../../runtime/config.js';
import { processWide } from '../../runtime/copies.js';
import { end } from './ending.js';
import { StrayWrites } from './stray-writes.js';

/** The options of a drop-in's `transaction`, which are those of the pool underneath. */
export type DropInTransactionOptions = TransactionOptions & WaitOptions & RetryOptions;

const lendings = processWide('lendings', () => new WeakMap<object, unknown>());

/** How a drop-in borrows from the pool underneath. */
export class Lending<C> {
  readonly pool: Pool<C>;
  readonly watch: PoolWatch;
  /** Undefined for a pool that `createPool` made, which a routing pool may find in its registry. */
  readonly dropIn: object | undefined;
  readonly #strayWrites: StrayWrites<C>;

  private constructor(pool: Pool<C>, dropIn: object | undefined) {
    this.pool = pool;
    this.watch = watchOf(pool)!;
    this.dropIn = dropIn;
    this.#strayWrites = new StrayWrites(pool, this.watch);
    lendings.set(pool, this);
  }

  /** Makes the pool underneath `dropIn`, and gives it to that as `leasehold`. */
  static create<C>(dropIn: object, config: PoolConfig<C>): Lending<C> {
    const pool = new Pool(config);
    Object.defineProperty(dropIn, 'leasehold', { value: pool });
    const lending = new Lending(pool, dropIn);
    // A driver's callers wait without limit, but not for a server that is down.
    if (pool.checkoutTimeoutMs === Infinity) lending.watch.limitOutages();
    return lending;
  }

  static of<C>(pool: Pool<C>): Lending<C> {
    return (lendings.get(pool) as Lending<C> | undefined) ?? new Lending(pool, undefined);
  }

  /** Whether the running code began in a call of `transaction` that has a say in its borrows. */
  get isJoined(): boolean {
    return isJoined(this.pool);
  }

  /** Whether the running code is in a transaction or one of its hooks, which a pool that is ending still lends to. */
  get isUnderWay(): boolean {
    return isUnderWay(this.pool);
  }

  /** Whether a query of the running code may go out on the lease of another caller's. */
  get mayShareLease(): boolean {
    const { onCheckout, onCheckin } = this.watch.config;
    return !onCheckout && !onCheckin && !this.isJoined && !this.#strayWrites.arePossible;
  }

  /**
   * Within `transaction`, the lease shares that one's connection. It has no owner, so it outlives the request that
   * took it, as in the driver's pool, but it has that request's name.
   */
  borrow(signal?: AbortSignal): Promise<Lease<C>> {
    const lease = borrow(this.pool, signal);
    return this.#strayWrites.arePossible ? lease.then(this.#strayWrites.watch) : lease;
  }

  /** Whether a call of the running code may be refused, rewritten or reported, and so must not go around its view. */
  needsView(lease: Lease<C>): boolean {
    return this.watch.needsViews || isGuest(lease) || this.#strayWrites.arePossible;
  }

  /** Whether other borrowers may have the same connection, in a transaction or under a pin. */
  isShared(lease: Lease<C>): boolean {
    return this.watch.isPinned || isGuest(lease);
  }

  /** Whether the borrower of this view, who shares its connection with others, began a transaction and left it open. */
  isLeftOpenBy(view: C): boolean {
    return isLeftOpenByGuest(view);
  }

  transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T> {
    return joinedTransaction(this.pool, work, options);
  }

  end(): Promise<void> {
    return end(this.pool, this.watch);
  }
}
