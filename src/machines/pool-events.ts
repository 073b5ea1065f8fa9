/** What is so of the pool when an event reaches it. Every event carries these; guards read nothing else. */
export interface PoolFacts {
  /** The most connections that there may be. */
  readonly size: number;
  /** The most waiters that there may be, beyond those whom a connect or a ping will serve. */
  readonly maxWaiting: number;
  /** Whether the pool may open connections. */
  readonly automaticReconnect: boolean;
  /** Whether a pool that has never connected treats a failure as an outage. */
  readonly retryFirstConnect: boolean;
  /** How long a wait should be at most, or Infinity. */
  readonly queueTargetMs: number;
  /** How long a caller waits through an outage, or Infinity if only its own timeout ends that. */
  readonly outageLimitMs: number;

  /** Slots with a socket that is opening, open or closing: what `size` limits. */
  readonly occupied: number;
  /** Slots with no socket. */
  readonly vacant: number;
  /** Connections being opened. */
  readonly connecting: number;
  /** Connections that are open, whatever they are doing. */
  readonly open: number;
  /** Connections that are open and free. */
  readonly idle: number;
  /** Connects and pings under way that will serve a waiter. */
  readonly coming: number;
  /** Connections that a borrower has, or is about to have. */
  readonly held: number;
  /** Connections on their way back: being reset, or in `onCheckin`. */
  readonly cleaning: number;
  /** Connections being closed. */
  readonly closing: number;

  /** Checkouts in the queue. */
  readonly waiting: number;
  /** Those of them with a timeout of 0, which never wait behind other borrowers. */
  readonly impatient: number;
  /** How many open connections a call of `ready()` is waiting for. */
  readonly wanted: number;
  /** Pieces of work that hold no lease, and that `close` waits for, such as a transaction's hooks. */
  readonly unfinished: number;

  /** The wait of the oldest waiter whom no connect or ping under way will serve. */
  readonly unservedMs: number;
  /** For how long that wait has stayed above `queueTargetMs`, whoever's it was. */
  readonly lateMs: number;
  /** The time since a caller was refused for that, or Infinity. */
  readonly sinceShedMs: number;
  /** For how long the oldest waiter has waited with no connection being lent. */
  readonly stillMs: number;
  /** For how much of that time connects have been failing. */
  readonly outageMs: number;
  /** The time since a stall was reported, or Infinity. */
  readonly sinceStallMs: number;

  /** Exclusive operations running or awaiting their turn. */
  readonly exclusives: number;
  /** Held connections that count as collected, because the caller of the running operation holds them. */
  readonly heldByCaller: number;
  /** The running operation takes by force what it cannot collect. */
  readonly forced: boolean;

  /** A cap that it shares with other pools has no room for another connection now. */
  readonly rationed: boolean;
  /** Room under that cap is being made for it, or can be at once. */
  readonly roomInSight: boolean;
  /** On AVAILABLE: another pool under that cap is owed the place of this connection. */
  readonly owed: boolean;

  /** On CHECKOUT: the newcomer has a timeout of 0. */
  readonly newcomerImpatient: boolean;
  /** On CHECKOUT: the newcomer is part of unfinished work. */
  readonly newcomerUnderWay: boolean;
  /** On CONNECT_FAILED: the adapter says that retrying cannot help. */
  readonly failurePermanent: boolean;
}

/** What can happen to a pool. */
export type PoolEventType =
  // Lending.
  | 'CHECKOUT'
  | 'AVAILABLE' // a connection has become free
  | 'REVIEW' // sent after every change, until nothing is left to do
  | 'WAITED' // time has passed, and callers still wait
  | 'CHECK' // somebody wants to know whether the server answers
  | 'PRECONNECT'
  | 'PIN'
  | 'UNPIN'
  | 'CLOSE'
  | 'DEADLINE' // an exclusive operation, or close, has waited long enough
  // Connecting.
  | 'NEED_CONNECTION'
  | 'OPEN' // a connect may be tried, if a shared cap has room for it
  | 'CONNECTED'
  | 'CONNECT_FAILED'
  | 'SETUP_FAILED' // onConnect threw
  | 'BACKOFF_OVER'
  | 'STILL_DOWN' // callers wait, and the last connect failed
  // Keeping minSize.
  | 'WAKE'
  | 'REST'
  | 'PREPOPULATE';

/** An event of {@link poolMachine}. */
export type PoolEvent = { type: PoolEventType } & PoolFacts;
