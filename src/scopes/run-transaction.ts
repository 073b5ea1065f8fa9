import { transactionMachine, type TransactionEventType } from '../machines/index.js';
import type { TransactionOptions, Transactions } from '../runtime/adapter.js';
import {
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
  TransactionRolledBackError,
  UsageError,
} from '../runtime/errors.js';
import {
  compile,
  once,
  RETURNED,
  type Action,
  type ActionName,
  type Bounds,
  type Lender,
} from '../runtime/lender.js';
import type { Block } from './block.js';
import type { TransactionGate } from './gate.js';
import { runHooks } from './hooks.js';
import { isCalledOff, pauseAfter } from './retries.js';
import { runBlock, runFunction, type Work } from './run-block.js';
import { currentScope, type Scope } from './scope.js';
import { Transaction, type Hook } from './transaction.js';
import { Patience } from './wait.js';

/** What is left to do once the block is done, and its connection free. */
interface Sequel {
  hooks: readonly Hook[];
  isRetried: boolean;
}

/** What the actions work with. It lasts as long as the call, where the transaction may be kept far longer. */
interface Run {
  readonly driver: Transactions<unknown>;
  readonly gate: TransactionGate;
  readonly block: Block;
  readonly scope: Scope | undefined;
  readonly work: Work<unknown>;
  readonly sequel: Sequel;
  readonly retriesLeft: number;
  /** The work of the present state. It is started after the step, in the caller's async context. */
  next: () => unknown;
  result: unknown;
  /** What the latest work that failed did so with. */
  error: unknown;
}

const nameOf = ({ depth }: Transaction): string => `leasehold_${depth - 1}`;

const takeHooks = ({ hooks }: Transaction, outcome: Hook['after']): Hook[] =>
  hooks.splice(0).filter(({ after }) => after === outcome);

function refusedCommit(): Error {
  return new TransactionRolledBackError(
    'The server rolled this transaction back, because a statement in it failed and the error was caught. ' +
      'Let the error through, or run that statement in a nested transaction().',
  );
}

/** Notes the adapter's word that work may stand. Any other error is thrown on. */
function noteDoubt(transaction: Transaction, error: unknown): void {
  if (!(error instanceof TransactionOutcomeUnknownError || error instanceof TransactionPartlyCommittedError))
    throw error;
  transaction.doubt ??= error;
}

/** Made apart from the run, which the view would keep alive, and with it every round of a loop. */
function viewFor(transaction: Transaction, lease: Block['lease']): unknown {
  return lease.through({ admit: () => lease.gate.admit(transaction, lease.record) });
}

/** Under a pin. If the server cannot be told, the gate has the views refuse writes. */
async function makeReadOnly({ driver, gate, block }: Run, savepoint: unknown): Promise<void> {
  await savepoint;
  if (driver.makeReadOnly) await driver.makeReadOnly(gate.control());
  else block.lender.writes.warnIfBlind();
}

