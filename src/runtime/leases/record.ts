import type { AsyncResource } from 'node:async_hooks';
import { masked } from '../../diagnosis/activity.js';
import type { LeaseEventType, LeaseFacts } from '../../machines/index.js';
import type { Gate, WriteRules } from '../../views/index.js';
import type { ResolvedConfig } from '../config.js';
import { LeaseEndedError } from '../errors.js';
import type { Events } from '../events.js';
import { sendOf, type Stepped } from '../interpreter/actor.js';
import type { State } from '../interpreter/table.js';
import type { CloseReason, Leak, LeaseEndReason, RefusalReason } from '../reports.js';
import type { Steps } from '../steps.js';
import { activityOf } from './activity.js';
import type { Origin } from './tracing.js';

/** What a lease needs of its pool. */
export interface LeaseHost {
  readonly config: ResolvedConfig<unknown>;
  readonly steps: Steps;
  readonly events: Events;
  readonly writes: WriteRules;
  readonly queue: { delete(waiter: LeaseRecord): void };
  readonly deadlines: { unwatch(waiter: LeaseRecord): void };
  /** The held leases whose owners have to be asked whether they are alive. */
  readonly polled: Set<LeaseRecord>;
  readonly evidence: {
    readonly failedCheckouts: unknown;
    leaseEnded(lease: LeaseRecord): void;
    refused(reason: RefusalReason, waitedMs: number, error: unknown): void;
  };
  reportLeak(leak: Leak): void;
}

/** Where a lease has its connection from: a slot, or a pin that stands in for one. */
export interface LeaseSlot {
  readonly id: number;
  readonly connection: unknown;
  readonly fenced: boolean;
  readonly irreplaceable: boolean;
  /** No I/O of the pool's is under way on it. */
  readonly isSettled: boolean;
  readonly gate?: Gate;
  /** The waiter for whom it is running `onCheckout`. */
  claimant?: LeaseRecord | undefined;
  /** The borrower has been cut off. What becomes of the connection is said next. */
  vacate(lease: LeaseRecord, hasCallInFlight: boolean): void;
  checkIn(): void;
  send(event: 'DISCARD' | 'STEAL' | 'REMOVE' | 'FORGOTTEN'): unknown;
  retire(reason: CloseReason): void;
}

/** To the runtime, an owner is only something that can end, and can be asked whether it is alive. */
export interface LeaseOwner {
  readonly name: string;
  /** Those that wait, and those that are held. */
  readonly leases: Set<LeaseRecord>;
  readonly isPolled: boolean;
  readonly hasDiedSilently: boolean;
  /** Its end leaves a waiting block to wait on. */
  readonly sparesBlocks: boolean;
  finish(reason: 'owner-died'): void;
}

/** Whoever has the use of a lease. The pool lets go of it after a while, to see whether the application has too. */
export interface Borrower {
  granted?(): void;
  /** The lease was refused, or has ended. Returns whether a call made through a view is still in flight. */
  cutOff(): boolean;
}

/** What comes with each event that may end a lease. A waiter is refused with `refusal`. */
export interface Ending {
  readonly reason?: LeaseEndReason;
  readonly cause?: unknown;
  readonly refusal?: unknown;
  /** Why, if the error does not tell. */
  readonly refusedFor?: RefusalReason | undefined;
  /** What a waiter gets whose work another borrower has taken on. */
  readonly answer?: object;
}

export const RELEASED: Ending = { reason: 'released' };
export const RETURNED: Ending = { reason: 'returned' };

/** What only some checkouts have. It is dropped at the end: a stack keeps its frames alive, and earlier blocks. */
export interface Particulars {
  readonly signal: AbortSignal | undefined;
  readonly isWillingToShare: boolean | undefined;
  readonly isUnderWay: boolean | undefined;
  /** Where it was made; only while the pool is tracing. */
  origin: Origin | undefined;
  /** The borrower's async context; only with `onCheckout`. */
  readonly context: AsyncResource | undefined;
}

/**
 * The pool's side of a lease, from the request on. Until the grant it is a waiter. It is its own actor and its own
 * facts, because in a long queue the collector is the main cost, and that goes by the bytes of each waiter.
 */
