import { AsyncResource } from 'node:async_hooks';
import type { Lender } from '../runtime/lender.js';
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
      lender.events.emit('error', error);
    }
  }
}

export function addHook(lender: Lender, after: Hook['after'], run: () => unknown): void {
  const hook = { after, run, context: new AsyncResource('LeaseholdHook') };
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
