import { inspect } from 'node:util';
import { feedInspector } from '../feed/feed.js';
import type { TransactionOptions } from '../runtime/adapter.js';
import * as is from '../runtime/checks.js';
import type { Numeric, PoolConfig, ResolvedConfig } from '../runtime/config.js';
import { processWide } from '../runtime/copies.js';
import { systemEnvironment, type Environment } from '../runtime/environment.js';
import type { PoolEvents } from '../runtime/events.js';
import { checkin, remove } from '../runtime/leases/hand-back.js';
import type { Lease } from '../runtime/leases/lease.js';
import { markEntries } from '../runtime/leases/tracing.js';
import { snapshots, stat } from '../runtime/pool/snapshots.js';
import * as chores from '../runtime/reaper/chores.js';
import { reapedBy, reapNow } from '../runtime/reaper/reap.js';
import type { ConnectionSnapshot, PoolStat } from '../runtime/reports.js';
import { assertRoomForMinSize, collectionTimeoutMs, resolveConfig } from '../runtime/resolve-config.js';
import { Runtime } from '../runtime/runtime.js';
import { PoolWatch } from '../runtime/watch.js';
import { addHook, inTransaction } from '../scopes/hooks.js';
import { anOwner, type Owner } from '../scopes/owner.js';
import { pin, type Pin } from '../scopes/pin.js';
import { createProxy, type ConnectionProxy } from '../scopes/proxy.js';
import { runRepeatable } from '../scopes/retries.js';
import { runBlock } from '../scopes/run-block.js';
import { runTransaction } from '../scopes/run-transaction.js';
import { currentScope } from '../scopes/scope.js';
import { hasActiveConnection, releaseSticky, stickyConnection } from '../scopes/sticky.js';
import * as call from './call-options.js';
import type {
  CheckoutOptions,
  CloseOptions,
  ExclusiveOptions,
  ReadyOptions,
  RetryOptions,
  WaitOptions,
} from './call-options.js';
import { checkout, checkoutWith, letGoOfOwnWork, runExclusive, runWithSettings } from './checked-calls.js';
import type { SettingValues } from './settings.js';

/** For the pools of every copy of the package, whose private members no other copy can read. */
export const watches = processWide('watches', () => new WeakMap<object, PoolWatch>());

/** A pool of connections of type `C`, made by {@link createPool}. */
export class Pool<C> {
  readonly #runtime: Runtime;

