import type { Lender } from '../runtime/lender.js';
import { enclosingBlock, type Enclosing, type Scope, type ScopeOwner } from './scope.js';
import type { SharedLease } from './shared-lease.js';
import type { Transaction } from './transaction.js';
import { Turns } from './turns.js';
import type { Patience } from './wait.js';

/** One call of `withConnection` or `transaction`. It is done when it has returned and its branches are done. */
export class Block implements Enclosing {
  readonly lender: Lender;
  readonly lease: SharedLease;
  readonly owner: ScopeOwner | undefined;
  readonly parent: Block | undefined;
  transaction: Transaction | undefined;
  isRunning = true;
  /** The blocks started in it that are not done. */
  branches = 0;
  /** It is one call through a proxy, and so needs its turn only until that call has been made. */
  isOneCall = false;

  #children: Turns | undefined = undefined;
  #turnsTaken: Turns[] | undefined = undefined;

  constructor(lease: SharedLease, owner: ScopeOwner | undefined, parent: Block | undefined) {
    this.lender = lease.lender;
    this.lease = lease;
    this.owner = owner;
    this.parent = parent;
    this.transaction = parent?.transaction;
    if (parent) parent.branches++;
  }

  /** Where its branches take turns. */
  get children(): Turns {
    return (this.#children ??= new Turns());
  }

  /** What its function gets. Throws once the lease has ended. */
  get connection(): unknown {
    const { connection } = this.lease;
    return this.transaction ? this.transaction.connection : connection;
  }

  /** Gives a promise only if the block has to wait. */
  takeTurn(turns: Turns, patience: () => Patience): Promise<unknown> | undefined {
    const keep = (): void => void (this.#turnsTaken ??= []).push(turns);
    return turns.take(this.lease, patience)?.then(keep) ?? void keep();
  }

  stepAside(): void {
    if (this.isOneCall) this.#passTurns();
  }

  returned(): void {
    this.isRunning = false;
    for (let block = this.#leaveIfDone(); block !== undefined; block = block.#leaveIfDone());
  }

  /** If it is done, gives its parent, which has one branch less to wait for. */
  #leaveIfDone(): Block | undefined {
    if (this.isRunning || this.branches > 0) return undefined;
    if (this.parent) this.parent.branches--;
    this.#passTurns();
    if (!this.parent) this.lease.blockDone();
    return this.parent;
  }

  #passTurns(): void {
    this.#turnsTaken?.splice(0).forEach((turns) => turns.pass(this.lease));
  }
}

/** The innermost block of this pool, running or not. A new owner inherits none, other than under a pin. */
export function innermostBlock(lender: Lender, scope: Scope | undefined): Block | undefined {
  const block = enclosingBlock(lender, scope) as Block | undefined;
  return block && (block.owner === scope!.owner || block.lease.pin) ? block : undefined;
}

/**
 * What work that starts now is part of: a running block, a transaction that has it wait or refuses it, or nothing.
 * Within a transaction it stays within, however late it comes: on a checkout of its own it would commit by itself.
 */
export function placeOf(
  innermost: Block | undefined,
  scope: Scope | undefined,
): Block | Transaction | undefined {
  if (innermost?.transaction === undefined) return innermost?.isRunning ? innermost : undefined;
  for (let block: Block | undefined = innermost; block?.transaction; block = block.parent) {
    const { transaction } = block;
    const rule = transaction.block === block ? transaction.rules.block : block.isRunning ? 'run' : 'handOn';
    if (rule === 'run') return block;
    if (rule !== 'handOn' && innermost.owner === scope!.owner) return transaction;
  }
  return undefined;
}
