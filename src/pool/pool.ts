import { inspect } from 'node:util';
import type { TransactionOptions } from '../runtime/adapter.js';
import { runBlock } from '../runtime/blocks/block.js';
import { createProxy, type ConnectionProxy } from '../runtime/blocks/proxy.js';
import { hasActiveConnection, releaseSticky, stickyConnection } from '../runtime/blocks/sticky.js';
import { transaction } from '../runtime/blocks/transaction.js';
import * as call from '../runtime/call-options.js';
import type {
  CheckoutOptions,
  CloseOptions,
  ExclusiveOptions,
  WaitOptions,
} from '../runtime/call-options.js';
import * as is from '../runtime/checks.js';
import type { Numeric, PoolConfig, ResolvedConfig } from '../runtime/config.js';
import { systemEnvironment, type Environment } from '../runtime/environment.js';
import { feedInspector } from '../runtime/inspection/feed.js';
import { checkin, remove } from '../runtime/leases/hand-back.js';
import type { Lease } from '../runtime/leases/lease.js';
import { pin, type Pin } from '../runtime/leases/pin.js';
import { anOwner, type Owner } from '../runtime/owners/owner.js';
import { currentOwner, currentScope } from '../runtime/owners/scope.js';
import { close } from '../runtime/pool/closing.js';
import { Core } from '../runtime/pool/core.js';
import { runExclusive } from '../runtime/pool/exclusive.js';
import { snapshots, stat } from '../runtime/pool/snapshots.js';
import { reapedBy, reapNow } from '../runtime/reaper/reap.js';
import { startReaping } from '../runtime/reaper/reaper.js';
import * as steps from '../runtime/reaper/steps.js';
import type { ConnectionSnapshot, PoolEvents, PoolStat } from '../runtime/reports.js';
import { assertRoomForMinSize, collectionTimeoutMs, resolveConfig } from '../runtime/resolve-config.js';
import { checkout, checkoutWith } from '../runtime/waiting/checkout.js';

/** A pool of connections of type `C`, made by {@link createPool}. */
export class Pool<C> {
  readonly #core: Core;

