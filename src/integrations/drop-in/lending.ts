import type { Lease, RetryOptions, TransactionOptions, WaitOptions } from '../../index.js';
import { isLeftOpenUnderPin, watchOf, type PoolWatch } from '../../pool/for-integrations.js';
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
    this.#strayWrites = new StrayWrites(pool, this.watch.label);
    lendings.set(pool, this);
  }

  /** Makes the pool underneath `dropIn`, and gives it to that as `leasehold`. */
  static create<C>(dropIn: object, config: PoolConfig<C>): Lending<C> {
    const pool = new Pool(config);
    Object.defineProperty(dropIn, 'leasehold', { value: pool });
    return new Lending(pool, dropIn);
  }

  static of<C>(pool: Pool<C>): Lending<C> {
    return (lendings.get(pool) as Lending<C> | undefined) ?? new Lending(pool, undefined);
  }

  /** Whether a call of the running code may be refused, rewritten or reported, and so must not go around its view. */
  get needsView(): boolean {
    return this.watch.needsViews || this.#strayWrites.arePossible;
  }

  /** The lease has no owner, so it outlives the request that took it, as in the driver's pool. */
  borrow(signal?: AbortSignal): Promise<Lease<C>> {
    const lease = this.pool.checkout({ owner: null, signal });
    return this.#strayWrites.arePossible ? lease.then(this.#strayWrites.watch) : lease;
  }

  /** Whether the borrower of this view, who shares its connection with others, began a transaction and left it open. */
  isLeftOpenBy(view: C): boolean {
    return isLeftOpenUnderPin(view);
  }

  transaction<T>(
    work: (connection: C) => T | PromiseLike<T>,
    options?: DropInTransactionOptions,
  ): Promise<T> {
    return this.pool.transaction(work, options);
  }

  end(): Promise<void> {
    return end(this.pool, this.watch);
  }
}
