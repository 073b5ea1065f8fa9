import type { EventEmitter } from 'node:events';
import type { Connection } from 'mysql2/promise';
import { comesToRest, leftOpen, type LeftOpen } from '../../adapters/mysql2/for-drop-in.js';
import type { Lease } from '../../index.js';
import { nextTick } from '../../runtime/real-timers.js';
import { attach, behindView, OnFirstRead } from '../../views/index.js';
import { announce, type Lending } from '../drop-in/index.js';
import { driver, promiseDriver, type Callback, type Core, type Promised } from './driver.js';

const LOAN = Symbol('loan');

/** The connections whose last event was `acquire`. mysql2 emits none as one goes from a borrower to a waiter. */
const acquired = new WeakSet<Connection>();

export function hasBorrowListeners({ dropIn }: Lending<Connection>): boolean {
  const pool = dropIn as EventEmitter | undefined;
  return pool !== undefined && pool.listenerCount('acquire') + pool.listenerCount('release') > 0;
}

/** One lease as mysql2's borrowers know it: a connection in each of the two APIs, which can give itself back. */
export class Loan {
  readonly lending: Lending<Connection>;
  readonly promised: Promised;
  readonly #lease: Lease<Connection>;
  #isReturned = false;

  constructor(lending: Lending<Connection>, lease: Lease<Connection>) {
    this.lending = lending;
    this.#lease = lease;
    const promised = (this.promised = lease.connection as Promised);
    // Made apart, because V8 is slow to name a function after a symbol.
    const dispose = (): Promise<void> => Promise.resolve(this.#release());
    attach(promised, {
      release: () => this.#release(),
      destroy: () => void this.#discard(),
      end: () => this.#end(),
      connection: new OnFirstRead((core) => this.#equip(core as Core)),
      [Symbol.asyncDispose]: dispose,
    });

    // Each of any number of borrowers side by side may add a listener, as TypeORM's do.
    if (lending.isShared(lease)) behindView(promised).setMaxListeners(0).connection.setMaxListeners(0);

    if (!hasBorrowListeners(lending) || acquired.has(behindView(promised))) return;
    acquired.add(behindView(promised));
    announce(lending.dropIn as EventEmitter, 'acquire', this.core);
  }

  /** Undefined for a connection that no drop-in lent. */
  static of(core: Core): Loan | undefined {
    return (core as { [LOAN]?: Loan })[LOAN];
  }

  get core(): Core {
    return this.promised.connection;
  }

  /** What the borrower began and did not end. On a shared connection, the pool's own transaction does not count. */
  get leftOpen(): LeftOpen | undefined {
    if (!this.lending.isShared(this.#lease)) return leftOpen(behindView(this.promised));
    return this.lending.isLeftOpenBy(this.promised) ? 'transaction' : undefined;
  }

  #equip(core: Core): Core {
    const release = (): void => this.#release();
    attach(core, {
      release,
      destroy: () => void this.#discard(),
      end: (callback?: Callback) => void this.#end().then(() => callback && nextTick(callback)),
      promise: (Own = Promise) =>
        Own === Promise ? this.promised : new promiseDriver.PromisePoolConnection(core, Own),
      [Symbol.dispose]: release,
      [LOAN]: this,
    });
    return core;
  }

  /** A second call does nothing, as in mysql2. TypeORM makes one. */
  #release(): void {
    if (this.#isReturned) return;
    this.#isReturned = true;
    const { watch, dropIn } = this.lending;
    if (hasBorrowListeners(this.lending) && watch.counts.waiting <= watch.counts.coming && this.#isHeld) {
      acquired.delete(behindView(this.promised));
      announce(dropIn as EventEmitter, 'release', this.core);
    }
    this.#lease[Symbol.dispose]();
  }

  /** False once the pool has ended the lease itself, as it does when the connection breaks. */
  get #isHeld(): boolean {
    try {
      return this.#lease.connection !== undefined;
    } catch {
      return false;
    }
  }

  async #discard(): Promise<void> {
    if (this.#isReturned) return;
    this.#isReturned = true;
    await this.#lease.discard();
  }

  /** Closes the connection if `gracefulEnd` is on, and else releases it, with mysql2's warning. */
  async #end(): Promise<void> {
    if (this.#isReturned) return;
    const core = behindView(this.core);
    if (core.config.gracefulEnd) return comesToRest(behindView(this.promised)).then(() => this.#discard());
    const standIn = { config: core.config, emit: core.emit.bind(core), release: () => this.#release() };
    (driver.PoolConnection.prototype as { end(): void }).end.call(standIn);
  }
}
