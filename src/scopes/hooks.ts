import type { Lender } from '../runtime/lender.js';
import { CallersContext } from '../views/index.js';
import { innermostBlock } from './block.js';
import { currentScope, runInScope, type Scope } from './scope.js';
import { callAndStart } from './thenables.js';
import type { Hook, Transaction } from './transaction.js';

/** The one that the running code began in, or that has inherited its work. */
function currentTransaction(lender: Lender, scope: Scope | undefined): Transaction | undefined {
  const block = innermostBlock(lender, scope);
  return block?.owner === scope?.owner ? block?.transaction?.heir : undefined;
}

export function inTransaction(lender: Lender): boolean {
  return currentTransaction(lender, currentScope())?.state.final === false;
}

/** Whether the running code is in a transaction that a drop-in's borrowers do not join. */
export function inPlainTransaction(lender: Lender): boolean {
  const scope = currentScope();
  return inTransaction(lender) && !innermostBlock(lender, scope)!.transaction!.joins;
}

function reportFailedHook({ events }: Lender, error: unknown): void {
  if (events.listeners.error.length > 0) return events.emit('error', error);
  const message = 'an afterCommit or afterRollback hook failed. Catch its errors, or listen for "error".';
  events.warn('LEASEHOLD_HOOK', message, error instanceof Error ? error.stack : undefined);
}

/** One after another, each in the async context that gave it, but as part of `scope`. Never rejects. */
export async function runHooks(
  lender: Lender,
  hooks: readonly Hook[],
  scope: Scope | undefined,
): Promise<void> {
  for (const { run, context } of hooks) {
    const start = (): unknown => callAndStart(() => run(), undefined);
    try {
      await context.runInAsyncScope(() =>
        currentScope() === scope ? start() : runInScope(scope ?? { owner: undefined, blocks: [] }, start),
      );
    } catch (error) {
      reportFailedHook(lender, error);
    }
  }
}

export function addHook(lender: Lender, after: Hook['after'], run: () => unknown): void {
  const hook = { after, run, context: new CallersContext('LeaseholdHook') };
  const scope = currentScope();
  const transaction = currentTransaction(lender, scope);
  if (transaction?.state.final === false) return void transaction.hooks.push(hook);
  // Work outside any transaction is as good as committed. Late work hears at once how its own ended.
  if (after !== (transaction?.state.value ?? 'committed')) return;
  const outside = transaction && {
    ...scope!,
    blocks: scope!.blocks.filter((block) => block.lender !== lender),
  };
  void runHooks(lender, [hook], outside ?? scope);
}
