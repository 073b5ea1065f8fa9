import type { Move, State } from './table.js';
import { unrolledWhenHot } from './unroll.js';

/** What a table is stepped through. Guards get it as their argument, and read only `event`. */
export interface Stepped<Subject, Event extends string> {
  readonly state: State<Subject>;
  readonly subject: Subject;
  /** The facts, live, so that no event object has to be made. */
  readonly event: unknown;
  /** Told of each event before it takes effect; `move` is undefined if the state ignores the event. */
  readonly observer: ((event: Event, move: Move | undefined) => void) | undefined;
  enter(target: State<Subject>): void;
}

export type Send = <Subject, Event extends string>(
  this: Stepped<Subject, Event>,
  event: Event,
  detail?: unknown,
) => boolean;

/**
 * Takes the first row whose guard passes, and returns whether there was one. The state changes before the actions
 * run, so an action may send further events, and they are handled at once.
 */
const walk: Send = function (event, detail) {
  const transition = this.state.rowsFor(event).find(({ guard }) => guard?.(this) ?? true);
  this.observer?.(event, transition);
  if (transition === undefined) return false;
  this.enter(transition.target);
  for (const action of transition.actions) action(this.subject, detail as never);
  return true;
};

/** `walk`, unrolled for this table once it is in heavy use, where the process allows it. */
export function sendOf<Subject>(initial: State<Subject>): Send {
  return (initial.send ??= unrolledWhenHot(initial, walk) ?? walk);
}

/** Steps one subject through a table. */
export class Actor<Subject, Event extends string> implements Stepped<Subject, Event> {
  readonly send: (event: Event, detail?: unknown) => boolean;
  observer: ((event: Event, move: Move | undefined) => void) | undefined = undefined;
  /** Only `enter` writes it. */
  readonly state: State<Subject>;
  readonly subject: Subject;
  readonly event: unknown;
  /** How many actors are in each state, shared by all that are counted together. */
  private readonly tally: Int32Array | undefined;

  constructor(initial: State<Subject>, subject: Subject, facts: unknown, tally?: Int32Array) {
    this.send = sendOf(initial);
    this.state = initial;
    this.subject = subject;
    this.event = facts;
    this.tally = tally;
    if (tally) tally[initial.index]!++;
  }

  walk(event: Event, detail?: unknown): boolean {
    return (walk<Subject, Event>).call(this, event, detail);
  }

  enter(target: State<Subject>): void {
    const tally = this.tally;
    if (tally !== undefined) {
      tally[this.state.index]!--;
      tally[target.index]!++;
    }
    (this as { state: State<Subject> }).state = target;
  }
}
