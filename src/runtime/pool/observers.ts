import type { ConnectionEventType, PoolEventType } from '../../machines/index.js';
import type { Slot } from '../connection/slot.js';
import type { Transition } from '../interpreter/table.js';
import type { Leak } from '../reports.js';
import type { Core } from './core.js';

/**
 * Sees each event just before it takes effect, while the facts are still those that the guards read.
 * `transition` is undefined if the state ignores the event. It runs mid-step: it must not throw or call the pool.
 */
export interface MachineObserver {
  slotAdded?(slot: Slot): void;
  poolEvent?(event: PoolEventType, transition: Transition<Core> | undefined): void;
  connectionEvent?(slot: Slot, event: ConnectionEventType, transition: Transition<Slot> | undefined): void;
  /** Unlike a `leak` listener, this does not silence the process warning. */
  leaked?(leak: Leak): void;
}

/** Those who watch one pool's machines. While there are none, the actors call nothing. */
export class Observers {
  readonly #core: Core;
  readonly #all = new Set<MachineObserver>();

  constructor(core: Core) {
    this.#core = core;
  }

  /** Returns the function that detaches it. */
  attach(observer: MachineObserver): () => void {
    this.#all.add(observer);
    this.#wireAll();
    return () => {
      this.#all.delete(observer);
      this.#wireAll();
    };
  }

  adopt(slot: Slot): void {
    this.#wire(slot);
    for (const observer of this.#all) observer.slotAdded?.(slot);
  }

  leaked(leak: Leak): void {
    for (const observer of this.#all) observer.leaked?.(leak);
  }

  #wireAll(): void {
    this.#core.actor.observer =
      this.#all.size === 0
        ? undefined
        : (event, transition) => {
            for (const each of this.#all) each.poolEvent?.(event, transition);
          };
    for (const slot of this.#core.slots) this.#wire(slot);
  }

  #wire(slot: Slot): void {
    slot.actor.observer =
      this.#all.size === 0
        ? undefined
        : (event, transition) => {
            for (const each of this.#all) each.connectionEvent?.(slot, event, transition);
          };
  }
}
