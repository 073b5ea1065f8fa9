import type { Activity } from '../diagnosis/activity.js';
import type { FenceRules } from '../views/rules.js';

export type { Activity };

/** Server settings by name, in lower case. One of these never changes. */
export type Settings = ReadonlyMap<string, string>;

/** What ties one connection to its pool, given to {@link Adapter.connect}. */
export interface Link {
  /** Aborted when the pool gives up on this connect. Never aborted once the connect has settled. */
  readonly signal: AbortSignal;
  /** Reports, at any time, that the connection can no longer be used. The pool closes it, idle or leased. */
  broken(this: void, error: unknown): void;
  /**
   * Tells the dashboard that the server has answered a statement with an error, or has ended a transaction, whoever
   * began that. It is ignored while no borrower holds the connection.
   */
  readonly report?: ((outcome: 'failed' | 'committed' | 'rolled-back', error?: unknown) => void) | undefined;
  /** Reports that the server may have changed, as at a promotion. The pool pings its idle connections. */
  readonly verifySiblings?: (() => void) | undefined;
  /** The pool's `queryTimeoutMs`, for the adapter to enforce. Absent when it is off. Read it in `connect`, or the pool warns. */
  readonly queryTimeoutMs?: number | undefined;
  /** The pool's `connectTimeoutMs`, for an adapter that shares it out among several attempts. */
  readonly connectTimeoutMs?: number | undefined;
  /**
   * The settings that `pool.withSettings` gives the code that is running now, if any. An adapter with
   * {@link Adapter.takesSettings} asks when a borrower makes a statement.
   */
  readonly settings?: (() => Settings | undefined) | undefined;
}

export type Outcome = Parameters<NonNullable<Link['report']>>[0];

/** What the pool asks of {@link Adapter.reset}. */
export interface ResetOptions {
  /** The pool took the connection from a borrower who never reached its own clean-up: wipe the whole session. */
  readonly wipe: boolean;
}

/** How a transaction begins. */
export interface TransactionOptions {
  /** The isolation level; by default the server's. */
  isolation?: 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable' | undefined;
  /** True refuses writes; by default the server decides. */
  readOnly?: boolean | undefined;
}

/**
 * How a driver speaks of transactions. Each method gets the borrower's view, and may return a promise.
 * The pool checks the options, and makes savepoint names of letters, digits and underscores.
 *
 * A method that ends a transaction may throw `TransactionOutcomeUnknownError` or
 * `TransactionPartlyCommittedError`. The caller then gets that error, with what else went wrong as its cause.
 */
export interface Transactions<C> {
  /** Begins a transaction. */
  begin(connection: C, options: TransactionOptions): unknown;
  /** Commits. Gives `false`, or throws, if the server has rolled back instead. */
  commit(connection: C): unknown;
  /** Rolls back. Harmless if the server already has. */
  rollback(connection: C): unknown;
  /** Sets a savepoint. */
  savepoint(connection: C, name: string): unknown;
  /**
   * Has the server refuse writes until the latest savepoint ends. Without it, `readOnly` under a pin is enforced
   * through `fenceRules.writeIn`.
   */
  makeReadOnly?(connection: C): unknown;
  /** Keeps the work done since a savepoint. Gives `false`, or throws, if the server has lost that work. */
  releaseSavepoint(connection: C, name: string): unknown;
  /** Undoes the work done since a savepoint, and forgets the savepoint. */
  rollbackToSavepoint(connection: C, name: string): unknown;
  /** Whether a transaction is open on the driver's own connection, as far as is known without I/O. */
  isOpen?(connection: C): boolean;
  /**
   * Asked when a lease ends with a transaction open, so that no rollback can be tried. Gives a
   * `TransactionPartlyCommittedError` if part of it is known to have been committed, and does no I/O.
   */
  committedEarly?(connection: C): Error | undefined;
  /** Whether an error is a deadlock or a serialization failure, which the same transaction may well not meet again. */
  isConflict?(error: unknown): boolean;
}

/**
 * Teaches the pool one driver. Only `connect` and `disconnect` are required, so anything can be pooled.
 *
 * @example
 * ```ts
 * import { Worker } from 'node:worker_threads';
 * import { createPool, type Adapter } from 'leasehold';
 *
 * const adapter: Adapter<Worker> = {
 *   connect: ({ broken }) => new Worker('./resize.js').on('error', broken),
 *   disconnect: (worker) => worker.terminate(),
 * };
 * const pool = createPool({ adapter, size: 4 });
 * ```
 */
export interface Adapter<C> {
  /** Opens a connection. */
  connect(link: Link): C | Promise<C>;
  /** Closes a connection in any condition: broken, silent, or with work in flight. May return a promise. */
  disconnect(connection: C): unknown;
  /** Asks the server for a sign of life. The connection is dead if this throws, rejects or gives `false`. */
  ping?(connection: C): unknown;
  /** Whether the last borrower left something behind. Asked at each checkin, so it must not do I/O. */
  isDirty?(connection: C): boolean;
  /**
   * Cleans a dirty or stolen connection; without it, such a connection is closed, as it is if this throws,
   * rejects or gives `false`. The pool then runs `onConnect` again, unless this gives `'session-kept'`.
   */
  reset?(connection: C, options?: ResetOptions): unknown;
  /**
   * Whether a connection whose borrower has been garbage-collected still does a job, such as holding a lock, and
   * so is not forgotten. Asked again at each reaping.
   */
  isStillNeeded?(connection: C): boolean;
  /** What the connection is doing, for timeouts, leaks and `pool.connections()`. Asked only then; no I/O. */
  activity?(connection: C): Activity | undefined;
  /** Whether `clearReloadableConnections` should close this connection. */
  requiresReloading?(connection: C): boolean;
  /** Whether a connect error is one that retrying cannot mend, such as a wrong password. */
  isPermanent?(error: unknown): boolean;
  /** True gives each lease its own view of the connection, which stops working when the lease ends. */
  fenced?: boolean;
  /** What the views of a fenced adapter need to know about the driver. */
  fenceRules?: FenceRules;
  /** Enables `pool.transaction`, and lets `pool.pin` roll back. */
  transactions?: Transactions<C>;
  /** Enables `pool.withSettings`: each statement runs with what {@link Link.settings} gives, or does not run. */
  takesSettings?: boolean;
  /** Called each time `onConnect` is done, hook or no hook: the session as it stands now counts as clean. */
  established?(connection: C): void;
  /** The connection goes idle: it should stop keeping the process alive. */
  unref?(connection: C): void;
  /** The connection stops being idle: undoes `unref`. */
  ref?(connection: C): void;
  /** `pool.remove` hands the connection over for good: takes off whatever the adapter put on it. */
  detach?(connection: C): void;
  /**
   * Whether the connection is the data, as an in-memory database is. Asked once, after `connect`. The pool
   * then holds this connection alone, and resets it rather than retire it, until `disconnect` or `close`.
   */
  isIrreplaceable?(connection: C): boolean;
}
