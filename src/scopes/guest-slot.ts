import { TransactionPartlyCommittedError } from '../runtime/errors.js';
import type { Ending, LeaseRecord, LeaseSlot } from '../runtime/lender.js';
import type { TransactionGate } from './gate.js';
import { Turns } from './turns.js';

export const UNPINNED = { reason: 'unpinned' } as const;

/** For a pin that could not be rolled back. Later tests must not run on its connection. */
export function dropPinned(lease: LeaseRecord, cause: unknown): void {
  if (cause instanceof TransactionPartlyCommittedError) {
    lease.host.events.warn(
      'LEASEHOLD_PIN_COMMITTED',
      'a statement committed the pin, so what was written before it stays in the database.',
      'In MySQL a schema change does that, TRUNCATE too, and so may a procedure. Run it before pin().',
    );
  }
  lease.send('DISCARD', { reason: 'broken', cause });
}

/** Stands in for a slot before the guests of a pin. Their leases end as any do, and the real slot hears nothing. */
export class GuestSlot implements LeaseSlot {
  readonly id: number;
  readonly connection: unknown;
  readonly fenced: boolean;
  readonly irreplaceable = false;
  readonly isSettled = true;
  readonly gate: TransactionGate;
  /** Blocks of all guests take turns here, so that their savepoints never interleave. */
  readonly turns = new Turns();
  /** How many guests there have been. */
  admitted = 0;
  /** The pin has been released, or has lost its connection. */
  isClosed = false;
  /** Each with its number. */
  readonly #guests = new Map<LeaseRecord, number>();

  constructor(gate: TransactionGate) {
    const slot = gate.lease.slot!;
    this.id = slot.id;
    this.connection = slot.connection;
    this.fenced = slot.fenced;
    this.gate = gate;
  }

  /** Once the pin's own lease has ended, guests are refused: on another connection their work would stay. */
  admit(waiter: LeaseRecord): void {
    const { lease } = this.gate;
    if (lease.ending !== undefined) return waiter.refuse(lease.endedError());
    this.#guests.set(waiter, ++this.admitted);
    waiter.send('GRANT', this);
  }

  evict(ending: Ending): void {
    this.isClosed = true;
    this.gate.borrowed.prune(true);
    for (const guest of this.#guests.keys()) guest.send('REVOKE', ending);
  }

  /** Ends all guests but the first `count`, and any whose open transaction is about to be rolled back. */
  evictSince(count: number): void {
    const { open, borrowed } = this.gate;
    const inTransaction = new Set<unknown>([...open.map(({ block }) => block.lease), ...borrowed.borrowers]);
    borrowed.prune(true);
    for (const [guest, number] of this.#guests)
      if (number > count || inTransaction.has(guest.borrower)) guest.send('REVOKE', UNPINNED);
  }

  vacate(guest: LeaseRecord, hasCallInFlight: boolean): void {
    this.#guests.delete(guest);
    if (hasCallInFlight) this.send();
  }

  /** Whatever would have the connection closed or taken must wait for the pin's release. */
  send(): void {
    this.gate.lease.send('TAINT');
  }

  checkIn(): void {}
  retire(): void {}
}
