import type { DriverCall, TransactionCall } from './transaction-calls.js';

/**
 * How a call fails once its lease has ended. `'callback'` gives the error to the last argument, and a function
 * is given the error itself. `'ignore'` does nothing, for tidying calls that must not throw.
 */
export type Refusal = 'throw' | 'reject' | 'callback' | 'ignore' | ((error: Error) => void);

/**
 * What the views of a fenced adapter need to know about the driver. Every `target` and `value` is the driver's
 * own object, and `method` is `undefined` when the target itself is called.
 */
export interface FenceRules {
  /**
   * Whether an object that a view hands out can reach the socket, and so needs a view of its own. By default,
   * or on `undefined`, an object does if it has methods and is not built-in data such as a date or a buffer.
   * Give `false` for results that have methods, so that those still work after the lease.
   */
  reachesSocket?(value: object): boolean | undefined;
  /**
   * How the driver would report that this call failed. By default, or on `undefined`: to a callback if one is
   * given, by rejection if the method is `async` or has been seen to return a promise, and else by a throw.
   */
  refusal?(target: object, method: PropertyKey | undefined, args: readonly unknown[]): Refusal | undefined;
  /**
   * Names the write that a call would send, such as `'INSERT'`, or gives `undefined` if it sends none. It is asked
   * just before the call, and only where writes are prevented. Without it, they cannot be. `refusalOf` is given
   * there, and makes the error for a write that shows only once the call is under way.
   */
  writeIn?(
    target: object,
    method: PropertyKey | undefined,
    args: readonly unknown[],
    refusalOf?: (write: string) => Error,
  ): string | undefined;
  /**
   * Whether a call surely changes nothing. In a drop-in's `pool.transaction`, such a call need not wait for long
   * while another borrower has a transaction of its own open.
   */
  onlyReads?(target: object, method: PropertyKey | undefined, args: readonly unknown[]): boolean;
  /**
   * The cursor or stream that has the connection to itself, if any. Asked before each call in a block, which then
   * waits, and is refused if the stream stands still. `progress` is any value that changes when the stream moves.
   */
  openStream?(connection: object): { waitsForBorrower: boolean; progress: unknown } | undefined;
  /**
   * Reads a call that would begin, end or change a transaction, so that it can become a savepoint. It is asked
   * only under a pin and within `pool.transaction`. Without it, a borrower's COMMIT commits those.
   */
  transactionCall?(
    target: object,
    method: PropertyKey | undefined,
    args: readonly unknown[],
  ): TransactionCall | undefined;
  /**
   * For a server on which a failed statement fails its whole transaction. Under a pin, gives the call to make
   * instead of one that is in no transaction of its borrower's, so that its failure is undone alone.
   */
  loneCall?(
    target: object,
    method: PropertyKey | undefined,
    args: readonly unknown[],
  ): DriverCall | undefined;
  /**
   * Sees each call on its way to the driver, other than those that add and remove listeners. A function given
   * to `atEnd` runs when the lease ends, before `isDirty` is asked.
   */
  beforeCall?(
    target: object,
    method: PropertyKey | undefined,
    args: readonly unknown[],
    atEnd: (cleanup: (makeError: () => Error) => void) => void,
  ): void;
  /** Sees what such a call returns, such as an iterator that will hold a lock until it is closed. */
  afterCall?(target: object, method: PropertyKey | undefined, result: unknown): void;
  /** Sees what such a call throws. A synchronous driver has no other way to report trouble. */
  afterThrow?(target: object, error: unknown): void;
  /**
   * Whether the driver only ever calls a function that this method is given: it neither reads its members, nor is it
   * asked to forget it later. Such a function is far cheaper to pass on. `'with-data'` adds that nothing which it is
   * called with, `this` included, can reach the socket, and saves the look at each.
   */
  onlyCallsBack?(method: PropertyKey | undefined): boolean | 'with-data';
  /** Sees the error that a call is refused with once its lease has ended, and may add what the driver's users look for. */
  describeEnd?(error: Error): void;
}
