import type { Connection } from 'mysql2/promise';
import { GRACE_MS } from '../../adapters/shared/grace.js';
import { realClearTimeout, realSetTimeout } from '../../runtime/real-timers.js';
import type { Lending } from '../drop-in/index.js';
import type { Promised } from './driver.js';
import { closedError } from './errors.js';

/** Each closes once all that was sent on it has been answered. A `transaction` gives its own back, and is spared. */
function endBorrowed({ watch }: Lending<Connection>): void {
  for (const { slot, blocks } of watch.leases()) {
    const connection = slot?.connection as Promised | undefined;
    if (connection && blocks === 0 && !connection.connection._closing) void connection.end();
  }
}

/**
 * mysql2's `end` refuses those who wait, and closes a borrowed connection without waiting for its release. So a
 * program that never releases one must still come to its end. Borrowers get a moment to finish first.
 */
export async function end(lending: Lending<Connection>): Promise<void> {
  lending.watch.refuseWaiters(Infinity, closedError);
  const timer = realSetTimeout(() => endBorrowed(lending), GRACE_MS);
  await lending.end();
  realClearTimeout(timer);
}
