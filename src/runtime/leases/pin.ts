import { releaseSticky } from '../blocks/sticky.js';
import { Turns } from '../blocks/turns.js';
import { UsageError, type LeaseEndReason } from '../errors.js';
import { currentScope } from '../owners/scope.js';
import { closedError, isClosing } from '../pool/closing.js';
import type { Core } from '../pool/core.js';
import { checkout } from '../waiting/checkout.js';
import type { Waiter } from '../waiting/waiter.js';
import { Lease } from './lease.js';
import { Loan } from './loan.js';

/**
 * For tests: until it is released, every borrower of its pool shares one connection, inside a transaction.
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
export class Pin {
  /** @internal The one real lease. If it breaks, borrowers are refused: on another their work would stay. */
  readonly loan: Loan;
  /** @internal */
  readonly shares = new Set<Loan>();
  /** @internal Blocks of all borrowers take turns here, so that their savepoints never interleave. */
  readonly turns = new Turns();
  readonly #lease: Lease<unknown>;
  /** No sharer was cut off while it might still be at work. */
  #isTrusted = true;
  #released: Promise<void> | undefined;

  /** @internal */
  constructor(lease: Lease<unknown>) {
    this.#lease = lease;
    this.loan = Lease.loanOf(lease)!;
  }

  /** Ends the leases that share the connection, rolls back and gives it back. Calling it again is harmless. */
  release(): Promise<void> {
    const { core } = this.loan.slot;
    return (this.#released ??= core.step(() => {
      if (core.pin === this) {
        this.endShares('unpinned');
        core.pin = undefined;
        core.actor.send('UNPIN');
      }
      return Promise.resolve().then(() => this.#rollBack());
    }));
  }

  /** The same as `release`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  /** @internal */
  share(waiter: Waiter): void {
    if (this.loan.ending !== undefined) return waiter.refuse(this.loan.endedError());
    const loan = new Loan(this.loan.slot, waiter, this);
    this.shares.add(loan);
    waiter.grant(loan);
    loan.slot.core.changes++;
  }

  /** @internal */
  endShares(reason: LeaseEndReason, cause?: unknown): void {
    for (const share of this.shares) share.revoke(reason, cause);
  }

  /** @internal */
  distrust(): void {
    this.#isTrusted = false;
  }

  async #rollBack(): Promise<void> {
    const { loan } = this;
    const { slot } = loan;
    if (loan.ending !== undefined) return;
    try {
      await slot.core.adapter.transactions?.rollback(this.#lease.connection);
      if (this.#isTrusted) loan.checkIn('returned');
      else loan.revoke('unpinned');
    } catch (error) {
      if (slot.irreplaceable && !this.#isTrusted) loan.revoke('broken', error);
      else loan.discard('broken', error);
    }
    await slot.core.untilSettled([slot]);
  }
}

function refusal(core: Core): Error {
  if (isClosing(core)) return closedError(core);
  const obstacle = core.pin ? 'is pinned already. Release that pin' : 'is being disconnected. Await that';
  return new UsageError(`${core.label} ${obstacle} before calling pin().`);
}

export async function pin(core: Core): Promise<Pin> {
  if (core.pin) throw refusal(core);
  releaseSticky(core, currentScope()?.owner);
  const lease = await checkout(core);
  const pin = new Pin(lease);
  if (pin.loan.pin) {
    lease.release();
    throw refusal(core);
  }
  try {
    await core.adapter.transactions?.begin(lease.connection, {});
    if (pin.loan.ending !== undefined) throw pin.loan.endedError();
    core.step(() => {
      if (!core.actor.send('PIN')) throw refusal(core);
      core.pin = pin;
    });
    return pin;
  } catch (error) {
    await pin.release();
    throw error;
  }
}
