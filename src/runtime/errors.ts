import { recognizeAcrossCopies } from './copies.js';
import type { LeaseEndReason, TimeoutDetails } from './reports.js';

/**
 * The base of every error that the pool makes. A driver's own errors are passed on as they are.
 *
 * @example
 * ```ts
 * import { LeaseholdError } from 'leasehold';
 *
 * const isOverload = (error: unknown) =>
 *   error instanceof LeaseholdError && error.code === 'LEASEHOLD_CONNECTION_TIMEOUT';
 * ```
 */
export class LeaseholdError extends Error {
  override readonly name: string = 'LeaseholdError';
  /** Names the kind of error, and never changes. */
  readonly code: string = 'LEASEHOLD_ERROR';
}

/** An option or an argument is wrong. The message names it and the fix. */
export class ConfigError extends LeaseholdError {
  override readonly name = 'ConfigError';
  override readonly code = 'LEASEHOLD_CONFIG';
}

/** A call that cannot work where it was made, such as a checkin of another pool's lease. */
export class UsageError extends LeaseholdError {
  override readonly name = 'UsageError';
  override readonly code = 'LEASEHOLD_USAGE';
}

export type { TimeoutDetails };

/** No connection came in time. The message gives the counts, and the longest holders or the last failure. */
export class ConnectionTimeoutError extends LeaseholdError {
  override readonly name: string = 'ConnectionTimeoutError';
  override readonly code: string = 'LEASEHOLD_CONNECTION_TIMEOUT';
  /** What the message says, as data. */
  readonly details: TimeoutDetails;

  constructor(message: string, details: TimeoutDetails, options?: ErrorOptions) {
    super(message, options);
    this.details = details;
  }
}

/** `disconnect` or `clearReloadableConnections` could not collect every connection in time. */
export class ExclusiveConnectionTimeoutError extends ConnectionTimeoutError {
  override readonly name = 'ExclusiveConnectionTimeoutError';
  override readonly code = 'LEASEHOLD_EXCLUSIVE_CONNECTION_TIMEOUT';
}

/** A connect, ping, reset, close or hook outlasted its bound. */
export class OperationTimeoutError extends LeaseholdError {
  override readonly name = 'OperationTimeoutError';
  override readonly code = 'LEASEHOLD_OPERATION_TIMEOUT';
}

/** A query outlasted `queryTimeoutMs`. The server was asked to end it, but it may have taken effect. */
export class QueryTimeoutError extends LeaseholdError {
  override readonly name = 'QueryTimeoutError';
  override readonly code = 'LEASEHOLD_QUERY_TIMEOUT';
}

/** `maxWaiting` callers were already waiting, or waits had stayed above `queueTargetMs`. */
export class QueueFullError extends LeaseholdError {
  override readonly name = 'QueueFullError';
  override readonly code = 'LEASEHOLD_QUEUE_FULL';
}

/** The pool is closing or closed. */
export class PoolClosedError extends LeaseholdError {
  override readonly name = 'PoolClosedError';
  override readonly code = 'LEASEHOLD_POOL_CLOSED';
}

/** A connection had to be opened while `automaticReconnect` was off, or a registry has no such pool. */
export class ConnectionNotEstablishedError extends LeaseholdError {
  override readonly name = 'ConnectionNotEstablishedError';
  override readonly code = 'LEASEHOLD_CONNECTION_NOT_ESTABLISHED';
}

/** `connection()` was called with no live owner and no block. */
export class NoOwnerError extends LeaseholdError {
  override readonly name = 'NoOwnerError';
  override readonly code = 'LEASEHOLD_NO_OWNER';
}

/** A checkout's owner ended or died before a connection came. */
export class OwnerEndedError extends LeaseholdError {
  override readonly name = 'OwnerEndedError';
  override readonly code = 'LEASEHOLD_OWNER_ENDED';
}

/** A transaction's function returned though the server had rolled back, or work began in a transaction that failed. */
export class TransactionRolledBackError extends LeaseholdError {
  override readonly name = 'TransactionRolledBackError';
  override readonly code = 'LEASEHOLD_TRANSACTION_ROLLED_BACK';
}

/** A transaction may or may not have been committed, as when the answer to its COMMIT was lost. */
export class TransactionOutcomeUnknownError extends LeaseholdError {
  override readonly name = 'TransactionOutcomeUnknownError';
  override readonly code = 'LEASEHOLD_TRANSACTION_OUTCOME_UNKNOWN';
}

/** A transaction failed after the server had committed part of it, as MySQL does at a schema change. */
export class TransactionPartlyCommittedError extends LeaseholdError {
  override readonly name = 'TransactionPartlyCommittedError';
  override readonly code = 'LEASEHOLD_TRANSACTION_PARTLY_COMMITTED';
}

/** A write was refused before it was sent, because writes are prevented there. The connection is unharmed. */
export class ReadOnlyError extends LeaseholdError {
  override readonly name = 'ReadOnlyError';
  override readonly code = 'LEASEHOLD_READ_ONLY';
}

const LEASE_ENDINGS: Record<LeaseEndReason, string> = {
  released: 'it was released',
  discarded: 'it was discarded',
  removed: 'its connection was removed from the pool',
  returned: 'its connection went back to the pool when its block or owner was done with it',
  broken: 'its connection broke',
  'owner-ended': 'its owner ended without releasing it',
  'owner-aborted': 'its owner was aborted',
  'owner-died': 'its owner died (isAlive said no)',
  forgotten: 'it was garbage-collected without being released',
  disconnected: 'disconnect() or clearReloadableConnections() took its connection',
  'pool-closed': 'the pool was closed',
  unpinned: 'the pin that it shared was released',
};

/** A lease, or its view, was used after it ended. */
export class LeaseEndedError extends LeaseholdError {
  override readonly name = 'LeaseEndedError';
  override readonly code = 'LEASEHOLD_LEASE_ENDED';
  /** Why the lease ended. */
  readonly reason: LeaseEndReason;

  constructor(reason: LeaseEndReason, options?: ErrorOptions) {
    super(
      `This lease has ended: ${LEASE_ENDINGS[reason]}. Await all work on a connection before its lease ends, ` +
        'and release it once only. Work that is meant to outlive it needs runAsOwner() or a checkout() of its own.',
      options,
    );
    this.reason = reason;
  }
}

const ERRORS = {
  LeaseholdError,
  ConfigError,
  UsageError,
  ConnectionTimeoutError,
  ExclusiveConnectionTimeoutError,
  OperationTimeoutError,
  QueryTimeoutError,
  QueueFullError,
  PoolClosedError,
  ConnectionNotEstablishedError,
  NoOwnerError,
  OwnerEndedError,
  TransactionRolledBackError,
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
  ReadOnlyError,
  LeaseEndedError,
};
for (const [name, type] of Object.entries(ERRORS)) recognizeAcrossCopies(type, name);
