import { transactionChart } from '../machines/transaction.js';
import type { TransactionEventType } from '../machines/index.js';
import type { Transactions } from '../runtime/adapter.js';
import {
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
  TransactionRolledBackError,
} from '../runtime/errors.js';
import { compile, once, RETURNED, type Action, type ActionName } from '../runtime/lender.js';
import type { Delay, Gate } from '../views/index.js';
import type { Block } from './block.js';
import type { TransactionGate } from './gate.js';
import { runFunction, type Work } from './run-block.js';
import type { Scope } from './scope.js';
import type { AttemptSequel } from './sequel.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

/** What the actions work with. It lasts as long as the call, where the transaction may be kept far longer. */
export class Run {
  readonly driver: Transactions<unknown>;
  readonly gate: TransactionGate;
  readonly block: Block;
  readonly scope: Scope | undefined;
  readonly work: Work<unknown>;
  readonly sequel: AttemptSequel;
  readonly retriesLeft: number;
  /** The work of the present state. It is started after the step, in the caller's async context. */
  next: Task | undefined = undefined;
  result: unknown = undefined;
  /** What the latest work that failed did so with. */
  error: unknown = undefined;

  constructor(
    block: Block,
    scope: Scope | undefined,
    work: Work<unknown>,
    sequel: AttemptSequel,
    retriesLeft: number,
  ) {
    this.driver = block.lender.config.adapter.transactions!;
    this.gate = block.lease.gate;
    this.block = block;
    this.scope = scope;
    this.work = work;
    this.sequel = sequel;
    this.retriesLeft = retriesLeft;
  }
}

type Task = (transaction: Transaction, run: Run) => unknown;

const nameOf = ({ depth }: Transaction): string => `leasehold_${depth - 1}`;

function runHooks({ hooks }: Transaction, { sequel }: Run, outcome: unknown): void {
  if (hooks.length > 0) sequel.run(hooks.splice(0).filter(({ after }) => after === outcome));
}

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

/** The gate of a transaction's own view. It must not hold the run, or a view would keep every round of a loop. */
class OwnGate implements Gate {
  readonly #transaction: Transaction;
  readonly #lease: Block['lease'];

  constructor(transaction: Transaction, lease: Block['lease']) {
    this.#transaction = transaction;
    this.#lease = lease;
  }

  admit(): Delay | Error | undefined {
    return this.#lease.gate.admit(this.#transaction, this.#lease.record);
  }
}

/** Under a pin. If the server cannot be told, the gate has the views refuse writes. */
async function makeReadOnly({ driver, gate, block }: Run, savepoint: unknown): Promise<void> {
  await savepoint;
  if (driver.makeReadOnly) await driver.makeReadOnly(gate.control());
  else block.lender.writes.warnIfBlind();
}

function begin(transaction: Transaction, run: Run): unknown {
  const { driver, gate, block } = run;
  transaction.connection = block.lease.through(new OwnGate(transaction, block.lease));
  if (!transaction.savepoint) return driver.begin(gate.control(), transaction.options);
  const set = driver.savepoint(gate.control(), nameOf(transaction));
  return transaction.options.readOnly && !transaction.parent ? makeReadOnly(run, set) : set;
}

function runItsFunction(transaction: Transaction, run: Run): Promise<void> {
  return new Promise((resolve, reject) => {
    transaction.interrupt = reject;
    const keep = (result: unknown): void => resolve(void (run.result = result));
    Promise.resolve(runFunction(run.block, run.scope, run.work)).then(keep, reject);
  });
}

async function awaitBranches(transaction: Transaction, { block }: Run): Promise<void> {
  const { children, lease, lender } = block;
  // The turn comes after the last of them, and the wait ends early if the lease does.
  await children.take(lease, () => new Patience(lender, { timeoutMs: Infinity }))?.catch(() => {});
  if (transaction.branches > 0) await lease.guests?.finishedIn(transaction);
}

async function commit(transaction: Transaction, { driver, gate }: Run): Promise<void> {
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
}

