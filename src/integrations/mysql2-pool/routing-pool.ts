import type { Connection } from 'mysql2/promise';
import { isMysql2Adapter } from '../../adapters/mysql2/for-drop-in.js';
import { Router, warnOfRejections, type DropInTransactionOptions, type Lending } from '../drop-in/index.js';
import { BasePool } from './base-pool.js';
import { end } from './ending.js';
import { settingsOf } from './options.js';
import { PromisePool } from './promise-pool.js';

const EVENTS = ['connection', 'acquire', 'release', 'enqueue', 'stall'];

const KIND = {
  entry: 'leasehold/mysql2',
  isOwn: ({ pool, dropIn }: Lending<unknown>) =>
    dropIn instanceof BasePool || isMysql2Adapter(pool.config.adapter),
};

/** A pool with no connections of its own. Each borrow goes to the registry's pool that `connectedTo` has chosen. */
export class RoutingPool extends BasePool {
  readonly #router: Router<Connection>;
  /** For each event, the listener by which the registry's pools pass it on. */
  readonly #forwarders = EVENTS.map(
    (event) => [event, (...args: unknown[]) => this.emit(event, ...args)] as const,
  );

  constructor(registry: unknown, options: unknown) {
    const { config: defaults } = settingsOf({});
    // So that a query takes this from its connection, if that is of a pool that `createPool` made.
    defaults.connectionConfig.rowsAsArray = undefined;
    super(defaults);
    this.#router = new Router(registry, options, KIND);
    // `escape` and `format` must go by the time zone of the pool that will get the text.
    Object.defineProperties(this, {
      config: { get: () => (this.#router.find()?.dropIn as BasePool | undefined)?.config ?? defaults },
      leasehold: { get: () => this.#router.underneath() },
    });
    warnOfRejections(this);
    this.#router.standBehind(this);
  }

  _lending(): Lending<Connection> {
    const lending = this.#router.current();
    const target = lending.dropIn as BasePool | undefined;
    // Only those that are listened for: a listener for `acquire` slows queries, and one for `stall` silences a warning.
    for (const [event, forward] of this.#forwarders) {
      const isWanted = this.listenerCount(event) > 0;
      if (target && isWanted !== target.listenerCount(event, forward) > 0)
        target[isWanted ? 'on' : 'off'](event, forward);
    }
    return lending;
  }

  async _end(): Promise<void> {
    await Promise.all(this.#router.all().map(end));
  }

  transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T> {
    return this.#router.transaction(work, options);
  }

  promise(Own?: PromiseConstructor): PromisePool {
    const pool = new PromisePool(this, Own);
    this.#router.standBehind(pool);
    return pool;
  }
}
