import type { MachineObserver, PoolWatch } from '../../pool/for-integrations.js';

type Tally = Record<string, number>;

const add = (tally: Tally, state: string, change: number): void =>
  void (tally[state] = (tally[state] ?? 0) + change);

/** Counts leases and transactions by state. A final state counts all that have ended there since it began. */
export class StateCounts {
  readonly #watch: PoolWatch;
  readonly #endedLeases: Tally = {};
  readonly #transactions: Tally = {};
  /** Those of the machine's transactions that the server knows as such, by the three states that it tells of. */
  readonly #outermost: Tally = {};
  readonly #endedOnServer = { committed: 0, rolledBack: 0 };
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
      const target = move.target.value as string;
      if (event !== 'BEGIN') add(this.#transactions, transaction.state.value as string, -1);
      add(this.#transactions, target, 1);

      if (transaction.savepoint) return;
      if (event === 'BEGIN') add(this.#outermost, 'open', 1);
      if (!move.target.final) return;
      add(this.#outermost, 'open', -1);
      add(this.#outermost, target, 1);
    },
  };

  endedOnServer(outcome: 'committed' | 'rolledBack'): void {
    this.#endedOnServer[outcome]++;
  }

  leases(): Tally {
    const tally = { ...this.#endedLeases };
    for (const { state } of this.#watch.leases()) for (const key of state.keys) add(tally, key, 1);
    return tally;
  }

  /** An ORM's own transactions have no machine. They are what the server has had beyond the machine's. */
  transactions(openOnServer: number): Tally {
    const tally = { ...this.#transactions };
    for (const [state, count] of Object.entries({ open: openOnServer, ...this.#endedOnServer }))
      add(tally, state, Math.max(0, count - (this.#outermost[state] ?? 0)));
    return tally;
  }
}