export class LeaseRecord implements LeaseFacts, Stepped<LeaseRecord, LeaseEventType> {
  readonly host: LeaseHost;
  /** Only `enter` writes it. */
  state: State<LeaseRecord>;
  observer: Stepped<LeaseRecord, LeaseEventType>['observer'] = undefined;
  readonly owner: LeaseOwner | undefined;
  particulars: Particulars | undefined = undefined;
  /** When it began to wait, and from the grant on, when that was. */
  since: number;
  blocks = 0;
  /** Set from the grant on, and while a slot prepares itself for this waiter. */
  slot: LeaseSlot | undefined = undefined;
  ending: Ending | undefined = undefined;

  // A waiter's: its place in the queue and the heap, and its promise if it has had to wait.
  readonly timeoutMs: number;
  previous: LeaseRecord | undefined = undefined;
  next: LeaseRecord | undefined = undefined;
  arrival = 0;
  heapIndex = -1;
  resolve: ((outcome: Borrower | Promise<never>) => void) | undefined = undefined;

  private strongBorrower: Borrower | undefined = undefined;
  private weakBorrower: WeakRef<Borrower> | undefined = undefined;

  constructor(
    initial: State<LeaseRecord>,
    host: LeaseHost,
    owner: LeaseOwner | undefined,
    timeoutMs: number,
  ) {
    this.host = host;
    this.state = initial;
    this.owner = owner;
    this.since = host.steps.now;
    this.timeoutMs = timeoutMs;
  }

  get subject(): this {
    return this;
  }
  get event(): this {
    return this;
  }
  get spared(): boolean {
    return this.owner?.sparesBlocks === true;
  }
  get irreplaceable(): boolean {
    return this.slot?.irreplaceable === true;
  }

  /** It waits for a connect or a ping, which have their own bounds, but never behind other borrowers. */
  get isImpatient(): boolean {
    return this.timeoutMs === 0;
  }
  get deadline(): number {
    return this.timeoutMs === 0 ? Infinity : this.since + this.timeoutMs;
  }
  get stack(): string | undefined {
    return this.particulars?.origin?.stack;
  }

  /** Undefined once it has been garbage-collected. */
  get borrower(): Borrower | undefined {
    return this.strongBorrower ?? this.weakBorrower?.deref();
  }
  set borrower(borrower: Borrower | undefined) {
    this.strongBorrower = borrower;
    this.weakBorrower = undefined;
  }

  /** From now on, only the application keeps the borrower alive. */
  weaken(): void {
    if (this.strongBorrower !== undefined) this.weakBorrower = new WeakRef(this.strongBorrower);
    this.strongBorrower = undefined;
    // Until it is read, a stack keeps the functions in it alive, and so their variables.
    if (this.particulars?.origin) this.particulars.origin = { stack: this.particulars.origin.stack };
  }

  is(state: 'waiting' | 'forOwner' | 'held' | 'byBlocks' | 'byOwner' | 'pinned' | 'tainted'): boolean {
    return this.state.keys.has(state);
  }

  enter(target: State<LeaseRecord>): void {
    this.state = target;
  }

  /** Sends an event within the step under way. `steppedBy` puts it on the prototype. */
  declare step: (event: LeaseEventType, detail?: Ending | LeaseSlot) => boolean;

  /** Sends an event as a step, or as part of the step under way. */
  send(event: LeaseEventType, detail?: Ending | LeaseSlot): void {
    const { steps } = this.host;
    steps.begin();
    if (this.step(event, detail)) steps.changes++;
    steps.end();
  }

  refuse(refusal: unknown, refusedFor?: RefusalReason): void {
    this.send('REFUSE', { refusal, refusedFor });
  }

  /** Its signal has aborted. */
  aborted(reason: unknown): void {
    this.refuse(reason);
  }

  report(reason: Leak['reason']): void {
    const { host, owner, stack } = this;
    host.reportLeak({
      id: this.slot!.id,
      reason,
      owner: owner?.name,
      heldMs: host.steps.now - this.since,
      stack,
      ...masked(activityOf(host, this.slot!.connection, this.since)),
    });
  }

  /** Why it cannot be used: what it was refused with, or how it ended. */
  endedError(): Error {
    const { reason, cause } = this.ending!;
    if ('refusal' in this.ending!) return this.ending.refusal as Error;
    return new LeaseEndedError(reason!, cause === undefined ? undefined : { cause });
  }
}

/** Has every lease go by this table. */
export function steppedBy(initial: State<LeaseRecord>): State<LeaseRecord> {
  LeaseRecord.prototype.step = sendOf(initial);
  return initial;
}
