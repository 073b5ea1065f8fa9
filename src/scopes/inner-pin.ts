import { UsageError } from '../runtime/errors.js';
import type { Lender } from '../runtime/lender.js';
import { dropPinned, type GuestSlot } from './guest-slot.js';
import { currentScope, enclosingBlock } from './scope.js';
import { Patience } from './wait.js';

interface InnerPin {
  readonly savepoint: string;
  /** How many guests had been admitted before it. */
  readonly guestsBefore: number;
}

/** The pins within a pin. Each is a savepoint, which lies below every transaction of the guests. */
export class InnerPins {
  readonly #lender: Lender;
  readonly #guests: GuestSlot;
  /** Outermost first. */
  readonly #open: InnerPin[] = [];
  #count = 0;
  /** The latest release. */
  #released: Promise<void> = Promise.resolve();

  constructor(lender: Lender, guests: GuestSlot) {
    this.#lender = lender;
    this.#guests = guests;
  }

  /** Gives the function that releases the new pin. */
  async add(): Promise<() => Promise<void>> {
    const lender = this.#lender;
    const { gate } = this.#guests;
    const around = enclosingBlock(lender, currentScope())?.transaction;
    if (around && gate.open.includes(around)) {
      throw new UsageError(
        `${lender.events.label} cannot be pinned again inside a transaction, whose end would take that pin ` +
          'with it. Call pin() outside transaction().',
      );
    }
    const patience = new Patience(lender);
    const mustWait = (): boolean => gate.isHeld || gate.open.length > 0 || gate.borrowed.isInUse;
    while (mustWait() && !this.#isOver) await gate.line.while(patience, mustWait, 'ofBegin');
    this.#assertPinned();
    const pin = { savepoint: `leasehold_pin_${++this.#count}`, guestsBefore: this.#guests.admitted };
    await gate.hold(() => lender.config.adapter.transactions?.savepoint(gate.control(), pin.savepoint));
    this.#assertPinned();
    this.#open.push(pin);
    return () => this.#release(pin);
  }

  get #isOver(): boolean {
    return this.#guests.isClosed || this.#guests.gate.lease.ending !== undefined;
  }

  #assertPinned(): void {
    const { lease } = this.#guests.gate;
    if (lease.ending !== undefined) throw lease.endedError();
    if (this.#isOver)
      throw new UsageError('The pin around this one was released before pin() was done. Await pin() first.');
  }

  /** Those within it go with it. */
  #release(pin: InnerPin): Promise<void> {
    if (!this.#open.includes(pin) || this.#isOver) return this.#released;
    this.#open.length = this.#open.indexOf(pin);
    const { gate } = this.#guests;
    const earlier = gate.idle;
    return (this.#released = gate.hold(async () => {
      this.#lender.steps.run(() => this.#guests.evictSince(pin.guestsBefore));
      try {
        await earlier;
        await gate.dropTransactions();
        this.#guests.turns.passIfLost();
        if (!this.#isOver)
          await this.#lender.config.adapter.transactions?.rollbackToSavepoint(gate.control(), pin.savepoint);
      } catch (cause) {
        if (!this.#isOver) dropPinned(gate.lease, cause);
      }
    }));
  }
}
