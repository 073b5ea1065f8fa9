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
  readonly #lease: Lease<Connection>;
  readonly #view: Promised;
  // Most borrowers use one of the two APIs, so each gets its members when it is first asked for.
  #promised: Promised | undefined;
  #core: Core | undefined;
  #isReturned = false;

  constructor(lending: Lending<Connection>, lease: Lease<Connection>) {
    this.lending = lending;
    this.#lease = lease;
    const view = (this.#view = lease.connection as Promised);

    // Each of any number of borrowers side by side may add a listener, as TypeORM's do.
    if (lending.isShared(lease)) behindView(view).setMaxListeners(0).connection.setMaxListeners(0);

    if (!hasBorrowListeners(lending) || acquired.has(behindView(view))) return;
    acquired.add(behindView(view));
    announce(lending.dropIn as EventEmitter, 'acquire', this.core);
  }

  /** Undefined for a connection that no drop-in lent. */
  static of(core: Core): Loan | undefined {
    return (core as { [LOAN]?: Loan })[LOAN];
  }

  get promised(): Promised {
    return (this.#promised ??= this.#equipPromised(this.#view));
  }

  get core(): Core {
    if (this.#core !== undefined) return this.#core;
    // Once `promised` has its members, this read equips what it gives.
    const core = this.#view.connection;
    return (this.#core ??= this.#equipCore(core));
  }

  /** What the borrower began and did not end. On a shared connection, the pool's own transaction does not count. */
  get leftOpen(): LeftOpen | undefined {
    if (!this.lending.isShared(this.#lease)) return leftOpen(behindView(this.#view));
    return this.lending.isLeftOpenBy(this.#view) ? 'transaction' : undefined;
  }

  #equipPromised(promised: Promised): Promised {
    // Made apart, because V8 is slow to name a function after a symbol.
    const dispose = (): Promise<void> => Promise.resolve(this.#release());
    attach(promised, {
      release: () => this.#release(),
      destroy: () => void this.#discard(),
      end: () => this.#end(),
      connection: new OnFirstRead((core) => (this.#core ??= this.#equipCore(core as Core))),
      [Symbol.asyncDispose]: dispose,
    });
    return promised;
  }

  #equipCore(core: Core): Core {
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
      acquired.delete(behindView(this.#view));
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
    if (core.config.gracefulEnd) return comesToRest(behindView(this.#view)).then(() => this.#discard());
    const standIn = { config: core.config, emit: core.emit.bind(core), release: () => this.#release() };
    (driver.PoolConnection.prototype as { end(): void }).end.call(standIn);
  }
}
