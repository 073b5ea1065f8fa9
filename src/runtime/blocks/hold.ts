import { Lease } from '../leases/lease.js';
import type { Loan } from '../leases/loan.js';
import type { Owner } from '../owners/owner.js';
import type { Core } from '../pool/core.js';
import { checkout, type Bounds } from '../waiting/checkout.js';
import { Turns, type Turn } from './turns.js';

/** One lease that the pool keeps for a sticky connection and for blocks. It goes back when the last lets go. */
export class Hold {
  readonly core: Core;
  /** For its outermost blocks. The checkout itself has the first turn. */
  readonly turns = new Turns();
  /** Set from the grant on. */
  loan: Loan | undefined = undefined;
  #lease: Lease<unknown> | undefined = undefined;
  #granted: Promise<unknown> | undefined = undefined;
  #stickyOf: Owner | undefined = undefined;
  #blocks = 0;
  #waiting: Set<Turn> | undefined = undefined;

  constructor(core: Core) {
    this.core = core;
  }

  /** Throws once the lease has ended. */
  get connection(): unknown {
    return this.#lease!.connection;
  }

  get isLeased(): boolean {
    return this.loan !== undefined && this.loan.ending === undefined;
  }

  get hasBlocks(): boolean {
    return this.#blocks > 0;
  }

  /** The blocks, at any depth, that are waiting for a turn on it. */
  get waiting(): Set<Turn> {
    return (this.#waiting ??= new Set());
  }

  /** Starts the checkout, once. */
  checkOut(owner: Owner | undefined, bounds?: Bounds): Promise<unknown> {
    if (this.#granted === undefined) {
      this.turns.tryTake();
      this.#granted = checkout(this.core, owner, bounds, this);
    }
    return this.#granted;
  }

  receive(lease: Lease<unknown>): void {
    this.#lease = lease;
    this.loan = Lease.loanOf(lease);
    this.turns.pass();
  }

  /** The checkout was refused with `error`, or the lease has ended. */
  fail(error: unknown): void {
    // A promise keeps the async context that made it, and so each earlier block of a loop that restarts itself.
    this.#granted = undefined;
    this.#stickyOf?.stickies.delete(this.core);
    this.#stickyOf = undefined;
    this.#waiting?.forEach((turn) => turn.aborted(this.loan ? this.loan.endedError() : error));
  }

  stickTo(owner: Owner): void {
    this.#stickyOf = owner;
    owner.stickies.set(this.core, this);
  }

  unstick(): void {
    this.#stickyOf?.stickies.delete(this.core);
    this.#stickyOf = undefined;
    if (this.#blocks === 0) this.loan?.checkIn('returned');
  }

  addBlock(): void {
    this.#blocks++;
  }

  removeBlock(): void {
    if (--this.#blocks > 0) return;
    if (this.#stickyOf === undefined) this.loan?.checkIn('returned');
    // The owner's own exclusive operation may have been waiting for just this.
    else if (this.core.exclusives.length > 0) this.core.step(() => {});
  }
}