async function rollBack(transaction: Transaction, { driver, gate }: Run): Promise<void> {
  if (gate.cleaning) await gate.cleaning;
  try {
    await (transaction.savepoint
      ? driver.rollbackToSavepoint(gate.control(), nameOf(transaction))
      : driver.rollback(gate.control()));
  } catch (error) {
    // The adapter has undone all that it can, and the connection is sound.
    noteDoubt(transaction, error);
  }
}

// No closures: V8 makes one that is assigned to a member in the old heap, where it keeps the whole transaction.
const actions: Record<ActionName<typeof transactionChart>, Action<Transaction>> = {
  begin: (_, run: Run) => (run.next = begin),
  runFunction: (_, run: Run) => (run.next = runItsFunction),
  awaitBranches: (_, run: Run) => (run.next = awaitBranches),
  commit: (_, run: Run) => (run.next = commit),
  rollBack(transaction, run: Run) {
    run.gate.dropInside(transaction);
    if (transaction.parent) transaction.parent.doom ??= transaction.doomOfParent;
    run.next = rollBack;
  },
  sendNothing: (_, run: Run) => (run.next = undefined),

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
  retry: (_, { sequel }: Run) => sequel.retry(),

  runCommitHooks: (transaction, run: Run) => runHooks(transaction, run, 'committed'),
  runRollbackHooks: (transaction, run: Run) => runHooks(transaction, run, 'rolledBack'),
  handHooksUp(transaction, run: Run) {
    const parent = transaction.parent!;
    // A parent whose lease has ended does not wait for the answer to this savepoint's release.
    if (parent.state.final) return runHooks(transaction, run, parent.state.value);
    for (const hook of transaction.hooks.splice(0)) parent.hooks.push(hook);
  },
};

export const initialState = once(() => compile(transactionChart, actions));

/** An ORM may have wrapped the driver's error. */
function isConflict({ driver, block }: Run, error: unknown): boolean {
  const causes = new Set([error]);
  for (const each of causes) if (each instanceof Object && 'cause' in each) causes.add(each.cause);
  return block.lender.events.attempt(() => [...causes].some((each) => driver.isConflict?.(each)), false);
}

function isRetryable(
  { savepoint, failure, state }: Transaction,
  run: Run,
  event: TransactionEventType,
): boolean {
  const { lease, parent } = run.block;
  const { ending } = lease.record;
  if (savepoint || failure === undefined || (ending && ending.reason !== 'broken')) return false;
  // A block around it would have no connection for the next attempt.
  if (parent && (ending || (event === 'FAILED' && state.value === 'rollingBack'))) return false;
  // A standby ends the whole session for a conflict with its recovery.
  return isConflict(run, failure.cause) || (ending !== undefined && isConflict(run, ending.cause));
}

function rejection({ failure, doubt }: Transaction): unknown {
  if (doubt && failure && failure.cause !== doubt) doubt.cause ??= failure.cause;
  return doubt ?? failure!.cause;
}

/** Does the work of each state, and tells the machine how it went, until the machine is done. */
export async function drive(transaction: Transaction, run: Run): Promise<unknown> {
  const { actor } = transaction;
  const { steps, observers } = run.block.lender;
  actor.observer = observers.tap<TransactionEventType>((each, event, move) =>
    each.transactionEvent?.(transaction, event, move),
  );
  for (let event: TransactionEventType = 'BEGIN'; ;) {
    steps.run(() => actor.send(event, run));
    if (actor.state.final) break;
    // Calls that wait for a savepoint begin to watch it once its function runs.
    if (transaction.nested && transaction.joins) run.gate.line.review();
    try {
      const work = run.next?.(transaction, run) as PromiseLike<unknown> | undefined;
      // Before Node 24, each await costs the hooks of AsyncLocalStorage.
      if (work !== undefined) await work;
      event = 'DONE';
    } catch (error) {
      run.error = error;
      transaction.failure ??= { cause: error };
      event = 'FAILED';
    }
    transaction.interrupt = undefined;
    if (run.retriesLeft > 0) transaction.retryable = isRetryable(transaction, run, event);
  }
  if (actor.state.value !== 'committed') throw rejection(transaction);
  return run.result;
}
