import { TransactionOutcomeUnknownError, TransactionPartlyCommittedError } from '../../runtime/errors.js';

export function outcomeUnknownError(cause: unknown): Error {
  return new TransactionOutcomeUnknownError(
    'COMMIT was sent and the server did not answer it, so the transaction may or may not have been ' +
      'committed. Look in the database before you run it again.',
    { cause },
  );
}

export function partlyCommittedError(): Error {
  return new TransactionPartlyCommittedError(
    'This transaction failed after a statement of its own had committed part of it, and that part stays. ' +
      'Leave COMMIT and ROLLBACK to transaction().',
  );
}
