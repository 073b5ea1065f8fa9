import type { Slot } from './slots/slot.js';

/** How many of a cap's connections one pool has. */
export interface CapShare {
  readonly name: string;
  readonly connections: number;
}

/** A pool's part in a cap that it shares with other pools. The pool machine reads its facts, and tells it. */
export interface Allowance {
  /** The cap has no room for another connection of this pool now. */
  readonly isSpent: boolean;
  /** Room is being made for it, or can be at once. */
  readonly isRoomInSight: boolean;
  /** Its latest connect hung, and its place went to another pool. */
  readonly wasCut: boolean;
  /** Who has the room, for a pool that is waiting for some. */
  explain(): { readonly advice: string; readonly shares: readonly CapShare[] };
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
