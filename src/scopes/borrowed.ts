import { TransactionRolledBackError, UsageError } from '../runtime/errors.js';
import type { Lender } from '../runtime/lender.js';
import type { CallFacts, Delay, DriverCall, Enclosure, Party, TransactionCall } from '../views/index.js';
import { BorrowedTransaction, type SharedConnection, type Siblings } from './borrowed-transaction.js';
import { CallOrder } from './call-order.js';
import { currentScope, enclosingBlock } from './scope.js';
import { SILENCE_MS, warnOfHoldUp } from './silence.js';
import { isServerAble, StandIns } from './stand-ins.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

const IN_READ_ONLY = 'it was made in a transaction that is read-only';
const UNFINISHED =
  'a BEGIN in it had no COMMIT when its function returned. Await every transaction begun in it';
const NO_TURN = 'a BEGIN in it never got its turn. Await such transactions one after the other';
const NO_PREPARE =
  'PREPARE TRANSACTION was not sent, because it would end the transaction of transaction() or pin(). ' +
  'Use a connection outside them, and send BEGIN yourself.';

type Need = keyof typeof SILENCE_MS | 'end';

/**
 * Turns the transactions that borrowers begin by hand, under a pin or in a transaction of the pool's, into
 * savepoints. Savepoints only nest, so they take turns, and other borrowers wait while one is open.
 */
export class BorrowedTransactions implements Enclosure, Siblings {
  readonly lender: Lender;
  readonly gate: SharedConnection;
  readonly stack: BorrowedTransaction[] = [];
  abandoning: WeakSet<object> | undefined = undefined;
  cleaning: Promise<void> | undefined = undefined;
  readonly #order: CallOrder;
  #standIns: StandIns | undefined = undefined;
  #count = 0;

  constructor(lender: Lender, gate: SharedConnection) {
    this.lender = lender;
    this.gate = gate;
    this.#order = new CallOrder(gate);
  }

  get isInUse(): boolean {
    return this.stack.length > 0;
  }

  /** Those that have a transaction open. */
  get borrowers(): object[] {
    return this.stack.map(({ party }) => party.borrower);
  }

  /** Whether this borrower's answered calls have left a transaction open, or had when its lease ended. */
  isLeftOpenBy(borrower: object): boolean {
    return this.abandoning?.has(borrower) || this.#openBy(borrower)?.unanswered === 0;
  }

  standsAlone({ borrower, gate }: Party): boolean {
    const { depth, open } = this.gate;
    if (depth === 0 || gate?.isJoined) return false;
    return !open.some(({ block }) => block.lease === borrower) && !this.#openBy(borrower);
  }

  readOnlyReason(party: Party): string | undefined {
    if (isServerAble(this.lender)) return undefined;
    const { depth, open } = this.gate;
    if (depth > 0 && open[0]?.options.readOnly) return IN_READ_ONLY;
    const isReadOnly = this.stack.some((each) => each.party === party && each.is('open') && each.readOnly);
    return isReadOnly ? IN_READ_ONLY : undefined;
  }

  admit(party: Party, call: TransactionCall | undefined, facts: CallFacts): Delay | Error | undefined {
    if (call?.steps.some(({ kind }) => kind === 'prepare')) return new UsageError(NO_PREPARE);
    const delay =
      this.stack.length > 0 || this.#order.hasCallsOf(party) ? this.#delay(party, call, facts) : undefined;
    const mayWrite = call ? call.steps.some(({ kind }) => kind === 'other') : true;
    const own = this.#standIns?.ownSavepoints;
    if (own && !delay && mayWrite && facts.canWait() && !facts.onlyReads()) own.wrote(party);
    return delay;
  }

