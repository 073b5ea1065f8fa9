import type { State, Transition } from './table.js';

/** Told of each event before it takes effect; `transition` is undefined if the state ignores the event. */
export type StepObserver<Subject, Event> = (
  event: Event,
  transition: Transition<Subject> | undefined,
) => void;

/**
 * Steps one subject through a table. The state changes before the actions run, so an action may send further
 * events, and they are handled at once.
 */
export class Actor<Subject, Event extends string> {
  observer: StepObserver<Subject, Event> | undefined = undefined;
  #state: State<Subject>;
  readonly #subject: Subject;
  /** What guards get. `facts` is live, so no event object has to be made. */
  readonly #guardArgs: { event: unknown };
  /** How many actors are in each state, shared by all that are counted together. */
  readonly #tally: Int32Array | undefined;

  constructor(initial: State<Subject>, subject: Subject, facts: unknown, tally?: Int32Array) {
    this.#state = initial;
    this.#subject = subject;
    this.#guardArgs = { event: facts };
    this.#tally = tally;
    if (tally) tally[initial.index]!++;
  }

  get state(): State<Subject> {
    return this.#state;
  }

  /** Returns whether a transition took the event. */
  send(event: Event, detail?: unknown): boolean {
    const source = this.#state;
    const rows = source.on[event]!;
    for (let row = 0; row < rows.length; row++) {
      const transition = rows[row]!;
      if (transition.guard !== undefined && !transition.guard(this.#guardArgs)) continue;
      this.observer?.(event, transition);
      const { target, actions } = transition;
      if (target !== source) {
        this.#state = target;
        const tally = this.#tally;
        if (tally !== undefined) {
          tally[source.index]!--;
          tally[target.index]!++;
        }
      }
      for (let step = 0; step < actions.length; step++) actions[step]!(this.#subject, detail as never);
      return true;
    }
    this.observer?.(event, undefined);
    return false;
  }
}
