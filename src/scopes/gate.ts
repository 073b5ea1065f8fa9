import { UsageError } from '../runtime/errors.js';
import type { LeaseRecord, Lender } from '../runtime/lender.js';
import type { Delay, Gate } from '../views/index.js';
import { CallsBehindStream, openStreamOf } from './behind-stream.js';
import { BorrowedTransactions } from './borrowed.js';
import { Line } from './line.js';
import { OuterCalls } from './outer-calls.js';
import { currentScope, enclosingBlock } from './scope.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

function cannotWaitError(): Error {
  return new UsageError(
    'This call was made from outside a transaction that is open on its connection, and would have been rolled ' +
      'back with it. It is synchronous, so it cannot wait: make it in withConnection(), which waits for its turn.',
  );
}

function otherConnectionError(): Error {
  return new UsageError(
    "This call was made in a transaction, but on the owner's sticky connection, which is another one, so it " +
      'would have been committed by itself. Use the connection that the transaction was given, or a checkout().',
  );
}

function deeperOf(one: Transaction | undefined, other: Transaction | undefined): Transaction | undefined {
  return (one?.depth ?? 0) > (other?.depth ?? 0) ? one : other;
}

/**
 * Stands before one connection, and lets a call through only if it belongs to the innermost transaction that is
 * open there, or to none while none is. What a transaction does with its own calls is read off its chart.
 */
export class TransactionGate implements Gate {
  readonly lease: LeaseRecord;
  readonly open: Transaction[] = [];
  readonly depth: number;
  readonly #control: () => unknown;
  readonly #lender: Lender;
  #line: Line | undefined = undefined;
  #borrowed: BorrowedTransactions | undefined = undefined;
  #outerCalls: OuterCalls | undefined = undefined;
  #behindStream: CallsBehindStream | undefined = undefined;
  /** The work during which every call waits. */
  #holds: Set<Promise<unknown>> | undefined = undefined;

  constructor(lender: Lender, lease: LeaseRecord, control: () => unknown, depth = 0) {
    this.#lender = lender;
    this.lease = lease;
    this.#control = control;
    this.depth = depth;
  }

