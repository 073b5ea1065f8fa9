import type { Lender } from '../runtime/lender.js';
import { runningSequels, type Scope, type Sequel } from './scope.js';
import type { Hook } from './transaction.js';

/** What one attempt at a transaction leaves to do. It begins before the connection goes back, so a close awaits it. */
export class AttemptSequel implements Sequel {
  readonly lender: Lender;
  hooks: readonly Hook[] | undefined = undefined;
  isRetried = false;
  isRunning = false;

  constructor(lender: Lender) {
    this.lender = lender;
  }

  run(hooks: readonly Hook[]): void {
    if (hooks.length === 0) return;
    this.hooks = hooks;
    this.#begin();
  }

  retry(): void {
    this.isRetried = true;
    this.#begin();
  }

  /** The scope of its code, given that of the transaction's caller. */
  within(scope: Scope | undefined): Scope {
    return { owner: undefined, blocks: [], ...scope, sequels: [...(runningSequels(scope) ?? []), this] };
  }

  end(): void {
    if (!this.isRunning) return;
    this.isRunning = false;
    this.lender.endWork();
  }

  #begin(): void {
    if (!this.isRunning) this.lender.beginWork();
    this.isRunning = true;
  }
}
