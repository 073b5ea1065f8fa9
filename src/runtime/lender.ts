import type { ResolvedConfig } from './config.js';
import type { Events } from './events.js';
import { initialLeaseState } from './leases/actions.js';
import type { Applicant, Bounds } from './leases/checkout.js';
import {
  LeaseRecord,
  type Borrower,
  type LeaseHost,
  type LeaseOwner,
  type LeaseSlot,
} from './leases/record.js';
import type { Observers } from './observers.js';
import type { Diagnosis } from './pool/diagnosis.js';
import type { Steps } from './steps.js';

/** Stands in for every slot while a pool is pinned. */
export interface Pinner {
  share(waiter: LeaseRecord): void;
  release(): Promise<void>;
}

/** All that the scopes know of the runtime: they are one of its borrowers. */
export interface Lender {
  readonly config: ResolvedConfig<unknown>;
  readonly steps: Steps;
  readonly events: Events;
  readonly writes: { warnIfBlind(): void };
  readonly observers: Observers;
  readonly isClosing: boolean;
  /** More leases are held or awaited than there can be connections. */
  readonly isOversubscribed: boolean;
  readonly pinner: Pinner | undefined;
  checkout(
    owner: LeaseOwner | undefined,
    bounds: Bounds | undefined,
    applicant?: Applicant,
  ): Promise<unknown>;
  /** Within a step. Returns whether the pool machine agreed. */
  pin(pinner: Pinner): boolean;
  unpin(): void;
  /** Between these two, a pool that is closing waits, though no lease may be held. */
  beginWork(): void;
  endWork(): void;
  diagnose(): Diagnosis;
  closedError(): Error;
}

/** Lends a connection that is leased already, through a stand-in for its slot. The pool machine hears nothing. */
export function lendAsGuest(host: LeaseHost, slot: LeaseSlot, guests: Set<LeaseRecord>): Borrower {
  host.steps.begin();
  const lease = new LeaseRecord(initialLeaseState(), host, undefined, 0);
  lease.slot = slot;
  guests.add(lease);
  lease.step('GRANT', slot);
  const borrower = lease.borrower!;
  host.steps.end();
  return borrower;
}

export type { Applicant, Bounds };
export { settingsSource } from './slots/settings-source.js';
export { closeViews, openViews } from './leases/lease.js';
export { RETURNED } from './leases/record.js';
export type { Borrower, Ending, LeaseOwner, LeaseRecord, LeaseSlot } from './leases/record.js';
export { FALLBACK_WAIT_MS } from './resolve-config.js';
export { unwatchAbort, watchAbort } from './abort.js';

// The transaction machine runs on the same interpreter.
export { Actor } from './interpreter/actor.js';
export { once } from './once.js';
export { compile, type Action, type ActionName, type State } from './interpreter/table.js';
