import type { TransactionOptions, Transactions } from '../adapter.js';
import { TransactionRolledBackError, UsageError } from '../errors.js';
import { currentScope } from '../owners/scope.js';
import type { Core } from '../pool/core.js';
import type { Bounds } from '../waiting/checkout.js';
import { innermostBlock, runBlock, type Block, type Frame } from './block.js';

type Step = (connection: unknown) => unknown;

function stepsOf(
  driver: Transactions<unknown>,
  enclosing: Frame | undefined,
  options: TransactionOptions,
): Record<'begin' | 'commit' | 'rollback', Step> {
  if (enclosing === undefined) {
    return {
      begin: (connection) => driver.begin(connection, options),
      commit: (connection) => driver.commit(connection),
      rollback: (connection) => driver.rollback(connection),
    };
  }
  const name = `leasehold_${enclosing.depth}`;
  return {
    begin: (connection) => driver.savepoint(connection, name),
    commit: (connection) => driver.releaseSavepoint(connection, name),
    rollback: (connection) => driver.rollbackToSavepoint(connection, name),
  };
}

function assertSameMode(enclosing: TransactionOptions, { isolation, readOnly }: TransactionOptions): void {
  const sameIsolation = isolation === undefined || isolation === enclosing.isolation;
  if (sameIsolation && (readOnly === undefined || readOnly === (enclosing.readOnly ?? false))) return;
  throw new UsageError(
    'A nested transaction is a savepoint, and cannot change isolation or readOnly. ' +
      'Set them on the outermost transaction.',
  );
}

/** Resolves when the blocks started in `block` are done, or its lease has ended. */
async function childrenDone({ children, hold }: Block): Promise<void> {
  if (!hold.isLeased || children.tryTake()) return;
  await children.wait(hold, { since: 0, timeoutMs: Infinity, signal: undefined }).catch(() => {});
}

/** If the work cannot be undone, nobody may go on in that transaction, or commit it. */
async function rollBack({ hold }: Block, rollback: Step): Promise<void> {
  try {
    if (hold.isLeased) await rollback(hold.connection);
  } catch (error) {
    if (!hold.isLeased) return;
    const loan = hold.loan!.pin?.loan ?? hold.loan!;
    // An irreplaceable connection outlives a discard, and those who share this lease may still be using it.
    if (loan.slot.irreplaceable) loan.revoke('broken', error);
    else loan.discard('broken', error);
  }
}

/** An outer block that begins and ends the transaction, around an inner block that runs `work`. */
export async function transaction<T>(
  core: Core,
  work: (connection: never) => T | PromiseLike<T>,
  { isolation, readOnly, ...bounds }: TransactionOptions & Bounds,
): Promise<T> {
  const driver = core.adapter.transactions;
  if (driver === undefined) {
    throw new UsageError(
      `${core.label} cannot run a transaction, because its adapter has no "transactions" member. ` +
        'Use withConnection(), or add that member to the adapter.',
    );
  }
  const options = { isolation, readOnly };
  const run = async (): Promise<T> => {
    const outer = innermostBlock(core, currentScope())!;
    const { hold, transaction: enclosing } = outer;
    if (enclosing?.options) assertSameMode(enclosing.options, options);
    const { begin, commit, rollback } = stepsOf(driver, enclosing, options);
    const frame: Frame = { depth: (enclosing?.depth ?? 0) + 1, options: enclosing?.options ?? options };
    const watchedWork = async (connection: never): Promise<T> => {
      try {
        return await work(connection);
      } catch (cause) {
        frame.failure = { cause };
        throw cause;
      }
    };
    await begin(hold.connection);
    try {
      const result = await runBlock(core, watchedWork, undefined, frame).finally(() => childrenDone(outer));
      if ((await commit(hold.connection)) !== false) return result;
      throw new TransactionRolledBackError(
        'The server rolled this transaction back, because a statement in it failed and the error was caught. ' +
          'Let the error through, or run that statement in a nested transaction().',
      );
    } catch (error) {
      await rollBack(outer, rollback);
      frame.failure = undefined;
      throw error;
    }
  };
  return runBlock(core, run, bounds);
}
