import type { Lease } from '../../index.js';
import { isInPlainTransaction, type PoolWatch } from '../../pool/for-integrations.js';
import type { Pool } from '../../pool/pool.js';
import { attach, behindView } from '../../views/index.js';

/** The methods by which pg and mysql2 are given a statement. */
const SENDING_METHODS = ['query', 'execute'] as const;

type Sender = Partial<Record<(typeof SENDING_METHODS)[number], (...args: unknown[]) => unknown>> & {
  readonly connection?: Sender;
};

/**
 * `pool.leasehold.transaction` covers only the connection that it gives its function. A write through the drop-in
 * in there is committed by itself, so the first one gets a warning.
 */
export class StrayWrites<C> {
  readonly #pool: Pool<C>;
  readonly #watch: PoolWatch;
  #hasWarned = false;

  constructor(pool: Pool<C>, watch: PoolWatch) {
    this.#pool = pool;
    this.#watch = watch;
  }

  /** Whether the running code could make one that is worth a warning. */
  get arePossible(): boolean {
    return !this.#hasWarned && isInPlainTransaction(this.#pool);
  }

  readonly watch = (lease: Lease<C>): Lease<C> => {
    const view = lease.connection as Sender;
    this.#watchCalls(view);
    // mysql2's promise API stands on one with callbacks.
    if (view.connection) this.#watchCalls(view.connection);
    return lease;
  };

  #watchCalls(view: Sender): void {
    const rules = this.#pool.config.adapter.fenceRules;
    for (const name of SENDING_METHODS) {
      const send = view[name];
      if (send === undefined) continue;
      const watched = (...args: unknown[]): unknown => {
        const write = this.arePossible && rules?.writeIn?.(behindView(view), name, args);
        if (write) this.#warn(write);
        return send(...args);
      };
      attach(view, { [name]: watched });
    }
  }

  #warn(write: string): void {
    this.#hasWarned = true;
    process.emitWarning(
      `${this.#watch.label}: this ${write} went through the drop-in inside pool.leasehold.transaction(), and is no part ` +
        'of that transaction. Use pool.transaction(), which covers all that is sent through the pool.',
      { type: 'LeaseholdWarning', code: 'LEASEHOLD_OUTSIDE_TRANSACTION' },
    );
  }
}
