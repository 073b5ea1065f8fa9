import { PoolClosedError } from '../errors.js';
import type { Events } from '../events.js';
import type { State } from '../interpreter/table.js';
import type { Slot } from '../slots/slot.js';
import type { WaitQueue } from '../waiting/queue.js';

interface Closable {
  readonly events: Events;
  readonly slots: ReadonlySet<Slot>;
  readonly queue: WaitQueue;
}

export function isClosing({ keys, final }: Pick<State<never>, 'keys' | 'final'>): boolean {
  return final || keys.has('draining') || keys.has('evicting');
}

export function closedError({ events }: Pick<Closable, 'events'>): PoolClosedError {
  return new PoolClosedError(
    `${events.label} is closed, and lends nothing more. Close it only after its last use, or create a new pool.`,
  );
}

/** Everything that no borrower has, or has just left. */
export function retireUnwanted({ slots }: Closable): void {
  for (const slot of slots) if (!slot.isHeld && !slot.isBeingCleaned) slot.retire('pool-closed');
}

export function evictAll(pool: Closable): void {
  for (const slot of pool.slots) {
    slot.retire('pool-closed');
    slot.lease?.send('STEAL', { reason: 'pool-closed' });
  }
  while (pool.queue.first) pool.queue.first.refuse(closedError(pool));
}
