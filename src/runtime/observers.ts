import type * as machines from '../machines/index.js';
import type { Move, State } from './interpreter/table.js';
import type { ConnectionState, Leak } from './reports.js';

/** A lease or a transaction: its facts, and the state that it is about to leave. */
export type Observed<Facts> = Facts & { readonly state: Pick<State<never>, 'value'> };
export type ObservedSlot = machines.ConnectionFacts & {
  readonly id: number;
  readonly state: ConnectionState;
  readonly idleSince: number;
  readonly expiresAt: number;
};

type Sees<Facts, Event> = (facts: Facts, event: Event, move: Move | undefined) => void;

/**
 * Sees each event just before it takes effect, while the facts are still those that the guards read.
 * `move` is undefined if the state ignores the event. It runs mid-step: it must not throw or call the pool.
 */
export interface MachineObserver {
  slotAdded?(slot: ObservedSlot): void;
  poolEvent?(event: machines.PoolEventType, move: Move | undefined): void;
  connectionEvent?: Sees<ObservedSlot, machines.ConnectionEventType>;
  /** These two see those that begin from now on. */
  leaseEvent?: Sees<Observed<machines.LeaseFacts>, machines.LeaseEventType>;
  transactionEvent?: Sees<Observed<machines.TransactionFacts>, machines.TransactionEventType>;
  /** Unlike a `leak` listener, this does not silence the process warning. */
  leaked?(leak: Leak): void;
}

/** Those who watch one pool's machines. While there are none, the actors call nothing. */
export class Observers {
  readonly all = new Set<MachineObserver>();
  readonly #onChange: () => void;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
  }

  /** Returns the function that detaches it. */
  attach(observer: MachineObserver): () => void {
    this.all.add(observer);
    this.#onChange();
    return () => {
      this.all.delete(observer);
      this.#onChange();
    };
  }

  /** What an actor is to call at each event, or undefined if nobody is watching. */
  tap<Event>(
    tell: (observer: MachineObserver, event: Event, move: Move | undefined) => void,
  ): ((event: Event, move: Move | undefined) => void) | undefined {
    return this.all.size === 0
      ? undefined
      : (event, move) => this.all.forEach((each) => tell(each, event, move));
  }
}
