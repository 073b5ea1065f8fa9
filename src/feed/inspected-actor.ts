import type {
  AnyEventObject,
  AnyMachineSnapshot,
  AnyStateMachine,
  InspectionEvent,
  StateValue,
} from 'xstate';
import { UsageError } from '../runtime/errors.js';

/** What the interpreter did with an event that it did not ignore. */
export interface Outcome {
  readonly target: { readonly value: StateValue };
  readonly actionNames: readonly string[];
}

let lastSession = 0;

/**
 * What an inspector gets in place of an XState actor. It decides nothing: it tells what the pool's interpreter
 * did, in the inspection events, and the order, of `createActor`.
 */
export class InspectedActor {
  readonly id: string;
  /** Apart from XState's own `x:1`, so that one inspector can also watch the application's actors. */
  readonly sessionId = `leasehold:${++lastSession}`;
  // Stately's inspector reads the definition and the hierarchy from these two.
  readonly logic: AnyStateMachine;
  readonly _parent: InspectedActor | undefined;
  readonly #publish: (event: InspectionEvent) => void;
  #snapshot: AnyMachineSnapshot;

  constructor(
    machine: AnyStateMachine,
    id: string,
    value: StateValue,
    parent: InspectedActor | undefined,
    publish: (event: InspectionEvent) => void,
  ) {
    this.id = id;
    this.logic = machine;
    this._parent = parent;
    this.#publish = publish;
    this.#snapshot = this.#snapshotOf(value);
  }

  getSnapshot(): AnyMachineSnapshot {
    return this.#snapshot;
  }

  send(): never {
    throw new UsageError("An inspector can only watch a pool's machines. Call the pool's methods instead.");
  }

  toJSON(): object {
    return { xstate$$type: 1, id: this.id };
  }

  announce(): void {
    const event = { type: 'xstate.init', input: undefined };
    this.#publish({ type: '@xstate.actor', ...this.#origin });
    this.#publish({ type: '@xstate.event', ...this.#origin, sourceRef: this._parent, event });
    this.#publish({ type: '@xstate.snapshot', ...this.#origin, event, snapshot: this.#snapshot });
  }

  tell(event: AnyEventObject, outcome: Outcome | undefined, sourceRef?: InspectedActor): void {
    if (this.#snapshot.status === 'done') return;
    const origin = this.#origin;
    const _transitions = outcome ? this.logic.getTransitionData(this.#snapshot, event) : [];
    const snapshot = outcome ? this.#snapshotOf(outcome.target.value) : this.#snapshot;

    this.#publish({ type: '@xstate.event', ...origin, sourceRef, event });
    for (const type of outcome?.actionNames ?? []) {
      this.#publish({ type: '@xstate.action', ...origin, action: { type, params: undefined } });
    }
    this.#publish({ type: '@xstate.microstep', ...origin, event, snapshot, _transitions });
    this.#snapshot = snapshot;
    if (snapshot.status === 'done') {
      const done = { type: `xstate.done.actor.${this.id}`, output: undefined, actorId: this.id };
      this._parent?.tell(done, undefined, this);
    }
    this.#publish({ type: '@xstate.snapshot', ...origin, event, snapshot });
  }

  get #origin(): { actorRef: InspectedActor; rootId: string } {
    return { actorRef: this, rootId: (this._parent ?? this).sessionId };
  }

  #snapshotOf(value: StateValue): AnyMachineSnapshot {
    return this.logic.resolveState({ value, context: {} }) as AnyMachineSnapshot;
  }
}
