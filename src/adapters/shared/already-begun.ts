import { UsageError } from '../../runtime/errors.js';

/** A server does not nest BEGINs: going on would commit work that its author may yet want to roll back. */
export function alreadyBegunError(): UsageError {
  return new UsageError(
    'transaction() was called on a connection that is in a transaction begun by hand. ' +
      'End that one first, or begin it with transaction() too, which makes this one a savepoint.',
  );
}
