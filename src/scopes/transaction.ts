import type { AsyncResource } from 'node:async_hooks';
import type { TransactionEventType, TransactionFacts, TransactionRules } from '../machines/index.js';
import type { TransactionOptions } from '../runtime/adapter.js';
import { TransactionRolledBackError } from '../runtime/errors.js';
import { Actor, type LeaseRecord, type State } from '../runtime/lender.js';

/** The block that a transaction runs as. */
interface OwnBlock {
  readonly branches: number;
  readonly lease: {
    readonly isHeld: boolean;
    readonly guests: { hasAnyIn(transaction: Transaction): boolean } | undefined;
  };
  readonly transaction: Transaction | undefined;
}

/** What all transactions on one connection go by. */
interface SharedConnection {
  /** The lease that has the connection: the transaction's own, or a pin's. */
  readonly lease: LeaseRecord;
  /** Outermost first. */
  readonly open: readonly Transaction[];
  /** 1 under a pin, which has begun a transaction of its own. */
  readonly depth: number;
}

/** What is to run once a transaction has ended in a certain way. */
export interface Hook {
  readonly after: 'committed' | 'rolledBack';
  readonly run: () => unknown;
  readonly context: AsyncResource;
}

/** One transaction or savepoint, and its machine's facts. Work that began in it keeps it, to ask how it ended. */
export class Transaction implements TransactionFacts {
  readonly actor: Actor<Transaction, TransactionEventType>;
  readonly block: OwnBlock;
  readonly gate: SharedConnection;
  readonly parent: Transaction | undefined;
  /** 1 for BEGIN, and more for a savepoint. */
  readonly depth: number;
  /** Those of the outermost one. */
  readonly options: TransactionOptions;
  /** Whether a drop-in's borrowers join it. */
  readonly joins: boolean;
  /** What its function gets. */
  connection: unknown = undefined;
  /** What went wrong first. Boxed, because anything can be thrown. */
  failure: { readonly cause: unknown } | undefined = undefined;
  /** The error that says that its work may stand all the same. The caller gets this in place of the failure. */
  doubt: Error | undefined = undefined;
  /** Why it must not commit, if a borrower has done something to it. */
  doom: string | undefined = undefined;
  /** Its parent's doom if it rolls back, because a write from around it has been let in. */
  doomOfParent: string | undefined = undefined;
  /** Set while its function runs. Has it fail without waiting for that. */
  interrupt: ((error: Error) => void) | undefined = undefined;
  retryable = false;
  /** Its own, and those of the savepoints that it has kept, in the order in which it got them. */
  readonly hooks: Hook[] = [];

  constructor(
    initial: State<Transaction>,
    block: OwnBlock,
    gate: SharedConnection,
    options: TransactionOptions,
    joins: boolean,
  ) {
    this.actor = new Actor<Transaction, TransactionEventType>(initial, this, this);
    this.block = block;
    this.gate = gate;
    this.parent = block.transaction;
    this.depth = (this.parent ?? gate).depth + 1;
    this.options = this.parent?.options ?? options;
    this.joins = joins || this.parent?.joins === true;
  }

  get state(): State<Transaction> {
    return this.actor.state;
  }
  get savepoint(): boolean {
    return this.depth > 1;
  }
  get nested(): boolean {
    return this.parent !== undefined;
  }
  /** Its guests count as one, unless it has failed: then there is nothing left for them to finish. */
  get branches(): number {
    const { branches, lease } = this.block;
    return branches + (!this.failure && lease.guests?.hasAnyIn(this) ? 1 : 0);
  }
  /** Whether any borrower has joined it, or a transaction around it or in it. */
  get hasGuests(): boolean {
    return this.block.lease.guests !== undefined;
  }
  get leased(): boolean {
    return this.block.lease.isHeld;
  }
  get reachable(): boolean {
    return this.gate.lease.is('held') && this.gate.open.includes(this);
  }
  get inDoubt(): boolean {
    return this.doubt !== undefined;
  }

  /** What its present state says of work that is started in it. */
  get rules(): TransactionRules {
    return this.actor.state.meta as TransactionRules;
  }

  /** Where work that began in it now belongs: here, or after a commit in the transaction around it, if any. */
  get heir(): Transaction | undefined {
    return this.rules.call === 'handOn' ? this.parent?.heir : this;
  }

  refusal(): Error {
    return new TransactionRolledBackError(
      'This work was not run, because it began in a transaction that failed, and it would have been committed ' +
        'by itself. Start work that is meant to outlive a transaction with runAsOwner(), or on a checkout().',
      this.failure ?? { cause: this.doubt },
    );
  }
}