  /** @internal */
  constructor(config: PoolConfig<C>, environment: Environment = systemEnvironment) {
    this.#runtime = new Runtime(resolveConfig(config) as ResolvedConfig<unknown>, environment);
    const watch = new PoolWatch(this.#runtime);
    watches.set(this, watch);
    if (this.#runtime.config.inspect) feedInspector(watch, this.#runtime.config.inspect);
  }

  /** @internal */
  static coreOf(value: unknown): Runtime | undefined {
    return typeof value === 'object' && value !== null && #runtime in value ? value.#runtime : undefined;
  }

  /** The options as they stand, with the defaults filled in. */
  get config(): Readonly<ResolvedConfig<C>> {
    return Object.freeze({ ...(this.#runtime.config as ResolvedConfig<C>) });
  }
  /** The most connections that there may be. See {@link Pool.resize}. */
  get size(): number {
    return this.#runtime.config.size;
  }
  /** A label, and part of the registry's key. */
  get name(): string {
    return this.#runtime.config.name;
  }
  /** A label, and part of the registry's key. */
  get role(): string {
    return this.#runtime.config.role;
  }
  /** A label, and part of the registry's key. */
  get shard(): string {
    return this.#runtime.config.shard;
  }
  /** The timeout of later checkouts. */
  get checkoutTimeoutMs(): number {
    return this.#runtime.config.checkoutTimeoutMs;
  }
  set checkoutTimeoutMs(value: number | string) {
    this.#runtime.config.checkoutTimeoutMs = is.duration(value, 'checkoutTimeoutMs');
  }
  /** Whether the pool may open connections. */
  get automaticReconnect(): boolean {
    return this.#runtime.config.automaticReconnect;
  }
  set automaticReconnect(value: boolean) {
    this.#runtime.steps.run(
      () => (this.#runtime.config.automaticReconnect = is.flag(value, 'automaticReconnect')),
    );
  }

  /** Resolves to a new lease, which the caller must release. Blocks and `connection()` never reuse it. */
  checkout(options?: CheckoutOptions): Promise<Lease<C>> {
    const runtime = this.#runtime;
    return (options === undefined ? checkout(runtime) : checkoutWith(runtime, options)) as Promise<Lease<C>>;
  }

  /** The same as `lease.release()`, but throws for anything other than a lease of this pool. */
  checkin(lease: Lease<C>): void {
    checkin(this.#runtime, lease);
  }

  /** Lends a connection for a block: the enclosing block's, the owner's sticky one, or one of its own. */
  withConnection<T>(
    work: (connection: C) => T | PromiseLike<T>,
    options?: WaitOptions & RetryOptions,
  ): Promise<T> {
    try {
      is.callable(work, 'The first argument of withConnection');
      const bounds = options === undefined ? undefined : call.check('withConnection', options, call.BLOCK);
      return bounds?.retries
        ? runRepeatable(this.#runtime, work, bounds, bounds.retries)
        : runBlock(this.#runtime, work, bounds);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** A block inside BEGIN and COMMIT, rolled back if `work` throws. Nested calls are savepoints. */
  async transaction<T>(
    work: (connection: C) => T | PromiseLike<T>,
    options?: TransactionOptions & WaitOptions & RetryOptions,
  ): Promise<T> {
    is.callable(work, 'The first argument of transaction');
    return runTransaction(this.#runtime, work, call.check('transaction', options, call.TRANSACTION));
  }

  /** Each statement that `work`'s code sends through this pool runs with these server settings. The inner call wins. */
  withSettings<T>(settings: SettingValues, work: () => T | PromiseLike<T>): Promise<T> {
    return runWithSettings(this.#runtime, settings, work);
  }

  /**
   * Runs `hook` after the outermost commit, before `transaction` resolves; with no transaction, at once. If it
   * fails, that is an `error` event, or with no listener a process warning.
   */
  afterCommit(hook: () => unknown): void {
    addHook(this.#runtime, 'committed', is.callable(hook, 'The argument of afterCommit'));
  }

  /** Runs `hook` if the work done here is rolled back; with no transaction, never. */
  afterRollback(hook: () => unknown): void {
    addHook(this.#runtime, 'rolledBack', is.callable(hook, 'The argument of afterRollback'));
  }

  /** Whether the running code is in a call of `transaction` that has not ended. A pin does not count. */
  inTransaction(): boolean {
    return inTransaction(this.#runtime);
  }

  /** An object with the connection's methods. Each call is a block, and so joins an enclosing transaction. */
  proxy(): ConnectionProxy<C> {
    return createProxy(this.#runtime) as ConnectionProxy<C>;
  }

  /** For tests: has every borrower share one connection, inside a transaction, until the pin is released. */
  pin(): Promise<Pin> {
    return pin(this.#runtime);
  }

  /** The current owner's sticky connection, checked out on first use. Within a block, the block's. */
  connection(): Promise<C> {
    return stickyConnection(this.#runtime) as Promise<C>;
  }

  /** Gives back an owner's sticky connection, by default the current owner's. True if there was one. */
  releaseConnection(owner?: Owner): boolean {
    return releaseSticky(
      this.#runtime,
      owner === undefined ? currentScope()?.owner : anOwner(owner, 'owner'),
    );
  }

  /** Whether the running code has a sticky or block connection. Blind to `checkout`. */
  hasActiveConnection(): boolean {
    return hasActiveConnection(this.#runtime);
  }

  /** Whether any connection is open. */
  isConnected(): boolean {
    return this.#runtime.counts.open > 0;
  }

  /** A snapshot of each slot. */
  connections(): ConnectionSnapshot[] {
    return this.#runtime.steps.run(() => snapshots(this.#runtime));
  }

  /** The pool's counts. */
  stat(): PoolStat {
    return stat(this.#runtime);
  }

  /** Frees a connection's slot, and returns the driver's own connection, still open, for the caller to close. */
  remove(leaseOrConnection: Lease<C> | C): C {
    return remove(this.#runtime, leaseOrConnection) as C;
  }

  /** Changes `size`, or throws `ConfigError`. Surplus idle connections close now, and leased ones at checkin. */
  resize(size: number | string): Promise<void> {
    const checked = is.positiveCount(size, 'size');
    assertRoomForMinSize(checked, this.#runtime.config.minSize);
    return chores.maintain(this.#runtime, (runtime) => chores.resize(runtime, checked));
  }

  /** Takes back the connections of dead owners and of forgotten leases. */
  reap(): Promise<void> {
    return chores.maintain(this.#runtime, (runtime) => reapedBy(runtime, reapNow));
  }

  /** Closes those idle this long, by default `idleTimeoutMs`: longest first, and down to `minSize`. */
  async flush(minimumIdleMs?: Numeric): Promise<void> {
    const idleMs = minimumIdleMs === undefined ? undefined : is.duration(minimumIdleMs, 'minimumIdleMs');
    return chores.maintain(this.#runtime, (runtime) => chores.flush(runtime, idleMs));
  }

  /** Reaps, and closes every idle connection. `minSize` is not kept again until the next checkout. */
  flushAll(): Promise<void> {
    return chores.maintain(this.#runtime, chores.flushAll);
  }

  /** Adds slots up to `minSize`, without opening them, once the pool has been used. */
  prepopulate(): Promise<void> {
    return chores.maintain(this.#runtime, chores.prepopulate);
  }

  /** Closes the idle connections that have outlived `maxAgeMs`. */
  retireOldConnections(): Promise<void> {
    return chores.maintain(this.#runtime, chores.retireOld);
  }

  /** Pings the idle connections that have been silent for `keepaliveMs`. */
  keepAlive(): Promise<void> {
    return chores.maintain(this.#runtime, chores.keepAlive);
  }

  /** Opens connections up to `minSize`, once the pool has been used. A failure becomes an `error` event. */
  preconnect(): Promise<void> {
    return chores.maintain(this.#runtime, chores.preconnect);
  }

  /** Retires every connection: idle ones now, and leased ones at checkin. */
  recycle(): Promise<void> {
    return chores.maintain(this.#runtime, chores.recycle);
  }

  /** Collects and closes every connection. The pool stays usable. */
  disconnect(options?: ExclusiveOptions): Promise<void> {
    return runExclusive(this.#runtime, 'disconnect', options);
  }

  /** Collects every connection, and closes those whose adapter says `requiresReloading`. */
  clearReloadableConnections(options?: ExclusiveOptions): Promise<void> {
    return runExclusive(this.#runtime, 'clearReloadableConnections', options);
  }

  /** Resolves once `minSize` connections, and at least one, are open and answer. Else rejects with the cause. */
  async ready(options?: ReadyOptions): Promise<void> {
    return this.#runtime.readiness.wait(call.check('ready', options, call.READY).timeoutMs);
  }

  /** Refuses new checkouts, lets the others finish or steals them, and resolves when every socket is closed. */
  async close(options?: CloseOptions): Promise<void> {
    const { timeoutMs } = call.check('close', options, call.CLOSE);
    // Only a timeout that is given brings forward that of an earlier call.
    const usualMs = this.#runtime.isClosing ? Infinity : collectionTimeoutMs(this.checkoutTimeoutMs);
    return this.#runtime.close(timeoutMs ?? usualMs, () => letGoOfOwnWork(this.#runtime));
  }

  /** The same as `close()`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Adds a listener. If it throws or rejects, that becomes an `error` event. */
  on<Name extends keyof PoolEvents>(event: Name, listener: (payload: PoolEvents[Name]) => unknown): this {
    this.#runtime.events.add(event, listener);
    return this;
  }

  /** Removes a listener. */
  off<Name extends keyof PoolEvents>(event: Name, listener: (payload: PoolEvents[Name]) => unknown): this {
    this.#runtime.events.delete(event, listener);
    return this;
  }

  /** @internal */
  [inspect.custom](): string {
    return `${this.#runtime.events.label} ${inspect(this.stat())}`;
  }
}

markEntries(Pool.prototype, ['checkout', 'withConnection', 'transaction', 'connection', 'pin']);
