import type { AnyStateMachine, StateValue } from 'xstate';
import { candidates, descend, take, valueOf, type Configuration } from './configuration.js';
import { assertSupported } from './supported.js';

/** Carries out one named action for `subject`. `detail` is whatever came with the event. */
export type Action<Subject> = (subject: Subject, detail: never) => void;

/** The names of a machine's actions. */
export type ActionName<Machine extends AnyStateMachine> = Extract<
  Machine extends { provide(implementations: { actions?: infer Actions }): unknown } ? keyof Actions : never,
  string
>;

/** What an observer sees of a transition. */
export interface Move {
  /** `source --EVENT [guard]--> target`, as the machine has it. Rows made from one transition share it. */
  readonly label: string;
  readonly target: Pick<State<never>, 'value' | 'keys' | 'final'>;
  readonly actionNames: readonly string[];
}

/** One guarded row of the table. */
export interface Transition<Subject> extends Move {
  readonly guard: ((args: { event: unknown }) => boolean) | undefined;
  readonly target: State<Subject>;
  readonly actions: readonly Action<Subject>[];
}

/** One configuration of the machine, with its rows by event. */
export interface State<Subject> {
  /** Unique within its table. */
  readonly id: number;
  /** For a machine without nesting, the state's position among `machine.states`. */
  readonly index: number;
  readonly value: StateValue;
  /** The keys of the active state nodes. */
  readonly keys: ReadonlySet<string>;
  readonly final: boolean;
  /** That of the innermost active state node. */
  readonly meta: unknown;
  readonly on: Record<string, readonly Transition<Subject>[]>;
  /** Where the first actor of a table leaves its `send` for the others. */
  send: ((event: string, detail?: unknown) => boolean) | undefined;
}

/** Turns a machine into a table, with `actions` as its named actions, and returns the initial state. */
export function compile<Subject>(
  machine: AnyStateMachine,
  actions: Readonly<Record<string, Action<Subject>>>,
): State<Subject> {
  assertSupported(machine);
  const { root } = machine;
  const guards = machine.implementations.guards as Record<string, Transition<Subject>['guard']>;
  const states = new Map<string, State<Subject>>();

  const implementationOf = (name: string): Action<Subject> => {
    const action = actions[name];
    if (!action) throw new Error(`Machine "${machine.id}" names the action "${name}": implement it.`);
    return action;
  };

  const stateOf = (active: Configuration): State<Subject> => {
    const id = active.map((node) => node.order).join();
    const known = states.get(id);
    if (known) return known;
    const state: State<Subject> = {
      id: states.size,
      index: Object.keys(root.states).indexOf(active[1]?.key ?? ''),
      value: valueOf(active, root),
      keys: new Set(active.map((node) => node.key)),
      final: active.some((node) => node.type === 'final'),
      meta: active.at(-1)?.meta,
      send: undefined,
      on: Object.fromEntries(machine.events.map((event: string) => [event, []])),
    };
    states.set(id, state);
    for (const event of state.final ? [] : (machine.events as string[])) {
      state.on[event] = candidates(active, event).map((transition) => {
        const { next, actions: actionNames } = take(active, transition);
        const guard = transition.guard as string | undefined;
        const target = transition.target?.[0] ?? transition.source;
        return {
          label: `${transition.source.key} --${event}${guard ? ` [${guard}]` : ''}--> ${target.key}`,
          guard: guard === undefined ? undefined : guards[guard],
          target: stateOf(next),
          actionNames,
          actions: actionNames.map(implementationOf),
        };
      });
    }
    return state;
  };

  const initial = [root, ...descend(root)];
  if (initial.some((node) => node.entry.length > 0)) {
    throw new Error(
      `The interpreter does not implement entry actions in the initial state of "${machine.id}".`,
    );
  }
  return stateOf(initial);
}
