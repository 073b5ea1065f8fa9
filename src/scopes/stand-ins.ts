import type { Lender } from '../runtime/lender.js';
import type { Party, StandIn, TransactionStep } from '../views/index.js';
import type { BorrowedTransaction, Siblings } from './borrowed-transaction.js';
import { OwnSavepoints } from './own-savepoints.js';
import type { Transaction } from './transaction.js';

const STRAY_ROLLBACK = 'a ROLLBACK with no BEGIN was sent in it. To roll it back, throw';

const warned = new WeakSet<Lender>();

/** Whether the server can be told to refuse writes in a savepoint. */
export function isServerAble({ config }: Lender): boolean {
  return config.adapter.transactions?.makeReadOnly !== undefined;
}

/** Chooses what is sent in place of each statement with which a borrower would begin, end or change a transaction. */
export class StandIns {
  /** Set once a guest has used a savepoint of its own. */
  ownSavepoints: OwnSavepoints | undefined = undefined;
  readonly #siblings: Siblings;
  /** Those that have begun a transaction. */
  readonly #watched = new WeakSet<Party>();
  readonly #nextIsReadOnly = new WeakSet<Party>();

  constructor(siblings: Siblings) {
    this.#siblings = siblings;
  }

  for(step: TransactionStep, own: BorrowedTransaction): StandIn {
    const { kind, readOnly } = step;
    const { party, host, name } = own;
    const isOpen = own.is('open');
    const standIn = (action: StandIn['action'], makesReadOnly = false): StandIn => ({
      action,
      savepoint: name,
      readOnly: makesReadOnly && isServerAble(this.#siblings.lender),
    });
    // With no pin the transaction is the borrower's to change or to give up, and the adapter notices if it does.
    const isOfHost = this.#siblings.gate.depth === 0 && !isOpen;
    if (step.isolation && host && (kind !== 'set' || !isOfHost)) this.#warnIfWeaker(host, step.isolation);
    switch (kind) {
      case 'begin':
        if (isOpen) return standIn(own.send('BEGIN'));
        own.readOnly = this.#nextIsReadOnly.delete(party) ? readOnly !== false : readOnly === true;
        this.#watch(party);
        return standIn(own.send('BEGIN'), own.readOnly);
      case 'commit':
        return standIn(own.send('COMMIT'));
      case 'rollback': {
        if (isOpen) return standIn(own.send('ROLLBACK'));
        const isGuest = party.gate?.isJoined === true;
        if (isOfHost && !isGuest) return standIn('keep');
        // A library may roll back once more after a transaction of its own. Others mean the pool's.
        const meansHost = isGuest ? !this.#watched.has(party) : host?.block.lease === party.borrower;
        if (meansHost) this.#siblings.gate.open[0]!.doom ??= STRAY_ROLLBACK;
        return standIn('nothing');
      }
      case 'savepoint':
      case 'rollback-to':
        if (isOpen && kind === 'rollback-to') own.send('ROLLBACK_TO');
        if (!isOpen && party.gate?.isJoined)
          host!.doom ??= (this.ownSavepoints ??= new OwnSavepoints()).follow(party, step);
        return standIn('keep');
      case 'set':
        own.readOnly = readOnly ?? own.readOnly;
        return isOfHost
          ? standIn('keep')
          : standIn('nothing', readOnly === true && (isOpen || host !== undefined));
      case 'set-next':
        if (readOnly !== undefined) this.#nextIsReadOnly[readOnly ? 'add' : 'delete'](party);
        return standIn('nothing');
      case 'prepare':
      case 'other':
        return standIn('keep');
    }
  }

  #watch(party: Party): void {
    if (this.#watched.has(party)) return;
    this.#watched.add(party);
    party.atEnd(() => this.#siblings.lender.steps.after(() => this.#siblings.prune()));
  }

  /** A savepoint has the level of its transaction. No server's own is below `read committed`. */
  #warnIfWeaker({ options }: Transaction, asked: NonNullable<TransactionStep['isolation']>): void {
    const { lender } = this.#siblings;
    const isMet =
      asked.startsWith('read') || asked === options.isolation || options.isolation === 'serializable';
    if (isMet || warned.has(lender)) return;
    warned.add(lender);
    lender.events.warn(
      'LEASEHOLD_ISOLATION_IGNORED',
      `a transaction inside pool.transaction() asked to be ${asked}, which has no effect, because it is a savepoint.`,
      `Ask for it on the outermost one: pool.transaction(fn, { isolation: '${asked}' }).`,
    );
  }
}
