import {
  lendAsGuest,
  type Borrower,
  type Ending,
  type LeaseRecord,
  type LeaseSlot,
} from '../runtime/lender.js';
import type { Delay, Enclosure, Gate } from '../views/index.js';
import type { TransactionGate } from './gate.js';
import { Silence } from './silence.js';
import type { Transaction } from './transaction.js';

/** A client that is still held after its transaction's function has returned may finish, unless it is this silent. */
const LAST_SILENCE_MS = 100;

/** The borrowers that have joined the transaction on one lease. Each has a lease of its own, on that connection. */
export class Guests {
  /** The transaction's own. */
  readonly lease: LeaseRecord;
  readonly gate: TransactionGate;
  readonly #leases = new Set<LeaseRecord>();
  #slot: JoinedSlot | undefined = undefined;
  #silence: Silence | undefined = undefined;
  #review: (() => void) | undefined = undefined;

  constructor(lease: LeaseRecord, gate: TransactionGate) {
    this.lease = lease;
    this.gate = gate;
  }

  /** Whether one that joined in `transaction`, or in a savepoint that it has kept, is still there. */
  hasAnyIn(transaction: Transaction): boolean {
    for (const { slot } of this.#leases)
      if ((slot as JoinedSlot).transaction.heir === transaction) return true;
    return false;
  }

  admit(transaction: Transaction): Borrower {
    if (this.#slot?.transaction !== transaction) this.#slot = new JoinedSlot(this, transaction);
    return lendAsGuest(this.lease.host, this.#slot, this.#leases);
  }

  /** Resolves when those have all left, or fallen silent. One that is never released must not hold up a commit. */
  finishedIn(transaction: Transaction): Promise<void> {
    return new Promise((resolve) => {
      const review = (): void =>
        void ((!this.hasAnyIn(transaction) || silence.hasLasted(LAST_SILENCE_MS)) && resolve());
      const silence = (this.#silence = new Silence(this.gate.lease, review));
      (this.#review = review)();
    });
  }

  called(): void {
    this.#silence?.break();
  }

  left(guest: LeaseRecord): void {
    this.#leases.delete(guest);
    this.#review?.();
  }

  evict(ending: Ending): void {
    for (const guest of this.#leases) guest.send('REVOKE', ending);
  }
}

/** Stands in for a slot before the guests that joined in one transaction or savepoint, and is their gate. */
export class JoinedSlot implements LeaseSlot, Gate {
  readonly id: number;
  readonly connection: unknown;
  readonly transaction: Transaction;
  readonly fenced = true;
  readonly irreplaceable = false;
  readonly isSettled = true;
  readonly isJoined = true;
  readonly guests: Guests;

  constructor(guests: Guests, transaction: Transaction) {
    const slot = guests.lease.slot!;
    this.id = slot.id;
    this.connection = slot.connection;
    this.guests = guests;
    this.transaction = transaction;
  }

  get gate(): Gate {
    return this;
  }
  get enclosure(): Enclosure | undefined {
    return this.guests.gate.enclosure;
  }

  admit(): Delay | Error | undefined {
    const { guests } = this;
    guests.called();
    return guests.gate.admit(this.transaction, guests.lease);
  }

  isLeftOpenBy(borrower: object): boolean {
    return this.guests.gate.isLeftOpenBy(borrower);
  }

  vacate(guest: LeaseRecord): void {
    this.guests.left(guest);
  }

  /** A guest that wants the connection closed must wait for the transaction's end. */
  send(event: Parameters<LeaseSlot['send']>[0]): void {
    const { lease } = this.guests;
    if (event === 'DISCARD' && lease.is('held')) lease.slot!.retire('discarded');
  }

  checkIn(): void {}
  retire(): void {}
}
