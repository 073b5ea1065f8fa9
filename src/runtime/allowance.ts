import type { Slot } from './slots/slot.js';

/** A pool's part in a cap that it shares with other pools. The pool machine reads its facts, and tells it. */
export interface Allowance {
  /** The cap has no room for another connection of this pool now. */
  readonly isSpent: boolean;
  /** Room is being made for it, or can be at once. */
  readonly isRoomInSight: boolean;
  /** What a timeout is to say, if the pool is waiting for room. */
  readonly explanation: string | undefined;
  /** Whether another pool is owed the place of this connection, which has just become free. */
  isOwed(slot: Slot): boolean;
  /** A connection is about to be opened. */
  take(): void;
  /** Holds until the next review, in which the pool asks again if it still needs to. */
  ask(): void;
  /** The connection for which `isOwed` said yes is being closed. */
  giveWay(): void;
  beforeReview(): void;
  afterReview(): void;
  /** Callers have waited for a while, perhaps behind the dead borrowers of other pools. */
  reapOthers(): void;
}
