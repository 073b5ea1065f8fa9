import { sleep } from '../../runtime/real-timers.js';

/** How long work left in flight may go on. Enough for an unawaited COMMIT, and little for a waiter. */
export const GRACE_MS = 500;
const LOOK_EVERY_MS = 2;

/**
 * Waits, for a short while, for the work that a borrower left in flight, and tells whether it ended.
 * It looks between turns of the event loop, so a driver's chain of commands is never taken for finished.
 */
export async function endsWithinGrace(isOver: () => boolean): Promise<boolean> {
  const deadline = performance.now() + GRACE_MS;
  // One look more than the clock allows, in case the loop was stalled and the answer is already in the socket.
  for (let isLate = false; !isOver(); await sleep(LOOK_EVERY_MS)) {
    if (isLate) return false;
    isLate = performance.now() > deadline;
  }
  return true;
}
