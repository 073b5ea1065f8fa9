import { judge, type Verdict, type Waiter } from '../../diagnosis/likely-cause.js';
import { activityOf, type Asker } from '../leases/activity.js';
import type { LeaseRecord } from '../leases/record.js';
import type { Slot } from '../slots/slot.js';

export interface Judgeable extends Asker {
  readonly slots: ReadonlySet<Slot>;
  readonly queue: Iterable<LeaseRecord>;
}

/** Bounds the work, however long the queue is. */
const WAITERS_JUDGED = 1000;

/** Longest first. */
export function heldSlots({ slots }: Judgeable): Slot[] {
  return [...slots].filter(({ lease }) => lease).sort((a, b) => a.lease!.since - b.lease!.since);
}

function* firstWaiters(queue: Iterable<LeaseRecord>, now: number): Generator<Waiter> {
  let count = 0;
  for (const { owner, since } of queue) {
    if (count++ === WAITERS_JUDGED) return;
    yield { owner, waitedMs: now - since };
  }
}

/** Why the holders have kept a caller waiting for this long. */
export function judgeHolders(pool: Judgeable, waitedMs: number): Verdict {
  const now = pool.steps.environment.now();
  const holders = heldSlots(pool).map(({ id, connection, lease }) => ({
    ...activityOf(pool, connection, lease!.since),
    id,
    owner: lease!.owner,
    heldMs: now - lease!.since,
  }));
  return judge(holders, firstWaiters(pool.queue, now), waitedMs);
}
