import type { MachineObserver, PoolWatch } from '../../pool/for-integrations.js';

type Tally = Record<string, number>;

const add = (tally: Tally, state: string, change: number): void =>
  void (tally[state] = (tally[state] ?? 0) + change);

/** Counts leases and transactions by state. A final state counts all that have ended there since it began. */
export class Census {
  readonly #watch: PoolWatch;
  readonly #endedLeases: Tally = {};
  readonly #transactions: Tally = {};
  /** An earlier observer may have made others visible, whose beginning this one did not count. */
  readonly #counted = new WeakSet<object>();

  constructor(watch: PoolWatch) {
    this.#watch = watch;
  }

  readonly observer: MachineObserver = {
    leaseEvent: (_, __, move) => {
      if (move?.target.final) add(this.#endedLeases, move.target.value as string, 1);
    },
    transactionEvent: (transaction, event, move) => {
      if (event === 'BEGIN') this.#counted.add(transaction);
      if (!move || !this.#counted.has(transaction)) return;
      if (event !== 'BEGIN') add(this.#transactions, transaction.state.value as string, -1);
      add(this.#transactions, move.target.value as string, 1);
    },
  };

  leases(): Tally {
    const tally = { ...this.#endedLeases };
    for (const { state } of this.#watch.leases()) for (const key of state.keys) add(tally, key, 1);
    return tally;
  }

  transactions(): Tally {
    return { ...this.#transactions };
  }
}
