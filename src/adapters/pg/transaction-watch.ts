import type pg from 'pg';
import { activeQuery, sendNext } from './driver.js';

/** ROLLBACK TO SAVEPOINT has the same tag. */
const WHOLE_ROLLBACK = /\b(rollback|abort)\b(?!\s+((work|transaction)\s+)?to\b)/i;

/** Follows a session's transaction, and notices when a borrower ends the pool's with a statement of its own. */
export class TransactionWatch {
  isOpen = false;
  /** A statement has failed, and the server takes nothing but a rollback. */
  hasFailed = false;
  /** Since the pool's BEGIN, a transaction has ended other than by COMMIT. */
  rolledBack = false;
  /** Since the pool's BEGIN, a statement of the borrower's has committed. */
  committedByHand = false;

  readonly #client: pg.Client;
  /** From the pool's BEGIN until it is about to commit or roll back. */
  #isGuarding = false;
  /** Of the last command in the answer that is coming in. None after an error. */
  #lastTag = '';

  constructor(client: pg.Client) {
    this.#client = client;
  }

  /** The pool's BEGIN may not have been answered yet, or even sent. */
  get isBegun(): boolean {
    return this.isOpen || this.#isGuarding;
  }

  guard(): void {
    this.#isGuarding = true;
    this.rolledBack = this.committedByHand = false;
  }

  stopGuarding(): void {
    this.#isGuarding = false;
  }

  onCommand(tag: string): void {
    this.#lastTag = tag;
    if (!this.#isGuarding) return;
    if (tag === 'COMMIT') this.committedByHand = true;
    else if (tag === 'ROLLBACK')
      this.rolledBack ||= WHOLE_ROLLBACK.test(String(activeQuery(this.#client)?.text));
  }

  onError(): void {
    this.#lastTag = '';
  }

  onReady(status: string): void {
    const [wasOpen, tag] = [this.isOpen, this.#lastTag];
    this.isOpen = status !== 'I';
    this.hasFailed = status === 'E';
    this.#lastTag = '';
    if (this.isOpen) return;
    const wasUndone = tag === '' || tag === 'ROLLBACK';
    this.rolledBack ||= wasOpen && wasUndone;
    if (!this.#isGuarding) return;
    // A statement that was sent along with the ROLLBACK has committed by itself.
    this.committedByHand ||= !wasUndone;
    // Later ones would too, though the pool is going to report that nothing was written.
    if (wasOpen && wasUndone) sendNext(this.#client, 'BEGIN');
  }
}
