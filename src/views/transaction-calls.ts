/** What one statement of a borrower's would do to a transaction. */
export interface TransactionStep {
  /**
   * `set` changes the open transaction, and `set-next` the next one, as `SET TRANSACTION` does in MySQL.
   * `savepoint` and `rollback-to` are about a savepoint of the borrower's own, and are always kept as they are.
   * `prepare` is `PREPARE TRANSACTION`, which no savepoint can stand for: its call is refused.
   */
  readonly kind:
    'begin' | 'commit' | 'rollback' | 'savepoint' | 'rollback-to' | 'set' | 'set-next' | 'prepare' | 'other';
  /** That savepoint's name, in a form that is the same for each spelling of it. */
  readonly name?: string | undefined;
  /** Set if the statement names an isolation level. */
  readonly isolation?: 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable' | undefined;
  /** Set if the statement says READ ONLY or READ WRITE. */
  readonly readOnly?: boolean | undefined;
}

/** What the pool wants done in place of a {@link TransactionStep}. */
export interface StandIn {
  /** `keep` is the statement as it is, and `nothing` only answers as it would have. */
  readonly action: 'savepoint' | 'release' | 'rollback' | 'keep' | 'nothing';
  /** The savepoint that the first three are about. */
  readonly savepoint: string;
  /** The server is then to refuse writes. Only an adapter that has `makeReadOnly` is asked for this. */
  readonly readOnly: boolean;
}

/** A call to the driver. The other fence rules see it as they see a borrower's. */
export interface DriverCall {
  /** The driver's own object. */
  readonly target: object;
  /** The name of its method. */
  readonly method: PropertyKey | undefined;
  /** The arguments, which `run` gets with the borrower's functions relayed. */
  readonly args: unknown[];
  /** Makes the call. The borrower gets what this returns. */
  readonly run: (...args: unknown[]) => unknown;
}

/** A borrower's call that would begin, end or change a transaction. */
export interface TransactionCall {
  /** Its statements, in order. */
  readonly steps: readonly TransactionStep[];
  /**
   * Gives the call to make instead, from a stand-in for each step. That must call `settled` once it is over, with
   * `isUnsent` if it was given up before any of it was sent.
   */
  replace(
    standIns: readonly StandIn[],
    settled: (hasFailed: boolean, isUnsent?: boolean) => void,
  ): DriverCall;
}