const actions: Record<ActionName<typeof transactionMachine>, Action<Transaction>> = {
  begin(transaction, run: Run) {
    const { driver, gate, block } = run;
    run.next = () => {
      transaction.connection = viewFor(transaction, block.lease);
      if (!transaction.savepoint) return driver.begin(gate.control(), transaction.options);
      const set = driver.savepoint(gate.control(), nameOf(transaction));
      return transaction.options.readOnly && !transaction.parent ? makeReadOnly(run, set) : set;
    };
  },
  runFunction(_, run: Run) {
    run.next = async () => void (run.result = await runFunction(run.block, run.scope, run.work));
  },
  awaitBranches(transaction, run: Run) {
    const { children, lease, lender } = run.block;
    // The turn comes after the last of them, and the wait ends early if the lease does.
    const forever = (): Patience => new Patience(lender, { timeoutMs: Infinity });
    run.next = async () => {
      await children.take(lease, forever)?.catch(() => {});
      if (transaction.branches > 0) await lease.guests?.finished();
    };
  },
  commit(transaction, run: Run) {
    const { driver, gate } = run;
    run.next = async () => {
      if (gate.cleaning) await gate.cleaning;
      gate.assertFinished(transaction);
      try {
        const answer: unknown = await (transaction.savepoint
          ? driver.releaseSavepoint(gate.control(), nameOf(transaction))
          : driver.commit(gate.control()));
        if (answer === false) throw refusedCommit();
      } catch (error) {
        noteDoubt(transaction, error);
        throw error;
      }
    };
  },
  rollBack(transaction, run: Run) {
    const { driver, gate } = run;
    gate.dropInside(transaction);
    run.next = async () => {
      if (gate.cleaning) await gate.cleaning;
      try {
        await (transaction.savepoint
          ? driver.rollbackToSavepoint(gate.control(), nameOf(transaction))
          : driver.rollback(gate.control()));
      } catch (error) {
        // The adapter has undone all that it can, and the connection is sound.
        noteDoubt(transaction, error);
      }
    };
  },
  sendNothing: (_, run: Run) => (run.next = () => {}),

  closeGate: (transaction, { gate }: Run) => gate.open.push(transaction),
  openGate(transaction, { gate, block }: Run) {
    gate.leave(transaction);
    if (!transaction.nested) block.lease.evictGuests(RETURNED);
  },
  blameLease(transaction, { block }: Run) {
    if (!transaction.leased) transaction.failure = { cause: block.lease.record.endedError() };
  },
  passDoubtUp({ parent, doubt }) {
    if (parent) parent.doubt ??= doubt;
  },
  blameLostAnswer(transaction) {
    const message =
      'The connection was lost before the answer to COMMIT came, so this transaction may or may not have been ' +
      'committed. Read the data to find out, before you try it again.';
    transaction.doubt ??= new TransactionOutcomeUnknownError(message);
  },
  dropConnection(_, { gate, error }: Run) {
    gate.lease.send('TAINT');
    gate.lease.send('DISCARD', { reason: 'broken', cause: error });
  },
  retry: (_, { sequel }: Run) => (sequel.isRetried = true),

  runCommitHooks: (transaction, { sequel }: Run) => (sequel.hooks = takeHooks(transaction, 'committed')),
  runRollbackHooks: (transaction, { sequel }: Run) => (sequel.hooks = takeHooks(transaction, 'rolledBack')),
  handHooksUp: ({ parent, hooks }) => hooks.splice(0).forEach((hook) => parent!.hooks.push(hook)),
};

const initialState = once(() => compile(transactionMachine, actions));

/** An ORM may have wrapped the driver's error. */
function isConflict({ driver, block }: Run, error: unknown): boolean {
  const causes = new Set([error]);
  for (const each of causes) if (each instanceof Object && 'cause' in each) causes.add(each.cause);
  return block.lender.events.attempt(() => [...causes].some((each) => driver.isConflict?.(each)), false);
}

function rejection({ failure, doubt }: Transaction): unknown {
  if (doubt && failure && failure.cause !== doubt) doubt.cause ??= failure.cause;
  return doubt ?? failure!.cause;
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
      run.error = error;
      transaction.failure ??= { cause: error };
      transaction.retryable =
        run.retriesLeft > 0 && !transaction.savepoint && isConflict(run, transaction.failure.cause);
      event = 'FAILED';
    }
  }
  if (actor.state.value !== 'committed') throw rejection(transaction);
  return run.result;
}

/** A block whose function runs between BEGIN and COMMIT, or within a savepoint. With `joins`, borrowers join it. */
export async function runTransaction<T>(
  lender: Lender,
  work: Work<T>,
  { isolation, readOnly, retries = 0, ...bounds }: TransactionOptions & Bounds & { retries?: number },
  joins = false,
): Promise<T> {
  const driver = lender.config.adapter.transactions;
  if (driver === undefined) {
    throw new UsageError(
      `${lender.events.label} cannot run a transaction, because its adapter has no "transactions" member. ` +
        'Use withConnection(), or add that member to the adapter.',
    );
  }
  const options = { isolation, readOnly };
  const scope = currentScope();
  for (let attempt = 0; ; attempt++) {
    const sequel: Sequel = { hooks: [], isRetried: false };
    let begun: Patience | undefined;
    const patience = (): Patience => (begun ??= new Patience(lender, bounds));
    const begin = (block: Block): Promise<T> => {
      if (block.transaction) assertSameMode(block.transaction.options, options);
      const { gate } = block.lease;
      const turn = gate.turnFor(block.lease, patience);
      if (turn) return turn.then(() => begin(block));
      const transaction = (block.transaction = new Transaction(initialState(), block, gate, options, joins));
      const run = { driver, gate, block, scope, work, sequel, retriesLeft: retries - attempt };
      return drive(transaction, {
        ...run,
        next: () => {},
        result: undefined,
        error: undefined,
      }) as Promise<T>;
    };
    let failure: unknown;
    try {
      return await runBlock(lender, work, bounds, begin);
    } catch (error) {
      if (!sequel.isRetried) throw error;
      failure = error;
    } finally {
      if (sequel.hooks.length > 0) await runHooks(lender, sequel.hooks, scope);
    }
    await pauseAfter(lender, attempt, bounds.signal);
    if (isCalledOff(scope?.owner)) throw failure;
  }
}
