import type { Connection } from 'mysql2/promise';
import {
  forwardStalls,
  warnOfRejections,
  type DropInTransactionOptions,
  type Lending,
} from '../drop-in/index.js';
import { BasePool } from './base-pool.js';
import { Connections } from './connections.js';
import { end } from './ending.js';
import type { Settings } from './options.js';
import { PromisePool } from './promise-pool.js';

/** mysql2 has no public counts, so monitoring code reads the lengths of these private lists. */
function showCounts(pool: Pool): void {
  const { counts } = pool._lending().watch;
  const lengths = {
    _allConnections: () => counts.open + counts.connecting,
    _freeConnections: () => counts.idle,
    _connectionQueue: () => Math.max(0, counts.waiting - counts.coming),
  };
  for (const [list, get] of Object.entries(lengths))
    Object.assign(pool, { [list]: Object.defineProperty({}, 'length', { get, enumerable: true }) });
}

/** The drop-in for mysql2's callback pool. */
export class Pool extends BasePool {
  readonly #lending: Lending<Connection>;
  readonly #takesStacksEarly: boolean;

  /** With `failsFast`, no caller waits out an outage. */
  constructor(settings: Settings, failsFast = false) {
    super(settings.config);
    this.#takesStacksEarly = settings.takesStacksEarly;
    this.#lending = new Connections(this, settings, failsFast).lending;
    warnOfRejections(this);
    forwardStalls(this, this.#lending.pool);
    showCounts(this);
  }

  override get _takesStacksEarly(): boolean {
    return this.#takesStacksEarly;
  }

  _lending(): Lending<Connection> {
    return this.#lending;
  }

  _end(): Promise<void> {
    return end(this.#lending);
  }

  transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T> {
    return this.#lending.transaction(work, options);
  }

  promise(Own?: PromiseConstructor): PromisePool {
    const pool = new PromisePool(this, Own);
    forwardStalls(pool, this.#lending.pool);
    return pool;
  }
}
