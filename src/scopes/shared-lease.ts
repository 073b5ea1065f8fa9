import {
  closeViews,
  openViews,
  RETURNED,
  type Applicant,
  type Borrower,
  type Bounds,
  type Ending,
  type LeaseOwner,
  type LeaseRecord,
  type Lender,
} from '../runtime/lender.js';
import type { Delay, Enclosure, Gate, Views } from '../views/index.js';
import { openStreamOf } from './behind-stream.js';
import { TransactionGate } from './gate.js';
import { GuestSlot } from './guest-slot.js';
import { Guests } from './guests.js';
import { currentScope, enclosingBlock } from './scope.js';
import type { Transaction } from './transaction.js';
import { Turns } from './turns.js';
import type { Wait } from './wait.js';

/** The borrower of a lease that blocks and a sticky connection share. Its machine says when it goes back. */
export class SharedLease implements Applicant, Gate {
  readonly lender: Lender;
  /** For its outermost blocks. The checkout itself has the first turn. */
  readonly turns = new Turns();
  record!: LeaseRecord;
  /** A transaction that began on another lease has been tried again on it. */
  isRetried = false;
  /** Set from when a borrower joins a transaction on it until the outermost one ends. */
  guests: Guests | undefined = undefined;
  readonly #purpose: 'SHARE' | 'STICK';
  #views: Views<unknown> | undefined = undefined;
  #gate: TransactionGate | undefined = undefined;
  #waits: Set<Wait> | undefined = undefined;

  constructor(lender: Lender, purpose: 'SHARE' | 'STICK') {
    this.lender = lender;
    this.#purpose = purpose;
  }

  get isHeld(): boolean {
    return this.record.is('held');
  }
  get isSticky(): boolean {
    return this.record.is('byOwner') || this.record.is('forOwner');
  }
  /** Set if it is only the guest of a pin. */
  get pin(): GuestSlot | undefined {
    const { slot } = this.record;
    return slot instanceof GuestSlot ? slot : undefined;
  }
  /** The blocks, at any depth, that are waiting for a turn on it. */
  get waits(): Set<Wait> {
    return (this.#waits ??= new Set());
  }

  get gate(): TransactionGate {
    return (this.#gate ??= this.pin?.gate ?? this.#ownGate());
  }

  get enclosure(): Enclosure | undefined {
    return this.#gate?.enclosure;
  }

  /** What a block outside any transaction gets. Throws once the lease has ended. */
  get connection(): unknown {
    const { record } = this;
    if (record.ending !== undefined) throw record.endedError();
    return record.slot!.fenced
      ? (this.#views ??= openViews(record, this, this)!).view
      : record.slot!.connection;
  }

  /** The same, behind another gate. */
  through(gate: Gate | undefined): unknown {
    const { connection } = this;
    return this.#views ? this.#views.through(gate) : connection;
  }

  admit(): Delay | Error | undefined {
    // Most leases never see a transaction or a stream, and need no gate of their own.
    const isPlain = !this.#gate && !this.pin && !enclosingBlock(this.lender, currentScope())?.transaction;
    return isPlain && !openStreamOf(this.record) ? undefined : this.gate.admit(undefined, this.record);
  }

  checkOut(owner: LeaseOwner | undefined, bounds?: Bounds): Promise<unknown> {
    this.turns.takeFirst(this);
    return this.lender.checkout(owner, bounds, this);
  }

  /** Lends its connection, within `transaction`. */
  join(transaction: Transaction): Borrower {
    return (this.guests ??= new Guests(this.record, this.gate)).admit(transaction);
  }

  evictGuests(ending: Ending): void {
    this.guests?.evict(ending);
    this.guests = undefined;
  }

  applied(record: LeaseRecord): void {
    this.record = record;
    if (this.#purpose === 'SHARE') record.blocks = 1;
    record.step(this.#purpose);
  }

  granted(): void {
    this.turns.pass(this);
  }

  blockDone(): void {
    if (--this.record.blocks === 0) this.record.send('BLOCKS_DONE', RETURNED);
  }

  cutOff(): boolean {
    this.#waits?.forEach((wait) => wait.aborted(this.record.endedError()));
    this.evictGuests(this.record.ending!);
    if (this.#gate && !this.pin) this.#closeGate(this.#gate);
    if (this.#gate?.open.length && this.record.ending!.reason !== 'broken') this.#interruptSoon(this.#gate);
    return closeViews(this.record, this.#views);
  }

  /**
   * A transaction whose connection was taken can only fail, so its caller need not wait for a function that is stuck.
   * One that ends by itself just now keeps its own error. One that an inner pin cleared away is no longer open, and
   * fails only when its function ends: a rejection that nobody awaits would fail the next test.
   */
  #interruptSoon(gate: TransactionGate): void {
    const interrupt = (): void => {
      for (const { block, interrupt } of gate.open)
        if (block.lease === this) interrupt?.(this.record.endedError());
    };
    this.lender.steps.environment.setTimer(interrupt, 0);
  }

  #closeGate(gate: TransactionGate): void {
    const { config, events } = this.lender;
    const ask = (): Error | undefined =>
      config.adapter.transactions?.committedEarly?.(this.record.slot!.connection);
    for (const transaction of gate.open) transaction.doubt ??= events.attempt(ask, undefined);
    gate.close();
  }

  #ownGate(): TransactionGate {
    let control: unknown;
    return new TransactionGate(this.lender, this.record, () => (control ??= this.through(undefined)));
  }
}
