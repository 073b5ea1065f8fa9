import type { AnyStateNode } from 'xstate';
import {
  connectionMachine,
  leaseMachine,
  poolMachine,
  transactionMachine,
} from '../../../src/machines/index.js';
import type { Transition } from '../../../src/runtime/interpreter/table.js';
import { Pool } from '../../../src/pool/pool.js';

/** The lease's transitions that take an HTTP request or a real garbage collector. See unawaited.test.ts. */
export const WHEN_NOBODY_WAITS = /hasSparedBlocks|--ABANDON|forBlocks --BLOCKS_DONE|byBlocks --FORGOTTEN/;

/** The pool's transitions that take several pools under one cap. See cap.test.ts. */
export const UNDER_A_CAP = /isRationed|hasNoRoomInSight|mustGiveWay/;

/** Those that take a batch, or a transaction's hooks and retries while the pool closes. See the paths in models. */
export const FOR_OTHER_FLOORS = /SERVE_ALONG|isUnderWay|hasUnfinished/;

const nodesOf = (node: AnyStateNode): AnyStateNode[] =>
  Object.values(node.states).flatMap((child) => [child, ...nodesOf(child)]);

/** Read from the machine's own definition, and not from the table that the runtime makes of it. */
function transitionsOf(root: AnyStateNode): string[] {
  return nodesOf(root).flatMap((node) =>
    [...node.transitions.values()]
      .flat()
      .map(
        ({ eventType, guard, target }) =>
          `${node.key} --${eventType}${guard ? ` [${guard}]` : ''}--> ${(target?.[0] ?? node).key}`,
      ),
  );
}

export class MachineCoverage {
  readonly taken = new Map<Transition<never>, number>();
  readonly #root: AnyStateNode;

  constructor(root: AnyStateNode) {
    this.#root = root;
  }

  record(transition: Transition<never> | undefined) {
    if (transition) this.taken.set(transition, (this.taken.get(transition) ?? 0) + 1);
  }

  /** How often each transition was taken. */
  get transitions() {
    const counts = new Map(transitionsOf(this.#root).map((label) => [label, 0]));
    for (const [{ label }, count] of this.taken) counts.set(label, counts.get(label)! + count);
    return counts;
  }

  get missedTransitions() {
    return [...this.transitions].filter(([, count]) => count === 0).map(([label]) => label);
  }

  get missedStates() {
    const reached = new Set([...this.taken.keys()].flatMap(({ target }) => [...target.keys]));
    for (const { label } of this.taken.keys()) reached.add(label.split(' ')[0]);
    return nodesOf(this.#root)
      .map((node) => node.key)
      .filter((key) => !reached.has(key));
  }
}

/** The only part of the simulations that looks inside the pool. It counts, and the oracle never hears from it. */
export class Coverage {
  readonly pool = new MachineCoverage(poolMachine.root);
  readonly connection = new MachineCoverage(connectionMachine.root);
  readonly lease = new MachineCoverage(leaseMachine.root);
  readonly transaction = new MachineCoverage(transactionMachine.root);

  watch(pool: unknown) {
    Pool.coreOf(pool)!.observers.attach({
      poolEvent: (_, transition) => this.pool.record(transition as Transition<never>),
      connectionEvent: (_, __, transition) => this.connection.record(transition as Transition<never>),
      leaseEvent: (_, __, transition) => this.lease.record(transition as Transition<never>),
      transactionEvent: (_, __, transition) => this.transaction.record(transition as Transition<never>),
    });
  }
}
