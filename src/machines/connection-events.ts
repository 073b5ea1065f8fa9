/** What is so of one connection when an event reaches it. Every event carries these; guards read nothing else. */
export interface ConnectionFacts {
  /** The driver has handed over a connection, which will have to be closed. */
  readonly hasSocket: boolean;
  /** How many leases it has served. */
  readonly uses: number;
  /** How many it may serve. */
  readonly maxUses: number;
  /** It has outlived `maxAgeMs`, less its jitter. */
  readonly overAge: boolean;
  /** The pool wants it closed as soon as nobody holds it. */
  readonly retired: boolean;
  /** It has been silent for `verifyAfterMs`, and the adapter can ping. */
  readonly unproven: boolean;
  /** The last borrower left something behind. */
  readonly dirty: boolean;
  /** The adapter can clean it. */
  readonly resettable: boolean;
  /** An ended lease's view cannot reach it. */
  readonly fenced: boolean;
  /** Closing it would lose the data, as with an in-memory database. */
  readonly irreplaceable: boolean;
  /** The pool has an `onCheckout` hook. */
  readonly checkoutHook: boolean;
  /** The pool has an `onCheckin` hook. */
  readonly checkinHook: boolean;
  /** The waiter for whom `onCheckout` runs has not left. */
  readonly claimed: boolean;
}

/** What can happen to a connection. */
export type ConnectionEventType =
  // From the pool.
  | 'CONNECT'
  | 'REQUEST' // a waiter wants it
  | 'VERIFY' // keepalive, or a sibling failed its ping
  | 'SUSPECT' // a sibling's ping went unanswered
  | 'RETIRE'
  | 'STEAL'
  | 'RECOVER' // the stolen lease is void: reset or close
  | 'STRAY' // a socket arrived after its connect had timed out
  // From the holder.
  | 'CHECKIN'
  | 'DISCARD'
  | 'REMOVE'
  | 'FORGOTTEN' // the lease was garbage-collected
  // From the driver, the hooks and the clock: how the work of the present state went.
  | 'DONE'
  | 'FAILED'
  | 'HOOK_FAILED'
  | 'TIMED_OUT'
  | 'BROKEN';

/** An event of {@link connectionMachine}. */
export type ConnectionEvent = { type: ConnectionEventType } & ConnectionFacts;
