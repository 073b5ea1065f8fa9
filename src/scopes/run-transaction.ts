import { transactionMachine, type TransactionEventType } from '../machines/index.js';
import type { TransactionOptions, Transactions } from '../runtime/adapter.js';
import { TransactionOutcomeUnknownError, TransactionRolledBackError, UsageError } from '../runtime/errors.js';
import { compile, type Action, type ActionName, type Bounds, type Lender } from '../runtime/lender.js';
import type { Block } from './block.js';
import type { TransactionGate } from './gate.js';
import { runBlock, runFunction, type Work } from './run-block.js';
import type { Scope } from './scope.js';
import { isDoubt, Transaction } from './transaction.js';
import { Patience } from './wait.js';

/** What the actions work with. It lasts as long as the call, where the transaction may be kept far longer. */
interface Run {
  readonly driver: Transactions<unknown>;
  readonly gate: TransactionGate;
  readonly block: Block;
  readonly scope: Scope | undefined;
  readonly work: Work<unknown>;
  /** The work of the present state. It is started after the step, in the caller's async context. */
  next: () => unknown;
  result: unknown;
  /** What the latest work that failed did so with. */
  error: unknown;
}

const nameOf = ({ depth }: Transaction): string => `leasehold_${depth - 1}`;

function refusedCommit(): Error {
  return new TransactionRolledBackError(
    'The server rolled this transaction back, because a statement in it failed and the error was caught. ' +
      'Let the error through, or run that statement in a nested transaction().',
  );
}

const actions: Record<ActionName<typeof transactionMachine>, Action<Transaction>> = {
  begin(transaction, run: Run) {
    const { driver, gate, block } = run;
    run.next = () => {
      const { lease } = block;
      transaction.connection = lease.through({ admit: () => gate.admit(transaction, lease.record) });
      return transaction.savepoint
        ? driver.savepoint(gate.control(), nameOf(transaction))
        : driver.begin(gate.control(), transaction.options);
    };
  },
  runFunction(_, run: Run) {
    run.next = async () => void (run.result = await runFunction(run.block, run.scope, run.work));
  },
  awaitBranches(_, run: Run) {
    const { children, lease, lender } = run.block;
    // The turn comes after the last of them, and the wait ends early if the lease does.
    const forever = (): Patience => new Patience(lender, { timeoutMs: Infinity });
    run.next = () => children.take(lease, forever)?.catch(() => {});
  },
  commit(transaction, run: Run) {
    const { driver, gate } = run;
    run.next = async () => {
      const answer: unknown = await (transaction.savepoint
        ? driver.releaseSavepoint(gate.control(), nameOf(transaction))
        : driver.commit(gate.control()));
      if (answer === false) throw refusedCommit();
    };
  },
  rollBack(transaction, run: Run) {
    const { driver, gate } = run;
    gate.dropInside(transaction);
    run.next = () =>
      transaction.savepoint
        ? driver.rollbackToSavepoint(gate.control(), nameOf(transaction))
        : driver.rollback(gate.control());
  },

  closeGate: (transaction, { gate }: Run) => gate.open.push(transaction),
  openGate: (transaction, { gate }: Run) => gate.leave(transaction),
  blameLease: (transaction, { block }: Run) =>
    (transaction.failure = { cause: block.lease.record.endedError() }),
  blameLostAnswer(transaction) {
    if (transaction.inDoubt) return;
    const message =
      'The connection was lost before the answer to COMMIT came, so this transaction may or may not have been ' +
      'committed. Read the data to find out, before you try it again.';
    transaction.failure = { cause: new TransactionOutcomeUnknownError(message, transaction.failure) };
  },
  dropConnection(_, { gate, error }: Run) {
    gate.lease.send('TAINT');
    gate.lease.send('DISCARD', { reason: 'broken', cause: error });
  },
};

const initialState = compile(transactionMachine, actions);

/** The first failure is the caller's, unless a later one says that the work may stand after all. */
function noteFailure(transaction: Transaction, error: unknown): void {
  const earlier = transaction.failure;
  if (earlier && (!isDoubt(error) || transaction.inDoubt)) return;
  if (earlier && isDoubt(error)) error.cause = earlier.cause;
  transaction.failure = { cause: error };
}

function assertSameMode(enclosing: TransactionOptions, { isolation, readOnly }: TransactionOptions): void {
  const sameIsolation = isolation === undefined || isolation === enclosing.isolation;
  if (sameIsolation && (readOnly === undefined || readOnly === (enclosing.readOnly ?? false))) return;
  throw new UsageError(
    'A nested transaction is a savepoint, and cannot change isolation or readOnly. ' +
      'Set them on the outermost transaction.',
  );
}

/** Does the work of each state, and tells the machine how it went, until the machine is done. */
async function drive(transaction: Transaction, run: Run): Promise<unknown> {
  const { actor } = transaction;
  const { steps, observers } = run.block.lender;
  actor.observer = observers.tap<TransactionEventType>((each, event, move) =>
    each.transactionEvent?.(transaction, event, move),
  );
  for (let event: TransactionEventType = 'BEGIN'; ;) {
    steps.run(() => actor.send(event, run));
    if (actor.state.final) break;
    try {
      await run.next();
      event = 'DONE';
    } catch (error) {
      noteFailure(transaction, (run.error = error));
      event = 'FAILED';
    }
  }
  if (transaction.failure) throw transaction.failure.cause;
  return run.result;
}

/** A block whose function runs between BEGIN and COMMIT, or within a savepoint. */
export function runTransaction<T>(
  lender: Lender,
  work: Work<T>,
  { isolation, readOnly, ...bounds }: TransactionOptions & Bounds,
): Promise<T> {
  const driver = lender.config.adapter.transactions;
  if (driver === undefined) {
    throw new UsageError(
      `${lender.events.label} cannot run a transaction, because its adapter has no "transactions" member. ` +
        'Use withConnection(), or add that member to the adapter.',
    );
  }
  const options = { isolation, readOnly };
  return runBlock(lender, work, bounds, (block, scope) => {
    if (block.transaction) assertSameMode(block.transaction.options, options);
    const { gate } = block.lease;
    const transaction = (block.transaction = new Transaction(initialState, block, gate, options));
    const run = { driver, gate, block, scope, work, next: () => {}, result: undefined, error: undefined };
    return drive(transaction, run) as Promise<T>;
  });
}
