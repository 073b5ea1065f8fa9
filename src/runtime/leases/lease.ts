import type { Hold } from '../blocks/hold.js';
import { Fence } from '../../views/views.js';
import type { Loan } from './loan.js';

function refuseSecondEnd(loan: Loan): void {
  if (loan.ending === 'released' || loan.ending === 'discarded') throw loan.endedError();
}

/**
 * The right to use one connection, alone, until it is released. It ends exactly once.
 *
 * @example
 * ```ts
 * import type { Pool } from 'leasehold';
 * import type { Client } from 'pg';
 * declare const pool: Pool<Client>;
 *
 * await using lease = await pool.checkout();
 * await lease.connection.query('select 1');
 * ```
 */
export class Lease<C> {
  readonly #loan: Loan;
  readonly #hold: Hold | undefined;
  /** Made when the connection is first read. */
  #fence: Fence<unknown> | undefined = undefined;

  // Each promise of a lease looks for its `then`, and this ends the search early.
  static {
    Object.defineProperty(this.prototype, 'then', { value: undefined, writable: true });
  }

  /** @internal */
  constructor(loan: Loan, hold: Hold | undefined) {
    this.#loan = loan;
    this.#hold = hold;
  }

  /** The connection, or this lease's view of it if the adapter is fenced. Throws once the lease has ended. */
  get connection(): C {
    const loan = this.#loan;
    if (loan.ending !== undefined) throw loan.endedError();
    const { slot } = loan;
    if (!slot.fenced) return slot.connection as C;
    return (this.#fence ??= new Fence(slot.connection, slot.core.adapter.fenceRules, this)).view as C;
  }

  /**
   * Gives the connection back. A second call throws `LeaseEndedError`. If the pool has ended the lease itself,
   * this does nothing.
   */
  release(): void {
    refuseSecondEnd(this.#loan);
    this.#loan.checkIn('released');
  }

  /** Like `release`, but closes the connection. The promise resolves once it is closed, and never rejects. */
  discard(): Promise<void> {
    refuseSecondEnd(this.#loan);
    const loan = this.#loan;
    if (loan.ending !== undefined) return Promise.resolve();
    loan.discard('discarded');
    return loan.slot.core.untilSettled([loan.slot]);
  }

  /** Releases the lease if it has not ended. Never throws. */
  [Symbol.dispose](): void {
    this.#loan.checkIn('released');
  }

  /** Releases the lease if it has not ended. Never rejects. */
  [Symbol.asyncDispose](): Promise<void> {
    this.#loan.checkIn('released');
    return Promise.resolve();
  }

  /** @internal */
  static loanOf(value: unknown): Loan | undefined {
    return typeof value === 'object' && value !== null && #loan in value ? value.#loan : undefined;
  }

  /** @internal Ends the view of a lease whose loan has ended. Returns whether a call is still in flight. */
  static cutOff(lease: Lease<unknown>): boolean {
    const fence = lease.#fence;
    lease.#hold?.fail(undefined);
    if (fence === undefined) return false;
    fence.close(lease.#loan.endedError.bind(lease.#loan));
    return fence.busy;
  }
}
