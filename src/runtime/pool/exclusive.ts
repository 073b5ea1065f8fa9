import type { ResolvedConfig } from '../config.js';
import type { Events } from '../events.js';
import type { LeaseOwner, LeaseRecord } from '../leases/record.js';
import type { Slot } from '../slots/slot.js';

/** An operation that needs every connection to itself. */
export interface Exclusive {
  readonly method: 'disconnect' | 'clearReloadableConnections';
  readonly force: boolean;
  readonly caller: LeaseOwner | undefined;
  readonly since: number;
  resolve(): void;
  reject(error: unknown): void;
}

interface Clearable {
  readonly config: ResolvedConfig<unknown>;
  readonly events: Events;
  readonly slots: ReadonlySet<Slot>;
}

/** The caller is awaiting the operation, so cannot be using it. A block that it started on the side can. */
export function isCallers({ caller }: Exclusive, lease: LeaseRecord | undefined): boolean {
  return caller !== undefined && lease?.owner === caller && lease.blocks === 0;
}

function requiresReloading({ config: { adapter }, events }: Clearable, slot: Slot): boolean {
  // One that is still being opened cannot be asked, and may be opening with what is to be reloaded.
  if (!slot.hasSocket) return slot.is('connecting') && adapter.requiresReloading !== undefined;
  return events.attempt(() => Boolean(adapter.requiresReloading?.(slot.connection)), true);
}

export function clear(pool: Clearable, exclusive: Exclusive): void {
  const closesAll = exclusive.method === 'disconnect';
  for (const slot of pool.slots) {
    if (slot.is('expired')) continue;
    const closes = closesAll || slot.is('preparing') || requiresReloading(pool, slot);
    if (closes) slot.retire(closesAll ? 'disconnected' : 'reloaded');
    if (!isCallers(exclusive, slot.lease)) slot.lease?.send('STEAL', { reason: 'disconnected' });
    else if (closes) slot.lease?.send('REVOKE', { reason: 'disconnected' });
  }
}
