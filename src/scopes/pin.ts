import { UsageError } from '../runtime/errors.js';
import {
  closeViews,
  openViews,
  RETURNED,
  type Applicant,
  type LeaseRecord,
  type Lender,
  type Pinner,
} from '../runtime/lender.js';
import type { Views } from '../views/index.js';
import { TransactionGate } from './gate.js';
import { dropPinned, GuestSlot, UNPINNED } from './guest-slot.js';
import { InnerPins } from './inner-pin.js';
import { currentScope } from './scope.js';
import { releaseSticky } from './sticky.js';

/**
 * For tests: until it is released, every borrower of its pool shares one connection, inside a transaction.
 * A pin within a pin is a savepoint, and its release rolls back only what was done since.
 *
 * @example
 * ```ts
 * import type { Pool } from 'leasehold';
 * import type { Client } from 'pg';
 * declare const pool: Pool<Client>;
 *
 * await using pin = await pool.pin();
 * await pool.withConnection((db) => db.query('delete from accounts')); // rolled back with the pin
 * ```
 */
export interface Pin {
  /** Ends the leases that share the connection, rolls back and gives it back. Calling it again is harmless. */
  release(): Promise<void>;
  /** The same as `release`. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** The borrower of a pinned pool's one real lease. */
class PinBorrower implements Applicant, Pinner {
  readonly #lender: Lender;
  #lease!: LeaseRecord;
  #views: Views<unknown> | undefined = undefined;
  #guests: GuestSlot | undefined = undefined;
  #inner: InnerPins | undefined = undefined;
  #released: Promise<void> | undefined = undefined;

  constructor(lender: Lender) {
    this.#lender = lender;
  }

  applied(lease: LeaseRecord): void {
    this.#lease = lease;
  }

  async begin(): Promise<void> {
    const lender = this.#lender;
    const lease = this.#lease;
    if (lease.slot instanceof GuestSlot) {
      lease.send('RELEASE', { reason: 'released' });
      throw refusal(lender);
    }
    this.#views = openViews(lease, this);
    try {
      await lender.config.adapter.transactions?.begin(this.#connection(), {});
      this.#connection();
      this.#guests = new GuestSlot(new TransactionGate(lender, lease, () => this.#connection(), 1));
      lender.steps.run(() => {
        if (!lender.pin(this)) throw refusal(lender);
        lease.send('PIN');
      });
    } catch (error) {
      await this.release();
      throw error;
    }
  }

  nest(): Promise<() => Promise<void>> {
    return (this.#inner ??= new InnerPins(this.#lender, this.#guests!)).add();
  }

  share(waiter: LeaseRecord): void {
    this.#guests!.admit(waiter);
  }

  release(): Promise<void> {
    const lender = this.#lender;
    return (this.#released ??= lender.steps.run(() => {
      this.#guests?.evict(UNPINNED);
      if (lender.pinner === this) lender.unpin();
      return Promise.resolve().then(() => this.#rollBack());
    }));
  }

  cutOff(): boolean {
    this.#guests?.evict(this.#lease.ending!);
    this.#guests?.gate.close();
    return closeViews(this.#lease, this.#views);
  }

  /** Throws once the lease has ended. */
  #connection(): unknown {
    if (this.#lease.ending !== undefined) throw this.#lease.endedError();
    return this.#views ? this.#views.view : this.#lease.slot!.connection;
  }

  async #rollBack(): Promise<void> {
    const lease = this.#lease;
    const idle = this.#guests?.gate.idle;
    if (idle) await idle;
    if (lease.ending !== undefined) return;
    try {
      await this.#lender.config.adapter.transactions?.rollback(this.#connection());
      lease.send('RELEASE', lease.is('tainted') ? UNPINNED : RETURNED);
    } catch (cause) {
      dropPinned(lease, cause);
    }
    await this.#lender.steps.until(() => lease.slot!.isSettled);
  }
}

function refusal(lender: Lender): Error {
  if (lender.isClosing) return lender.closedError();
  const obstacle = lender.pinner
    ? 'is pinned already, by a call made at the same time. Await that pin'
    : 'is being disconnected. Await that';
  return new UsageError(`${lender.events.label} ${obstacle} before calling pin().`);
}

async function pinFirst(lender: Lender): Promise<() => Promise<void>> {
  releaseSticky(lender, currentScope()?.owner);
  const borrower = new PinBorrower(lender);
  await lender.checkout(undefined, undefined, borrower);
  await borrower.begin();
  return () => borrower.release();
}

export async function pin(lender: Lender): Promise<Pin> {
  const release = await (lender.pinner instanceof PinBorrower ? lender.pinner.nest() : pinFirst(lender));
  return { release, [Symbol.asyncDispose]: release };
}