  #delay(party: Party, call: TransactionCall | undefined, facts: CallFacts): Delay | undefined {
    const host = this.gate.open.at(-1);
    const first = call?.steps.find(({ kind }) => /^(begin|commit|rollback)/.test(kind))?.kind;
    const need = first === undefined ? undefined : first === 'begin' ? first : 'end';
    // All the code in a transaction has one view, so a second BEGIN there may be anybody's.
    if (need === 'begin' && host?.block.lease === party.borrower) return this.#admitToOwnLease(party, host);
    const alike =
      need === 'begin' && !this.stack.some((each) => each.party === party) ? (host ?? this) : undefined;
    if (host?.hasGuests) return this.#admitJoined(party, host, need, facts, alike);
    const other = (): BorrowedTransaction | undefined => this.#inTheWayOf(party.borrower, host);
    const patience = (): Patience => new Patience(this.lender);
    if (need === 'begin') return this.#order.inTurn(party, patience, () => other() !== undefined, alike);
    if (!other() || !facts.writes()) return this.#order.inTurn(party, patience);
    if (facts.canWait()) other()!.send('HOLD_UP');
    else other()!.send('LET_IN');
    return this.#order.inTurn(party, patience, () => {
      // The turn may have passed to a transaction that has not held up this write yet.
      other()?.send('HOLD_UP');
      return other()?.is('shared') === false;
    });
  }

  convert(party: Party, call: TransactionCall): DriverCall | undefined {
    const host = this.gate.open.at(-1);
    const known = this.stack.findLast((each) => each.party === party && each.host === host);
    const own = known ?? new BorrowedTransaction(this, `leasehold_begin_${++this.#count}`, party);
    const { steps } = call;
    const wasOpen = own.is('open');
    const chooser = (this.#standIns ??= new StandIns(this));
    const standIns = steps.map((step) => chooser.for(step, own));
    if (steps.length > 0 && standIns.every(({ action }) => action === 'keep')) return undefined;
    if (!wasOpen && !standIns.some(({ action }) => action === 'savepoint'))
      return call.replace(standIns, () => {});
    if (!known) this.stack.push(own);
    own.unanswered++;
    let isSettled = false;
    return call.replace(standIns, (hasFailed, isUnsent) => {
      if (isSettled) return;
      isSettled = true;
      own.unanswered--;
      if (isUnsent) own.send(wasOpen ? 'COMMIT_FAILED' : 'BEGIN_FAILED');
      // Nothing tells where a batch failed. Most likely it was between its BEGIN and its COMMIT.
      else if (hasFailed && (steps.length > 1 || steps[0]!.kind === 'commit')) own.send('COMMIT_FAILED');
      else if (hasFailed && !wasOpen) own.send('BEGIN_FAILED');
      if (this.stack.includes(own)) own.send('REVIEW');
    });
  }

  /** Gives a promise if a transaction of the pool's has to wait for another borrower's. */
  turnFor(borrower: object, patience: () => Patience): Promise<void> | undefined {
    const host = (): Transaction | undefined => this.gate.open.at(-1);
    const mustWait = (): boolean => this.#mustWait(borrower, host(), 'begin');
    if (!mustWait()) return this.#letIn(borrower, host());
    return this.gate.line.while(
      host()?.hasGuests ? patience().unlessUsual() : patience(),
      mustWait,
      'ofBegin',
    );
  }

  /** Throws if a commit would keep work that its borrower has not committed. */
  assertFinished(host: Transaction): void {
    const isUnfinished = this.stack.some((each) => each.host === host && each.is('open'));
    const cause = host.doom ?? (isUnfinished ? UNFINISHED : undefined);
    if (cause) throw new TransactionRolledBackError(`This transaction was rolled back, because ${cause}.`);
  }

  /** Forgets the savepoints that went with their hosts, and with `all` that of the pin too. */
  prune(all = false): void {
    const { stack, gate } = this;
    const kept = all ? [] : stack.filter(({ host }) => !host || gate.open.includes(host));
    stack.splice(0, stack.length, ...kept);
    stack.at(-1)?.send('REVIEW');
    gate.line.review();
  }

  #openBy(borrower: object): BorrowedTransaction | undefined {
    return this.stack.find((each) => each.party.borrower === borrower && each.is('open'));
  }

  /** The innermost one in `host`, unless it is this borrower's own. */
  #inTheWayOf(borrower: object, host: Transaction | undefined): BorrowedTransaction | undefined {
    const innermost = this.stack.findLast((each) => each.host === host);
    return innermost?.party.borrower === borrower ? undefined : innermost;
  }

  #mustWait(borrower: object, host: Transaction | undefined, need: Need): boolean {
    const other = this.#inTheWayOf(borrower, host);
    if (other === undefined) return false;
    if (!other.joined || !other.is('open') || other.left || need === 'end') return true;
    return !(need === 'write' && other.is('shared')) && !other.silence.hasLasted(SILENCE_MS[need]);
  }

  /** Tells each savepoint that this borrower's work is about to be in, other than its own and those around that. */
  #letIn(borrower: object, host: Transaction | undefined): undefined {
    const own = this.stack.findLastIndex((each) => each.party.borrower === borrower);
    for (const each of this.stack.slice(own + 1)) {
      if (each.host !== host || !each.is('open')) continue;
      if (!each.is('shared')) warnOfHoldUp(this.lender);
      each.send('LET_IN');
    }
  }

  #admitJoined(
    party: Party,
    host: Transaction,
    given: Need | undefined,
    facts: CallFacts,
    alike: object | undefined,
  ): Delay | undefined {
    const { borrower } = party;
    let need = given;
    const mustWait = (): boolean =>
      this.#inTheWayOf(borrower, host) !== undefined &&
      this.#mustWait(borrower, host, (need ??= facts.onlyReads() ? 'read' : 'write'));
    // A cursor cannot wait, and nor can the many methods that send nothing.
    if (given === undefined && this.#inTheWayOf(borrower, host) && !facts.canWait())
      need = facts.writes() ? 'write' : 'read';
    else {
      // The wait ends with the other's transaction or with its silence, so it needs no timeout.
      const patience = (): Patience =>
        given === 'end' ? new Patience(this.lender) : new Patience(this.lender).unlessUsual();
      const delay = this.#order.inTurn(party, patience, mustWait, alike);
      if (delay) return delay;
    }
    if (need !== 'read') this.#letIn(borrower, host);
    for (const each of this.stack) if (each.party === party) each.silence.break();
    return undefined;
  }

  #admitToOwnLease(party: Party, host: Transaction): Delay | undefined {
    const { borrower } = party;
    const isOwnOpen = (): boolean =>
      this.stack.some((each) => each.party === party && each.host === host && each.is('open'));
    const mustWait = (): boolean => isOwnOpen() || this.#mustWait(borrower, host, 'begin');
    if (!mustWait()) return this.#letIn(borrower, host);
    // The transaction in its way may need the turn of the block that waits.
    enclosingBlock(this.lender, currentScope())?.stepAside();
    // Its caller may answer with a ROLLBACK, which would be taken for that of the transaction in its way.
    return this.#order.alone(new Patience(this.lender), mustWait, () => (host.doom ??= NO_TURN));
  }
}
