import type { Slot } from '../connection/slot.js';
import { LeaseEndedError, type LeaseEndReason } from '../errors.js';
import type { Owner } from '../owners/owner.js';
import type { Leak } from '../reports.js';
import type { Waiter } from '../waiting/waiter.js';
import { reportLeak, userFrames } from './leaks.js';
import { Lease } from './lease.js';
import type { Pin } from './pin.js';

/**
 * The pool's side of a lease. It is apart from the `Lease` so that the pool can let go of that, and see whether
 * the borrower has too. The methods that end it do nothing once it has ended.
 */
export class Loan {
  readonly slot: Slot;
  readonly owner: Owner | undefined;
  readonly since: number;
  /** It serves a sticky connection or a block, so the pool gives it back, and not the borrower. */
  readonly isForHold: boolean;
  /** Set if it only shares a pin's connection. The slot then knows nothing of it. */
  readonly pin: Pin | undefined;
  ending: LeaseEndReason | undefined = undefined;
  hasWarned = false;

  /** Dropped at the end: a captured stack keeps its frames alive, and through them earlier blocks. */
  #origin: { stack?: string } | undefined;
  #cause: unknown = undefined;
  #lease: Lease<unknown> | undefined = undefined;
  #weakLease: WeakRef<Lease<unknown>> | undefined = undefined;

  constructor(slot: Slot, { request }: Waiter, pin: Pin | undefined) {
    this.slot = slot;
    this.owner = request?.owner;
    this.since = slot.core.now;
    this.isForHold = request?.hold !== undefined;
    this.pin = pin;
    this.#origin = request?.origin;
  }

  get stack(): string | undefined {
    return userFrames(this.#origin?.stack);
  }

  /** Undefined once it has been garbage-collected. */
  get lease(): Lease<unknown> | undefined {
    return this.#lease ?? this.#weakLease?.deref();
  }

  begin({ request, since }: Waiter): Lease<unknown> {
    const { owner } = this;
    const { core, id } = this.slot;
    const lease = (this.#lease = new Lease(this, request?.hold));
    if (owner !== undefined) {
      owner.loans.add(this);
      if (owner.isPolled) core.polledLoans++;
    }
    request?.hold?.receive(lease);
    if (core.events.listeners.checkout.length > 0) {
      core.events.emit('checkout', { id, owner: owner?.name, waitedMs: this.since - since });
    }
    return lease;
  }

  /** From now on, only the borrower keeps the lease alive. */
  weaken(): void {
    if (this.#lease !== undefined) this.#weakLease = new WeakRef(this.#lease);
    this.#lease = undefined;
  }

  endedError(): LeaseEndedError {
    return new LeaseEndedError(this.ending!, this.#cause === undefined ? undefined : { cause: this.#cause });
  }

  checkIn(reason: LeaseEndReason): void {
    if (this.ending !== undefined) return;
    const { slot } = this;
    slot.core.beginStep();
    const hasCallInFlight = this.end(reason);
    if (this.pin === undefined) {
      slot.markReturned(hasCallInFlight);
      slot.send('CHECKIN');
    } else if (hasCallInFlight) this.pin.distrust();
    slot.core.endStep();
  }

  discard(reason: LeaseEndReason, cause?: unknown): void {
    this.endWith('DISCARD', reason, cause);
  }

  /** Takes the connection from a holder who may still be using it. */
  revoke(reason: LeaseEndReason, cause?: unknown): void {
    this.endWith('STEAL', reason, cause);
  }

  /** `revoke`, and a report of the holder, unless it has already been reported as forgotten. */
  steal(reason: LeaseEndReason, cause?: unknown): void {
    if (this.ending !== undefined) return;
    this.slot.core.step(() => {
      if (!this.slot.is('forgotten')) this.report(reason);
      this.revoke(reason, cause);
    });
  }

  report(reason: Leak['reason']): void {
    const { core, id } = this.slot;
    reportLeak(core, {
      id,
      reason,
      owner: this.owner?.name,
      heldMs: core.now - this.since,
      stack: this.stack,
    });
  }

  /**
   * Cuts the borrower off, which always comes before the machine hears of it. Returns whether a call made
   * through the view is still in flight.
   */
  end(reason: LeaseEndReason, cause?: unknown): boolean {
    const { slot, owner, lease } = this;
    const { core } = slot;
    this.ending = reason;
    this.#cause = cause;
    this.#lease = this.#weakLease = this.#origin = undefined;
    if (this.pin === undefined) slot.loan = undefined;
    else this.pin.shares.delete(this);
    if (owner !== undefined) {
      owner.loans.delete(this);
      if (owner.isPolled) core.polledLoans--;
    }
    if (core.events.listeners.checkin.length > 0) {
      core.events.emit('checkin', { id: slot.id, reason, heldMs: core.now - this.since });
    }
    if (core.pin?.loan === this) core.pin.endShares(reason, cause);
    return lease !== undefined && Lease.cutOff(lease);
  }

  private endWith(event: 'DISCARD' | 'STEAL', reason: LeaseEndReason, cause: unknown): void {
    if (this.ending !== undefined) return;
    this.slot.core.step(() => {
      this.end(reason, cause);
      if (this.pin === undefined) this.slot.send(event);
      else this.pin.distrust();
    });
  }
}
