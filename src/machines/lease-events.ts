/** What is so of one lease when an event reaches it. Every event carries these; guards read nothing else. */
export interface LeaseFacts {
  /** The outermost blocks that are running on it, or waiting to. */
  readonly blocks: number;
  /** Its owner's end leaves a waiting block to wait on, as that of an HTTP request does. */
  readonly spared: boolean;
  /** Its connection outlives a discard, because closing it would lose the data. */
  readonly irreplaceable: boolean;
}

/** What can happen to a lease. */
export type LeaseEventType =
  // From the borrower.
  | 'SHARE' // it is for blocks
  | 'STICK' // it is its owner's sticky connection
  | 'UNSTICK'
  | 'BLOCKS_DONE'
  | 'PIN'
  | 'TAINT' // a guest of the pin was cut off while it might still be at work
  | 'RELEASE'
  | 'DISCARD'
  | 'REMOVE'
  // From its owner.
  | 'OWNER_ENDED'
  | 'OWNER_DIED'
  | 'ABANDON' // nobody waits for the owner any more, though its code may still be running
  // From the pool.
  | 'GRANT'
  | 'REFUSE'
  | 'SERVE_ALONG' // another borrower does its work, on that one's lease
  | 'FORGOTTEN' // the borrower was garbage-collected
  | 'STEAL' // taken, and reported as a leak
  | 'REVOKE' // taken, through no fault of the borrower
  | 'BROKEN';

/** An event of {@link leaseMachine}. */
export type LeaseEvent = { type: LeaseEventType } & LeaseFacts;
