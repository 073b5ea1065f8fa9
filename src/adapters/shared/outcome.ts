import { TransactionOutcomeUnknownError, TransactionPartlyCommittedError } from '../../runtime/errors.js';

export function partlyCommittedError(): TransactionPartlyCommittedError {
  return new TransactionPartlyCommittedError(
    'This transaction failed after part of it had been committed, and that part stays. A COMMIT on an unfenced connection does ' +
      'that, and in MySQL so do a schema change, even one that fails, and a procedure that commits or begins a ' +
      'transaction. Run such statements outside transaction().',
  );
}

/** For a COMMIT that got no answer. */
export function outcomeUnknownError(cause: unknown): TransactionOutcomeUnknownError {
  return new TransactionOutcomeUnknownError(
    'The server did not answer the COMMIT, so this transaction may or may not have been committed. ' +
      'Look for its writes before you run it again.',
    { cause },
  );
}

export function possiblyCommittedError(): TransactionOutcomeUnknownError {
  return new TransactionOutcomeUnknownError(
    'This transaction failed after a statement that may have committed part of it, such as a CALL or several ' +
      'statements in one, and the server has not told whether it did. Look for its writes before you run it again.',
  );
}

/** How a borrower's statement ended the transaction. An empty commit had no work to keep. */
export type EarlyEnd = 'commit' | 'empty-commit' | 'possible-commit' | 'rollback';

/** The times that a transaction was ended behind the pool's back. Each takes the savepoints with it. */
export class EarlyEnds {
  readonly #ends: EarlyEnd[] = [];
  /** How many ends came before each savepoint. */
  readonly #savepoints = new Map<string, number>();

  get hasLostWork(): boolean {
    return this.#ends.includes('rollback');
  }

  add(...ends: EarlyEnd[]): void {
    this.#ends.push(...ends);
  }

  addSavepoint(name: string): void {
    this.#savepoints.set(name, this.#ends.length);
  }

  /** The ends since a savepoint, or since the transaction began. */
  since(savepoint?: string): EarlyEnd[] {
    return this.#ends.slice(savepoint === undefined ? 0 : this.#savepoints.get(savepoint));
  }

  /** What to tell the caller, unless a rollback leaves nothing of the work since then. */
  doubt(savepoint?: string): Error | undefined {
    const ends = this.since(savepoint);
    if (ends.includes('commit')) return partlyCommittedError();
    return ends.includes('possible-commit') ? possiblyCommittedError() : undefined;
  }

  assertNothingCommitted(savepoint?: string): void {
    const doubt = this.doubt(savepoint);
    if (doubt) throw doubt;
  }
}
