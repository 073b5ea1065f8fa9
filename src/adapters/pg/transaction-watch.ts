import type { Settings } from '../../runtime/adapter.js';

/** Follows a session's transaction, and notices when a borrower ends the pool's with a statement of its own. */
export class TransactionWatch {
  /** As the server last said: idle, in a transaction, or in a failed one. */
  status = 'I';
  /** Those of `withSettings` that are in force in it. */
  settings: Settings | undefined = undefined;
  /** From the pool's BEGIN until it is about to commit or roll back. */
  isGuarding = false;
  /** Since the pool's BEGIN, a transaction has ended other than by COMMIT. */
  rolledBack = false;
  /** Since the pool's BEGIN, a statement of the borrower's has committed. */
  committedByHand = false;
  /** Of the last command in the answer that is coming in. None after an error. */
  lastTag = '';

  get isOpen(): boolean {
    return this.status !== 'I';
  }

  /** The server takes nothing but a rollback. */
  get hasFailed(): boolean {
    return this.status === 'E';
  }

  guard(): void {
    this.isGuarding = true;
    this.rolledBack = this.committedByHand = false;
  }

  /** Gives how a transaction ended, if one did. */
  onReady(status: string): 'committed' | 'rolled-back' | undefined {
    const { isOpen: wasOpen, lastTag } = this;
    this.status = status;
    this.lastTag = '';
    if (status !== 'I') return undefined;
    this.settings = undefined;
    const wasUndone = lastTag === '' || lastTag === 'ROLLBACK';
    // A statement that was sent along with a ROLLBACK has committed by itself.
    this.committedByHand ||= this.isGuarding && !wasUndone;
    this.rolledBack ||= wasOpen && wasUndone;
    return wasOpen ? (wasUndone ? 'rolled-back' : 'committed') : undefined;
  }
}
