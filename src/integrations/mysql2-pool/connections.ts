import type { EventEmitter } from 'node:events';
import type { Connection } from 'mysql2/promise';
import { comesToRest, isAtRest, mayHoldNamedLock, runsStatement } from '../../adapters/mysql2/for-drop-in.js';
import { mysql2Adapter } from '../../adapters/mysql2/index.js';
import { quietly } from '../../adapters/shared/config/source.js';
import type { Adapter, Link, ResetOptions } from '../../runtime/adapter.js';
import { nextTurn } from '../../runtime/real-timers.js';
import type { FenceRules } from '../../views/index.js';
import { follow, keepAsItIs, Lending, withinLimit } from '../drop-in/index.js';
import { driver, promiseDriver, type Callback, type Fields, type Promised, type Query } from './driver.js';
import { describeEnd } from './errors.js';
import { finishQueries } from './finish-queries.js';
import { IdleLimit } from './idle-limit.js';
import { closesIdle, sizeFor, type Settings } from './options.js';

const OPTION_NAMES = {
  size: 'connectionLimit',
  maxWaiting: 'queueLimit',
  checkoutTimeoutMs: 'leasehold.checkoutTimeoutMs',
};

/** mysql2's class without its ties to mysql2's pool. A borrower's `release`, `destroy` and `end` are on its view. */
class PoolConnection extends driver.PoolConnection {
  release(): void {}

  _removeFromPool(): void {}

  override end(callback?: Callback): unknown {
    return this._realEnd(callback);
  }
}

function rulesOver(rules: FenceRules): FenceRules {
  return {
    ...rules,
    describeEnd,
    onlyCallsBack: (method) => (runsStatement(method) ? 'with-data' : true),
    // A query that answers by its callback has no method that sends anything. A view of each would cost more than it.
    reachesSocket: (value) => !(value as Query).onResult && rules.reachesSocket!(value),
  };
}

/** The pool underneath, set up to open, clean and close connections with mysql2's options and events. */
export class Connections {
  readonly lending: Lending<Connection>;
  readonly #pool: EventEmitter;
  readonly #settings: Settings;
  readonly #adapter: Adapter<Connection>;
  /** For each connection that has been announced, what the listeners wrote to its `config`, if there were any. */
  readonly #announced = new WeakMap<Connection, Fields | undefined>();

  /** With `failsFast`, no caller waits out an outage. */
  constructor(pool: EventEmitter, settings: Settings, failsFast: boolean) {
    const { config } = settings;
    this.#pool = pool;
    this.#settings = settings;
    this.#adapter = mysql2Adapter(quietly(settings.connectionOptions), settings.adapter);
    const adapter: Adapter<Connection> = {
      ...this.#adapter,
      ...(failsFast && { isPermanent: () => true }),
      fenceRules: rulesOver(this.#adapter.fenceRules!),
      // As in mysql2, an idle connection keeps the process alive.
      ref: undefined,
      unref: closesIdle(config) ? () => idleLimit.wentIdle() : undefined,
      connect: (link) => this.#connect(link),
      reset: (connection, how) => this.#reset(connection, how),
      isStillNeeded: mayHoldNamedLock,
    };
    const onConnect = (connection: Connection): Promise<void> => this.#setUp(connection as Promised);
    this.lending = Lending.create(pool, { ...settings.runtime, adapter, onConnect });
    const { pool: leasehold, watch } = this.lending;
    watch.nameOptions(OPTION_NAMES);
    const idleLimit = new IdleLimit(this.lending, config);
    follow(
      config,
      'connectionLimit',
      (limit) => sizeFor(limit) === leasehold.size || leasehold.resize(sizeFor(limit)),
    );
  }

  async #connect(link: Link): Promise<Connection> {
    const connection = (await this.#adapter.connect(link)) as Promised;
    // With this, mysql2 emits the error that ends a connection even if a query's callback has had it.
    Object.assign(connection.connection, { _pool: this.#pool });
    // Last: a member added after this gives each connection a hidden class of its own, which slows all of mysql2.
    Object.setPrototypeOf(connection, promiseDriver.PromisePoolConnection.prototype as object);
    Object.setPrototypeOf(connection.connection, PoolConnection.prototype);
    return connection;
  }

  async #reset(connection: Connection, how: ResetOptions | undefined): Promise<unknown> {
    if (!how?.wipe && !(await finishQueries(connection as Promised, this.lending))) return false;
    const outcome = await withinLimit(this.#adapter.reset!(connection, how));
    const { setsUpAgain, resetsOnRelease } = this.#settings;
    // A wipe undoes what the listeners did, and they expect one call for each connection. A close is as safe.
    const lacksSetUp = outcome === true && !setsUpAgain && this.#announced.get(connection) !== undefined;
    return lacksSetUp && !resetsOnRelease ? false : outcome;
  }

  /** For a new connection, and again after each wipe. */
  async #setUp(connection: Promised): Promise<void> {
    const core = connection.connection;
    const isNew = !this.#announced.has(connection);
    // mysql2's `resetOnRelease` leaves the driver's own settings, such as `queryFormat`, and calls no listener.
    if (!isNew && !this.#settings.setsUpAgain)
      return void Object.assign(core.config, this.#announced.get(connection));

    const dropDuplicates = isNew ? undefined : keepAsItIs(core);
    const before = { ...core.config };
    const { onConnect } = this.#settings;
    if (onConnect) await onConnect(core);
    const hadListeners = this.#pool.emit('connection', core) || onConnect !== undefined;
    const written = Object.entries(core.config).filter(([key, value]) => value !== before[key]);
    this.#announced.set(connection, hadListeners ? Object.fromEntries(written) : undefined);
    // A listener is not awaited, as it may itself be waiting for the pool. Its queries are, one after another.
    while (!isAtRest(connection) && !core._closing) await comesToRest(connection).then(nextTurn);
    dropDuplicates?.();
  }
}