  get line(): Line {
    return (this.#line ??= new Line(this.#lender));
  }
  get borrowed(): BorrowedTransactions {
    return (this.#borrowed ??= new BorrowedTransactions(this.#lender, this));
  }
  get enclosure(): BorrowedTransactions | undefined {
    return this.depth > 0 || this.open.length > 0 ? this.borrowed : undefined;
  }
  get isHeld(): boolean {
    return Boolean(this.#holds?.size);
  }
  /** A promise only if the gate is held. It resolves when the work that holds it now is done. */
  get idle(): Promise<unknown> | undefined {
    return this.isHeld ? Promise.allSettled(this.#holds!) : undefined;
  }

  /** The connection with no gate before it, for BEGIN, COMMIT and ROLLBACK. These pass no call that was let in. */
  control(): unknown {
    this.#outerCalls?.silence.break();
    this.#behindStream?.sendAll();
    return this.#control();
  }

  /** Runs statements of the pool's that no call may come between. Synchronous work holds up nothing. */
  async hold(work: () => unknown): Promise<void> {
    const running = work();
    if (!(running instanceof Promise)) return;
    const holds = (this.#holds ??= new Set()).add(running);
    try {
      await running;
    } finally {
      holds.delete(running);
      this.#borrowed?.prune();
      this.#line?.review();
    }
  }

  /** Gives a promise while the transaction of a borrower who has left is being rolled back. */
  get cleaning(): Promise<void> | undefined {
    return this.isHeld ? this.#borrowed?.cleaning : undefined;
  }

  /** Throws if a commit would keep work that a borrower has not committed. */
  assertFinished(transaction: Transaction): void {
    this.#borrowed?.assertFinished(transaction);
  }

  isLeftOpenBy(borrower: object): boolean {
    return this.#borrowed?.isLeftOpenBy(borrower) === true;
  }

  /** Gives a promise if a transaction that `borrower` would begin now has to wait, and must then ask again. */
  turnFor(borrower: object, patience: () => Patience): Promise<unknown> | undefined {
    this.#behindStream?.sendAll();
    if (this.isHeld) return this.line.while(patience(), () => this.isHeld, 'ofBegin');
    return this.#borrowed?.turnFor(borrower, patience);
  }

  /** Forgets the open transactions, whose leases have ended, once none of them has a statement on its way. */
  async dropTransactions(): Promise<void> {
    const mustWait = (): boolean => this.open.at(-1) !== undefined && this.open.at(-1)!.rules.call !== 'run';
    while (mustWait()) await this.line.while(new Patience(this.#lender), mustWait, 'ofBegin');
    this.open.length = 0;
  }

  /**
   * `given` is the transaction whose view the call is made on. `shared` is the lease of that view, and is left out
   * for a checkout under a pin.
   */
  admit(given?: Transaction, shared?: LeaseRecord): Delay | Error | undefined {
    const around = this.#transactionAround(shared);
    const verdict = this.#judge(given, around);
    if (verdict === undefined) this.#outerCalls?.silence.break();
    if (verdict !== 'wait') return verdict ?? this.#streamInTheWay();
    return {
      refusal: cannotWaitError,
      wait: (proceed, fail, facts) => {
        const resume = (): void => {
          const refusal = this.#judge(given, around);
          return refusal === undefined ? proceed() : fail(refusal);
        };
        const mustWait = (): boolean => this.#judge(given, around) === 'wait';
        const own = (): Transaction | undefined => deeperOf(given?.heir, around?.heir);
        if (!own()?.joins)
          return this.line.join(new Patience(this.#lender), mustWait, 'ofCall', resume, fail);
        this.#outerCalls ??= new OuterCalls(this.#lender, this);
        this.#outerCalls.add({ own, mustWait, resume, facts, proceed, fail });
      },
    };
  }

  /** Resolves when `transaction` is over. */
  outcomeOf(transaction: Transaction, patience: Patience): Promise<void> {
    return this.line.while(patience, () => !transaction.actor.state.final, 'ofTurn');
  }

  /** Savepoints that are still open in `transaction` go with it. Only a lost lease leaves any. */
  dropInside(transaction: Transaction): void {
    this.open.length = this.open.indexOf(transaction) + 1;
  }

  /** Those that waited go first, in order, and before anything else can begin. */
  leave(transaction: Transaction): void {
    while (this.open.includes(transaction)) this.open.pop();
    const borrowed = this.#borrowed;
    if (borrowed?.isInUse) this.#lender.steps.after(() => borrowed.prune());
    this.#line?.review();
  }

  /** The lease has ended. */
  close(): void {
    this.#line?.abort(() => this.lease.endedError());
  }

  #streamInTheWay(): Delay | undefined {
    if (this.#behindStream?.isEmpty !== false && openStreamOf(this.lease) === undefined) return undefined;
    return (this.#behindStream ??= new CallsBehindStream(this.lease));
  }

  /** The one that the running code began in, if that has any bearing on this connection. */
  #transactionAround(shared: LeaseRecord | undefined): Transaction | undefined {
    const scope = currentScope();
    const block = enclosingBlock(this.#lender, scope);
    let transaction = block?.transaction;
    if (transaction === undefined) return undefined;
    if (shared !== undefined && block!.owner === scope!.owner) {
      return transaction.gate === this || (shared.is('byOwner') && shared.owner === scope!.owner)
        ? transaction
        : undefined;
    }
    // A new owner and a checkout are in no transaction. But a pin has no other connection for them, and a
    // transaction that awaits them would never end if they waited for it.
    if (transaction.gate !== this || this.depth === 0) return undefined;
    while (transaction?.actor.state.final || transaction?.rules.call === 'refuse')
      transaction = transaction.parent;
    return transaction;
  }

  #judge(given: Transaction | undefined, around: Transaction | undefined): 'wait' | Error | undefined {
    const ofView = given?.heir;
    const ofCode = around?.heir;
    if (ofView?.rules.call === 'refuse') return ofView.refusal();
    if (ofCode?.rules.call === 'refuse') return ofCode.refusal();
    if (ofCode !== undefined && ofCode.gate !== this) return otherConnectionError();
    const own = deeperOf(ofView, ofCode);
    return own === this.open.at(-1) && own?.rules.call !== 'wait' && !this.isHeld ? undefined : 'wait';
  }
}
