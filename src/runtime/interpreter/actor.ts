import type { Move, State } from './table.js';
import { unrolled } from './unroll.js';

function walk(this: Actor<unknown, string>, event: string, detail?: unknown): boolean {
  return this.walk(event, detail);
}

/** Steps one subject through a table. */
export class Actor<Subject, Event extends string> {
  /** `walk`, unrolled for this table where the process allows it. Returns whether a transition took the event. */
  readonly send: (event: Event, detail?: unknown) => boolean;
  /** Told of each event before it takes effect; `move` is undefined if the state ignores the event. */
  observer: ((event: Event, move: Move | undefined) => void) | undefined = undefined;
  /** Only `enter` writes it. */
  readonly state: State<Subject>;
  readonly subject: Subject;
  /** The facts, live. Guards get the actor itself and read this, so no event object has to be made. */
  readonly event: unknown;
  /** How many actors are in each state, shared by all that are counted together. */
  readonly #tally: Int32Array | undefined;

  constructor(initial: State<Subject>, subject: Subject, facts: unknown, tally?: Int32Array) {
    this.send = initial.send ??= unrolled(initial) ?? walk;
    this.state = initial;
    this.subject = subject;
    this.event = facts;
    this.#tally = tally;
    if (tally) tally[initial.index]!++;
  }

  /**
   * Takes the first row whose guard passes. The state changes before the actions run, so an action may send
   * further events, and they are handled at once.
   */
  walk(event: Event, detail?: unknown): boolean {
    const transition = this.state.on[event]?.find(({ guard }) => guard?.(this) ?? true);
    this.observer?.(event, transition);
    if (transition === undefined) return false;
    this.enter(transition.target);
    for (const action of transition.actions) action(this.subject, detail as never);
    return true;
  }

  enter(target: State<Subject>): void {
    const tally = this.#tally;
    if (tally !== undefined) {
      tally[this.state.index]!--;
      tally[target.index]!++;
    }
    (this as { state: State<Subject> }).state = target;
  }
}
