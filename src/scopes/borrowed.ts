import { TransactionRolledBackError } from '../runtime/errors.js';
import type { LeaseRecord, Lender } from '../runtime/lender.js';
import type {
  CallFacts,
  Delay,
  DriverCall,
  Enclosure,
  Party,
  StandIn,
  TransactionCall,
  TransactionStep,
} from '../views/index.js';
import { CallOrder } from './call-order.js';
import type { Line } from './line.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

/** The gate of the connection. */
interface Ground {
  readonly lease: LeaseRecord;
  readonly open: readonly Transaction[];
  readonly depth: number;
  readonly line: Line;
  control(): unknown;
  hold(work: () => unknown): Promise<void>;
}

/** The savepoint that stands for a borrower's BEGIN. */
interface Savepoint {
  readonly name: string;
  readonly party: Party;
  /** The pool's transaction that it is in, or none if it is right in a pin. */
  readonly host: Transaction | undefined;
  /** As it will be once the calls that have been sent are answered. */
  isOpen: boolean;
  unanswered: number;
  readOnly: boolean;
  /** What becomes of the writes of other borrowers, once one has come. */
  strangers: 'wait' | 'join' | undefined;
}

const IN_READ_ONLY = 'it was made in a transaction that is read-only';
const UNFINISHED =
  'a BEGIN in it had no COMMIT when its function returned. Await every transaction begun in it';
const NO_TURN = 'a BEGIN in it never got its turn. Await such transactions one after the other';
const STRAY_ROLLBACK = 'a ROLLBACK with no BEGIN was sent in it';

/** A transaction that has held up a write for this long is taken to be awaiting it. */
const LONGEST_HOLD_UP_MS = 1000;

/**
 * Turns the transactions that borrowers begin by hand, under a pin or in a transaction of the pool's, into
 * savepoints. Savepoints only nest, so in each of the pool's there is one at a time.
 */
export class BorrowedTransactions implements Enclosure {
  /** The latest rollback for a borrower who has left. A transaction around it must not end before it does. */
  cleaning: Promise<void> | undefined = undefined;
  readonly #lender: Lender;
  readonly #ground: Ground;
  /** By host. One stays until its last call has been answered, since a COMMIT that fails leaves it open. */
  readonly #savepoints = new Map<Transaction | undefined, Savepoint>();
  readonly #order: CallOrder;
  readonly #watched = new WeakSet<Party>();
  /** The borrowers whose transactions were rolled back when they left. */
  readonly #abandoning = new WeakSet<object>();
  readonly #nextIsReadOnly = new WeakSet<Party>();
  /** Why a transaction of the pool's must not commit. */
  readonly #doomed = new WeakMap<Transaction, string>();
  #count = 0;

  constructor(lender: Lender, ground: Ground) {
    this.#lender = lender;
    this.#ground = ground;
    this.#order = new CallOrder(lender, ground);
  }

  get isInUse(): boolean {
    return this.#savepoints.size > 0;
  }

