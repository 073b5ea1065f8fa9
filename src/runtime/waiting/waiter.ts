import type { AsyncResource } from 'node:async_hooks';
import type { Hold } from '../blocks/hold.js';
import type { Slot } from '../connection/slot.js';
import type { Lease } from '../leases/lease.js';
import type { Loan } from '../leases/loan.js';
import type { Owner } from '../owners/owner.js';
import type { Core } from '../pool/core.js';
import { unwatchAbort, watchAbort } from './abort.js';

/** What sets one checkout apart from a plain one. */
export interface Request {
  readonly owner: Owner | undefined;
  readonly signal: AbortSignal | undefined;
  /** The sticky connection or block that the lease is for. */
  readonly hold: Hold | undefined;
  /** Where it was made; only with `leakWarningMs`. */
  readonly origin: { stack?: string } | undefined;
  /** The borrower's async context; only with `onCheckout`. */
  readonly context: AsyncResource | undefined;
}

/** One checkout, from the call until it ends, which it does exactly once. */
export class Waiter {
  readonly core: Core;
  since = 0;
  timeoutMs = 0;
  request: Request | undefined = undefined;

  // The queue's and the heap's.
  previous: Waiter | undefined = undefined;
  next: Waiter | undefined = undefined;
  arrival = 0;
  heapIndex = -1;

  /** The slot that is running `onCheckout` for it. Meanwhile it is out of the queue. */
  #claimed: Slot | undefined = undefined;
  // A checkout that ends within its own step has only the first; one that waits has only the other two.
  #outcome: Promise<Lease<unknown>> | undefined = undefined;
  #resolve: ((lease: Lease<unknown>) => void) | undefined = undefined;
  #reject: ((error: unknown) => void) | undefined = undefined;

  private constructor(core: Core) {
    this.core = core;
  }

  /** Uses the object of a checkout that has ended: in a long queue, the collector is the main cost. */
  static begin(core: Core, timeoutMs: number, request: Request | undefined): Waiter {
    const waiter = core.spareWaiter ?? new Waiter(core);
    core.spareWaiter = undefined;
    waiter.since = core.now;
    waiter.timeoutMs = timeoutMs;
    waiter.request = request;
    return waiter;
  }

  /** It waits for a connect or a ping, which have their own bounds, but never behind other borrowers. */
  get isImpatient(): boolean {
    return this.timeoutMs === 0;
  }

  get deadline(): number {
    return this.timeoutMs === 0 ? Infinity : this.since + this.timeoutMs;
  }

  /** Called once, after the pool machine has answered the checkout. */
  promise(): Promise<Lease<unknown>> {
    const outcome = this.#outcome;
    if (outcome !== undefined) {
      this.becomeSpare();
      return outcome;
    }
    const { request } = this;
    this.core.deadlines.watch(this);
    if (request?.signal) watchAbort(request.signal, this);
    request?.owner?.waiters.add(this);
    return this.pendingPromise();
  }

  grant(loan: Loan): void {
    const lease = loan.begin(this);
    this.leave();
    if (this.#resolve === undefined) return void (this.#outcome = Promise.resolve(lease));
    this.#resolve(lease);
    this.becomeSpare();
  }

  refuse(error: unknown): void {
    this.leave();
    this.core.changes++;
    this.request?.hold?.fail(error);
    if (this.#reject !== undefined) this.#reject(error);
    else this.#outcome = Promise.reject(error);
  }

  aborted(reason: unknown): void {
    this.core.step(() => this.refuse(reason));
  }

  claim(slot: Slot): void {
    this.core.queue.delete(this);
    this.core.deadlines.heap.add(this);
    this.#claimed = slot;
    slot.claimant = this;
  }

  requeue(): void {
    this.#claimed = this.#claimed!.claimant = undefined;
    this.core.queue.restore(this);
  }

  /** Apart, so that a checkout that does not wait pays for no closure. */
  private pendingPromise(): Promise<Lease<unknown>> {
    return new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  /** Only after `leave`, when nothing points here any more. */
  private becomeSpare(): void {
    this.request = this.#outcome = this.#resolve = this.#reject = undefined;
    this.core.spareWaiter = this;
  }

  private leave(): void {
    const { core, request } = this;
    if (this.#claimed === undefined) core.queue.delete(this);
    else this.#claimed = this.#claimed.claimant = undefined;
    if (this.#resolve === undefined) return;
    core.deadlines.unwatch(this);
    if (request?.signal) unwatchAbort(request.signal, this);
    request?.owner?.waiters.delete(this);
  }
}
