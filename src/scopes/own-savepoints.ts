import type { Party, TransactionStep } from '../views/index.js';

const UNDONE =
  "a client's ROLLBACK TO SAVEPOINT in it undid another borrower's write. Use a nested pool.transaction() in place " +
  'of that savepoint, or send that write on the same client';

/** What is kept of a client that has set a savepoint. */
interface Marks {
  /** How many of the writes were its own. */
  own: number;
  /** By name: how many writes of others there had been when it was set. */
  readonly others: Map<string | undefined, number>;
}

/**
 * The savepoints that the guests of a transaction set themselves, with no BEGIN around them. These hold up nobody,
 * as nothing says when they are done with, so a rollback to one may take another's write along.
 */
export class OwnSavepoints {
  readonly #marks = new WeakMap<Party, Marks>();
  #writes = 0;

  wrote(party: Party): void {
    this.#writes++;
    const marks = this.#marks.get(party);
    if (marks) marks.own++;
  }

  /** Gives the reason why the transaction must not commit after this statement, if there is one. */
  follow(party: Party, { kind, name }: TransactionStep): string | undefined {
    const marks: Marks = this.#marks.get(party) ?? { own: 0, others: new Map() };
    const others = this.#writes - marks.own;
    if (kind !== 'savepoint') return (marks.others.get(name) ?? others) < others ? UNDONE : undefined;
    this.#marks.set(party, marks);
    marks.others.set(name, others);
    return undefined;
  }
}