  /** @internal */
  constructor(config: PoolConfig<C>, environment: Environment = systemEnvironment) {
    this.#core = new Core(resolveConfig(config) as ResolvedConfig<unknown>, environment);
    startReaping(this.#core);
    if (this.#core.config.inspect) feedInspector(this.#core, this.#core.config.inspect);
  }

  /** @internal */
  static coreOf(value: unknown): Core | undefined {
    return typeof value === 'object' && value !== null && #core in value ? value.#core : undefined;
  }

  /** The options as they stand, with the defaults filled in. */
  get config(): Readonly<ResolvedConfig<C>> {
    return Object.freeze({ ...(this.#core.config as ResolvedConfig<C>) });
  }
  /** The most connections that there may be. See {@link Pool.resize}. */
  get size(): number {
    return this.#core.config.size;
  }
  /** A label, and part of the registry's key. */
  get name(): string {
    return this.#core.config.name;
  }
  /** A label, and part of the registry's key. */
  get role(): string {
    return this.#core.config.role;
  }
  /** A label, and part of the registry's key. */
  get shard(): string {
    return this.#core.config.shard;
  }
  /** The timeout of later checkouts. */
  get checkoutTimeoutMs(): number {
    return this.#core.config.checkoutTimeoutMs;
  }
  set checkoutTimeoutMs(value: number | string) {
    this.#core.config.checkoutTimeoutMs = is.duration(value, 'checkoutTimeoutMs');
  }
  /** Whether the pool may open connections. */
  get automaticReconnect(): boolean {
    return this.#core.config.automaticReconnect;
  }
  set automaticReconnect(value: boolean) {
    this.#core.step(() => (this.#core.config.automaticReconnect = is.flag(value, 'automaticReconnect')));
  }

  /** Resolves to a new lease, which the caller must release. Blocks and `connection()` never reuse it. */
  checkout(options?: CheckoutOptions): Promise<Lease<C>> {
    const core = this.#core;
    return (options === undefined ? checkout(core, currentOwner()) : checkoutWith(core, options)) as Promise<
      Lease<C>
    >;
  }

  /** The same as `lease.release()`, but throws for anything other than a lease of this pool. */
  checkin(lease: Lease<C>): void {
    checkin(this.#core, lease);
  }

  /** Lends a connection for a block: the enclosing block's, the owner's sticky one, or one of its own. */
  withConnection<T>(work: (connection: C) => T | PromiseLike<T>, options?: WaitOptions): Promise<T> {
    try {
      is.callable(work, 'The first argument of withConnection');
      const bounds = options === undefined ? undefined : call.check('withConnection', options, call.WAIT);
      return runBlock(this.#core, work, bounds);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** A block inside BEGIN and COMMIT, rolled back if `work` throws. Nested calls are savepoints. */
  async transaction<T>(
    work: (connection: C) => T | PromiseLike<T>,
    options?: TransactionOptions & WaitOptions,
  ): Promise<T> {
    is.callable(work, 'The first argument of transaction');
    return transaction(this.#core, work, call.check('transaction', options, call.TRANSACTION));
  }

  /** An object with the connection's methods. Each call is a block, and so joins an enclosing transaction. */
  proxy(): ConnectionProxy<C> {
    return createProxy(this.#core) as ConnectionProxy<C>;
  }

  /** For tests: has every borrower share one connection, inside a transaction, until the pin is released. */
  pin(): Promise<Pin> {
    return pin(this.#core);
  }

  /** The current owner's sticky connection, checked out on first use. Within a block, the block's. */
  connection(): Promise<C> {
    return stickyConnection(this.#core) as Promise<C>;
  }

  /** Gives back an owner's sticky connection, by default the current owner's. True if there was one. */
  releaseConnection(owner?: Owner): boolean {
    return releaseSticky(this.#core, owner === undefined ? currentScope()?.owner : anOwner(owner, 'owner'));
  }

  /** Whether the running code has a sticky or block connection. Blind to `checkout`. */
  hasActiveConnection(): boolean {
    return hasActiveConnection(this.#core);
  }

  /** Whether any connection is open. */
  isConnected(): boolean {
    return this.#core.census.open > 0;
  }

  /** A snapshot of each slot. */
  connections(): ConnectionSnapshot[] {
    return snapshots(this.#core);
  }

  /** The pool's counts. */
  stat(): PoolStat {
    return stat(this.#core);
  }

  /** Frees a connection's slot, and returns the driver's own connection, still open, for the caller to close. */
  remove(leaseOrConnection: Lease<C> | C): C {
    return remove(this.#core, leaseOrConnection) as C;
  }

  /** Changes `size`, or throws `ConfigError`. Surplus idle connections close now, and leased ones at checkin. */
  resize(size: number | string): Promise<void> {
    const checked = is.positiveCount(size, 'size');
    assertRoomForMinSize(checked, this.#core.config.minSize);
    return steps.maintain(this.#core, (core) => steps.resize(core, checked));
  }

  /** Takes back the connections of dead owners and of forgotten leases. */
  reap(): Promise<void> {
    return steps.maintain(this.#core, (core) => reapedBy(core, reapNow));
  }

  /** Closes those idle this long, by default `idleTimeoutMs`: longest first, and down to `minSize`. */
  async flush(minimumIdleMs?: Numeric): Promise<void> {
    const idleMs = minimumIdleMs === undefined ? undefined : is.duration(minimumIdleMs, 'minimumIdleMs');
    return steps.maintain(this.#core, (core) => steps.flush(core, idleMs));
  }

  /** Reaps, and closes every idle connection. `minSize` is not kept again until the next checkout. */
  flushAll(): Promise<void> {
    return steps.maintain(this.#core, steps.flushAll);
  }

  /** Adds slots up to `minSize`, without opening them, once the pool has been used. */
  prepopulate(): Promise<void> {
    return steps.maintain(this.#core, steps.prepopulate);
  }

  /** Closes the idle connections that have outlived `maxAgeMs`. */
  retireOldConnections(): Promise<void> {
    return steps.maintain(this.#core, steps.retireOld);
  }

  /** Pings the idle connections that have been silent for `keepaliveMs`. */
  keepAlive(): Promise<void> {
    return steps.maintain(this.#core, steps.keepAlive);
  }

  /** Opens connections up to `minSize`, once the pool has been used. A failure becomes an `error` event. */
  preconnect(): Promise<void> {
    return steps.maintain(this.#core, steps.preconnect);
  }

  /** Retires every connection: idle ones now, and leased ones at checkin. */
  recycle(): Promise<void> {
    return steps.maintain(this.#core, steps.recycle);
  }

  /** Collects and closes every connection. The pool stays usable. */
  async disconnect(options?: ExclusiveOptions): Promise<void> {
    const { force = false } = call.check('disconnect', options, call.EXCLUSIVE);
    return runExclusive(this.#core, 'disconnect', force);
  }

  /** Collects every connection, and closes those whose adapter says `requiresReloading`. */
  async clearReloadableConnections(options?: ExclusiveOptions): Promise<void> {
    const { force = false } = call.check('clearReloadableConnections', options, call.EXCLUSIVE);
    return runExclusive(this.#core, 'clearReloadableConnections', force);
  }

  /** Resolves once `minSize` connections, and at least one, are open. Else rejects with the cause. */
  ready(): Promise<void> {
    return this.#core.readiness.wait();
  }

  /** Refuses new checkouts, lets the others finish or steals them, and resolves when every socket is closed. */
  async close(options?: CloseOptions): Promise<void> {
    const { timeoutMs } = call.check('close', options, call.CLOSE);
    return close(this.#core, timeoutMs ?? collectionTimeoutMs(this.checkoutTimeoutMs));
  }

  /** The same as `close()`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Adds a listener. If it throws or rejects, that becomes an `error` event. */
  on<Name extends keyof PoolEvents>(event: Name, listener: (payload: PoolEvents[Name]) => unknown): this {
    this.#core.events.add(event, listener);
    return this;
  }

  /** Removes a listener. */
  off<Name extends keyof PoolEvents>(event: Name, listener: (payload: PoolEvents[Name]) => unknown): this {
    this.#core.events.delete(event, listener);
    return this;
  }

  /** @internal */
  [inspect.custom](): string {
    return `${this.#core.label} ${inspect(this.stat())}`;
  }
}
