import { Views, type Gate } from '../../views/index.js';
import { LeaseEndedError } from '../errors.js';
import { RELEASED, type Borrower, type LeaseRecord } from './record.js';

/**
 * The right to use one connection, alone, until it is released. It ends exactly once.
 *
 * @example
 * ```ts
 * import type { Pool } from 'leasehold';
 * import type { Client } from 'pg';
 * declare const pool: Pool<Client>;
 *
 * await using lease = await pool.checkout();
 * await lease.connection.query('select 1');
 * ```
 */
export interface Lease<C> {
  /** The connection, or this lease's view of it if the adapter is fenced. Throws once the lease has ended. */
  readonly connection: C;
  /**
   * Gives the connection back. A second call throws `LeaseEndedError`. If the pool has ended the lease itself,
   * this does nothing.
   */
  release(): void;
  /** Like `release`, but closes the connection. The promise resolves once it is closed, and never rejects. */
  discard(): Promise<void>;
  /** Releases the lease if it has not ended. Never throws. */
  [Symbol.dispose](): void;
  /** Releases the lease if it has not ended. Never rejects. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** The views of a held lease, or undefined if its adapter is not fenced. Throws once the lease has ended. */
export function openViews(lease: LeaseRecord, borrower: Borrower, gate?: Gate): Views<unknown> | undefined {
  if (lease.ending !== undefined) throw lease.endedError();
  const { fenced, connection } = lease.slot!;
  const { config, writes } = lease.host;
  return fenced ? new Views(connection, config.adapter.fenceRules, borrower, gate, writes) : undefined;
}

/** One for all, so that an ended view need not keep its lease. */
const releasedError = (): Error => new LeaseEndedError('released');

/** Returns whether a call is still in flight. */
export function closeViews(lease: LeaseRecord, views: Views<unknown> | undefined): boolean {
  if (views === undefined) return false;
  views.close(lease.ending === RELEASED ? releasedError : lease.endedError.bind(lease));
  return views.busy;
}

function refuseSecondEnd(lease: LeaseRecord): void {
  const reason = lease.ending?.reason;
  if (reason === 'released' || reason === 'discarded') throw lease.endedError();
}

/** What `checkout` gives its caller. */
export class CallersLease implements Lease<unknown>, Borrower {
  readonly #record: LeaseRecord;
  /** Made when the connection is first read. */
  #views: Views<unknown> | undefined = undefined;

  constructor(record: LeaseRecord) {
    this.#record = record;
  }

  static recordOf(value: unknown): LeaseRecord | undefined {
    return typeof value === 'object' && value !== null && #record in value ? value.#record : undefined;
  }

  get connection(): unknown {
    const record = this.#record;
    if (record.ending !== undefined) throw record.endedError();
    const slot = record.slot!;
    return slot.fenced ? (this.#views ??= openViews(record, this, slot.gate)!).view : slot.connection;
  }

  release(): void {
    refuseSecondEnd(this.#record);
    this.#record.send('RELEASE', RELEASED);
  }

  discard(): Promise<void> {
    const record = this.#record;
    refuseSecondEnd(record);
    if (record.ending !== undefined) return Promise.resolve();
    record.send('DISCARD', { reason: 'discarded' });
    return record.host.steps.until(() => record.slot!.isSettled);
  }

  [Symbol.dispose](): void {
    this.#record.send('RELEASE', RELEASED);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return Promise.resolve(this[Symbol.dispose]());
  }

  cutOff(): boolean {
    return closeViews(this.#record, this.#views);
  }
}