  /** Those that have a transaction open. */
  get borrowers(): object[] {
    return [...this.#savepoints.values()].map(({ party }) => party.borrower);
  }

  /** Whether this borrower's answered calls have left a transaction open, or had when its lease ended. */
  isLeftOpenBy(borrower: object): boolean {
    return this.#abandoning.has(borrower) || this.#openBy(borrower)?.unanswered === 0;
  }

  standsAlone({ borrower }: Party): boolean {
    const { depth, open } = this.#ground;
    return depth > 0 && !open.some(({ block }) => block.lease === borrower) && !this.#openBy(borrower);
  }

  readOnlyReason(party: Party): string | undefined {
    if (this.#isServerAble) return undefined;
    const { depth, open } = this.#ground;
    if (depth > 0 && open[0]?.options.readOnly) return IN_READ_ONLY;
    for (const each of this.#savepoints.values())
      if (each.party === party && each.isOpen && each.readOnly) return IN_READ_ONLY;
    return undefined;
  }

  admit(party: Party, call: TransactionCall | undefined, facts: CallFacts): Delay | undefined {
    const host = this.#ground.open.at(-1);
    const taken = (): Savepoint | undefined => this.#savepoints.get(host);
    const isOthers = (): boolean => (taken()?.party ?? party) !== party;
    const begins = call?.steps.find(({ kind }) => /^(begin|commit|rollback)$/.test(kind))?.kind === 'begin';
    // All the code in a transaction has one view, so a second BEGIN there may be anybody's.
    if (begins && host?.block.lease === party.borrower) {
      const mustWait = (): boolean => isOthers() || taken()?.isOpen === true;
      // Its caller may answer with a ROLLBACK, which would be taken for that of the transaction in its way.
      return this.#order.alone(mustWait, () => this.#doomed.set(host, NO_TURN));
    }
    if (begins) return this.#order.inTurn(party, isOthers);
    if (!isOthers() || !facts.writes()) return this.#order.inTurn(party);
    this.#holdOffStrangers(taken()!, facts.canWait());
    return this.#order.inTurn(party, () => isOthers() && taken()!.strangers !== 'join');
  }

  convert(party: Party, call: TransactionCall): DriverCall | undefined {
    const host = this.#ground.open.at(-1);
    const taken = this.#savepoints.get(host);
    const savepoint = taken?.party === party ? taken : this.#create(party, host);
    const { steps } = call;
    const wasOpen = savepoint.isOpen;
    const standIns = steps.map((step) => this.#standIn(step, savepoint));
    if (steps.length > 0 && standIns.every(({ action }) => action === 'keep')) return undefined;
    if (!wasOpen && !standIns.some(({ action }) => action === 'savepoint'))
      return call.replace(standIns, () => {});
    this.#savepoints.set(host, savepoint);
    savepoint.unanswered++;
    this.#watch(party);
    let isSettled = false;
    return call.replace(standIns, (hasFailed) => {
      if (isSettled) return;
      isSettled = true;
      savepoint.unanswered--;
      // Nothing tells where a batch failed. Most likely it was between its BEGIN and its COMMIT.
      if (hasFailed && (steps.length > 1 || steps[0]!.kind === 'commit')) savepoint.isOpen = true;
      else if (hasFailed && !wasOpen) savepoint.isOpen = false;
      this.#review(savepoint);
    });
  }

  /** Gives a promise if a transaction of the pool's has to wait for another borrower's. */
  turnFor(borrower: object, patience: () => Patience): Promise<void> | undefined {
    const mustWait = (): boolean => {
      const taken = this.#savepoints.get(this.#ground.open.at(-1));
      return taken !== undefined && taken.party.borrower !== borrower;
    };
    return mustWait() ? this.#ground.line.while(patience(), mustWait, 'ofBegin') : undefined;
  }

  /** Throws if a commit would keep work that its borrower has not committed. */
  assertFinished(host: Transaction): void {
    const cause = this.#doomed.get(host) ?? (this.#savepoints.get(host)?.isOpen ? UNFINISHED : undefined);
    if (cause) throw new TransactionRolledBackError(`This transaction was rolled back, because ${cause}.`);
  }

  /** Forgets the savepoints that went with their hosts, and with `all` that of the pin too. */
  prune(all = false): void {
    for (const host of this.#savepoints.keys())
      if (all || (host && !this.#ground.open.includes(host))) this.#savepoints.delete(host);
    const innermost = this.#savepoints.get(this.#ground.open.at(-1));
    if (innermost) this.#review(innermost);
    this.#ground.line.review();
  }

  get #isServerAble(): boolean {
    return this.#lender.config.adapter.transactions?.makeReadOnly !== undefined;
  }

  #openBy(borrower: object): Savepoint | undefined {
    return [...this.#savepoints.values()].find(({ party, isOpen }) => isOpen && party.borrower === borrower);
  }

  #create(party: Party, host: Transaction | undefined): Savepoint {
    return {
      name: `leasehold_begin_${++this.#count}`,
      party,
      host,
      isOpen: false,
      unanswered: 0,
      readOnly: false,
      strangers: undefined,
    };
  }

  #standIn({ kind, readOnly }: TransactionStep, savepoint: Savepoint): StandIn {
    const { party, host, isOpen } = savepoint;
    const standIn = (action: StandIn['action'], makesReadOnly = false): StandIn => ({
      action,
      savepoint: savepoint.name,
      readOnly: makesReadOnly && this.#isServerAble,
    });
    // With no pin the transaction is the borrower's to change or to give up, and the adapter notices if it does.
    const isOwn = this.#ground.depth === 0 && !isOpen;
    switch (kind) {
      case 'begin':
        if (isOpen) return standIn('nothing');
        savepoint.isOpen = true;
        savepoint.readOnly = this.#nextIsReadOnly.delete(party) ? readOnly !== false : readOnly === true;
        return standIn('savepoint', savepoint.readOnly);
      case 'commit':
        savepoint.isOpen = false;
        return standIn(isOpen ? 'release' : 'nothing');
      case 'rollback':
        savepoint.isOpen = false;
        if (isOpen) this.#warnIfWriteIsLost(savepoint);
        if (isOpen || isOwn) return standIn(isOpen ? 'rollback' : 'keep');
        if (host?.block.lease === party.borrower) this.#doomed.set(this.#ground.open[0]!, STRAY_ROLLBACK);
        return standIn('nothing');
      case 'set':
        savepoint.readOnly = readOnly ?? savepoint.readOnly;
        return isOwn
          ? standIn('keep')
          : standIn('nothing', readOnly === true && (isOpen || host !== undefined));
      case 'set-next':
        if (readOnly !== undefined) this.#nextIsReadOnly[readOnly ? 'add' : 'delete'](party);
        return standIn('nothing');
      case 'other':
        return standIn('keep');
    }
  }

  /** Nothing tells a write beside a transaction from one that it awaits, other than that the transaction goes on. */
  #holdOffStrangers(savepoint: Savepoint, canWait: boolean): void {
    const join = (): void => {
      savepoint.strangers = 'join';
      this.#ground.line.review();
    };
    if (!canWait) return join();
    if (savepoint.strangers !== undefined) return;
    savepoint.strangers = 'wait';
    const { environment } = this.#lender.steps;
    const delayMs = Math.min(LONGEST_HOLD_UP_MS, new Patience(this.#lender).timeoutMs / 2);
    (environment.real ?? environment).setTimer(join, delayMs).unref();
  }

  #warnIfWriteIsLost({ strangers }: Savepoint): void {
    if (strangers !== 'join') return;
    this.#lender.events.warn(
      'LEASEHOLD_WRITE_LOST',
      "a write was rolled back with another borrower's transaction, since under a pin they share one connection.",
      'Make that write before or after the transaction, or test it without a pin.',
    );
  }

  #watch(party: Party): void {
    if (this.#watched.has(party)) return;
    this.#watched.add(party);
    party.atEnd(() => this.#lender.steps.after(() => this.prune()));
  }

  /** Passes on the turn of a savepoint that is over, and rolls back one whose borrower has left. */
  #review(savepoint: Savepoint): void {
    const ground = this.#ground;
    const { host, party, name, isOpen } = savepoint;
    if (this.#savepoints.get(host) !== savepoint || savepoint.unanswered > 0) return;
    if (isOpen) {
      if (party.makeError === undefined || host !== ground.open.at(-1) || !ground.lease.is('held')) return;
      // A host that is ending, or has lost its lease, takes the savepoint with it.
      if (host && (host.rules.call !== 'run' || !host.leased)) return;
      const { config, events } = this.#lender;
      this.#savepoints.delete(host);
      this.#abandoning.add(party.borrower);
      this.#warnIfWriteIsLost(savepoint);
      this.cleaning = ground
        .hold(() => config.adapter.transactions?.rollbackToSavepoint(ground.control(), name))
        .catch((error: unknown) => void (ground.lease.is('held') && events.emit('error', error)));
    } else this.#savepoints.delete(host);
    ground.line.review();
  }
}
