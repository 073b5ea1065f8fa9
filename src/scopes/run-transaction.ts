import type { TransactionOptions } from '../runtime/adapter.js';
import { UsageError } from '../runtime/errors.js';
import type { Bounds, Lender } from '../runtime/lender.js';
import type { Block } from './block.js';
import { drive, initialState, Run } from './drive-transaction.js';
import { runHooks } from './hooks.js';
import { isCalledOff, pauseAfter } from './retries.js';
import { runBlock, type Work } from './run-block.js';
import { currentScope, runInScope } from './scope.js';
import { AttemptSequel } from './sequel.js';
import { Transaction } from './transaction.js';
import { Patience } from './wait.js';

function assertSameMode(enclosing: TransactionOptions, { isolation, readOnly }: TransactionOptions): void {
  const sameIsolation = isolation === undefined || isolation === enclosing.isolation;
  if (sameIsolation && (readOnly === undefined || readOnly === (enclosing.readOnly ?? false))) return;
  throw new UsageError(
    'A nested transaction is a savepoint, and cannot change isolation or readOnly. ' +
      'Set them on the outermost transaction.',
  );
}

/** A block whose function runs between BEGIN and COMMIT, or within a savepoint. With `joins`, borrowers join it. */
export async function runTransaction<T>(
  lender: Lender,
  work: Work<T>,
  bounds: TransactionOptions & Bounds & { retries?: number },
  joins = false,
): Promise<T> {
  if (lender.config.adapter.transactions === undefined) {
    throw new UsageError(
      `${lender.events.label} cannot run a transaction, because its adapter has no "transactions" member. ` +
        'Use withConnection(), or add that member to the adapter.',
    );
  }
  const { isolation, readOnly, retries = 0 } = bounds;
  const options = { isolation, readOnly };
  const scope = currentScope();
  /** That of the attempt before, which lasts until this one has its connection. */
  let earlier: AttemptSequel | undefined;
  for (let attempt = 0; ; attempt++) {
    const sequel = new AttemptSequel(lender);
    let begun: Patience | undefined;
    const patience = (): Patience => (begun ??= new Patience(lender, bounds));
    const begin = (block: Block): Promise<T> => {
      earlier?.end();
      block.lease.isRetried ||= attempt > 0;
      if (block.transaction) assertSameMode(block.transaction.options, options);
      const { gate } = block.lease;
      const turn = gate.turnFor(block.lease, patience);
      if (turn) return turn.then(() => begin(block));
      const transaction = (block.transaction = new Transaction(initialState(), block, gate, options, joins));
      return drive(transaction, new Run(block, scope, work, sequel, retries - attempt)) as Promise<T>;
    };
    const start = (): Promise<T> => runBlock(lender, work, bounds, begin);
    let failure: unknown;
    try {
      return await (earlier ? runInScope(earlier.within(scope), start) : start());
    } catch (error) {
      if (!sequel.isRetried) throw error;
      failure = error;
    } finally {
      earlier?.end();
      if (sequel.hooks) await runHooks(lender, sequel.hooks, sequel.within(scope));
      if (!sequel.isRetried) sequel.end();
    }
    earlier = sequel;
    await pauseAfter(lender, attempt, bounds.signal);
    if (!isCalledOff(scope?.owner)) continue;
    sequel.end();
    throw failure;
  }
}
