/** What is so of one transaction when an event reaches it. Every event carries these; guards read nothing else. */
export interface TransactionFacts {
  /** It is inside another transaction, or a pin. */
  readonly savepoint: boolean;
  /** It is inside another transaction. One that is only inside a pin counts as outermost. */
  readonly nested: boolean;
  /** The blocks started in it that are not done. */
  readonly branches: number;
  /** Its lease has not ended. */
  readonly leased: boolean;
  /** A rollback can still reach it. If not, it went with its connection or with the transaction around it. */
  readonly reachable: boolean;
  /** The adapter has said that some or all of it, or of a savepoint in it, may have been committed. */
  readonly inDoubt: boolean;
  /** It is no savepoint, it has retries left, and the adapter says that it failed, or lost its connection, for a conflict. */
  readonly retryable: boolean;
}

/** What can happen to a transaction: it is begun, and then hears how the work of each state went. */
export type TransactionEventType = 'BEGIN' | 'DONE' | 'FAILED';

/** An event of {@link transactionMachine}. */
export type TransactionEvent = { type: TransactionEventType } & TransactionFacts;

/**
 * What becomes of work that is started in a transaction. It `run`s there; it `wait`s for the outcome and then
 * asks again; the transaction `refuse`s it; or the transaction `handOn`s it to whatever is around it.
 */
export type Admission = 'run' | 'wait' | 'refuse' | 'handOn';

/** The `meta` of each state of {@link transactionMachine}. */
export interface TransactionRules {
  /** For a call on the connection. */
  readonly call: Admission;
  /** For a block that the transaction's function starts. A running branch may always start its own. */
  readonly block: Admission;
}
