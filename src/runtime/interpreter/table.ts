import type { AnyStateMachine, StateValue } from 'xstate';
import type { Chart } from '../../machines/chart.js';
import { candidates, descend, take, valueOf, type Configuration } from './configuration.js';
import { nodesOf, type Edge } from './nodes.js';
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
  /** Every event of the machine. */
  readonly events: readonly string[];
  /** The rows are made when they are first asked for, as a short process needs few of them. */
  rowsFor(event: string): readonly Transition<Subject>[];
  /** Where the first actor of a table leaves its `send` for the others. */
  send: ((event: string, detail?: unknown) => boolean) | undefined;
}

/** Turns a chart into a table, with `actions` as its named actions, and returns the initial state. */
export function compile<Subject>(
  chart: Chart,
  actions: Readonly<Record<string, Action<Subject>>>,
): State<Subject> {
  const nodes = nodesOf(chart);
  const root = nodes[0]!;
  assertSupported(chart, nodes);
  const guards = chart.implementations.guards as Record<string, Transition<Subject>['guard']>;
  const missing = Object.keys(chart.implementations.actions).find((name) => !actions[name]);
  if (missing) throw new Error(`Machine "${root.id}" names the action "${missing}": implement it.`);
  const events = [...new Set(nodes.flatMap((node) => [...node.edges.keys()]))];
  const states = new Map<string, State<Subject>>();

  const rowOf = (active: Configuration, event: string, edge: Edge): Transition<Subject> => {
    const { next, actions: actionNames } = take(active, edge);
    const guard = edge.guard as string | undefined;
    const target = edge.targets[0] ?? edge.source;
    return {
      label: `${edge.source.key} --${event}${guard ? ` [${guard}]` : ''}--> ${target.key}`,
      guard: guard === undefined ? undefined : guards[guard],
      target: stateOf(next),
      actionNames,
      actions: actionNames.map((name) => actions[name]!),
    };
  };

  const stateOf = (active: Configuration): State<Subject> => {
    const id = active.map((node) => node.order).join();
    const known = states.get(id);
    if (known) return known;
    const rows = new Map<string, Transition<Subject>[]>();
    const state: State<Subject> = {
      id: states.size,
      index: root.children.indexOf(active[1]!),
      value: valueOf(active, root),
      keys: new Set(active.map((node) => node.key)),
      final: active.some((node) => node.type === 'final'),
      meta: active.at(-1)?.config.meta,
      send: undefined,
      events,
      rowsFor(event) {
        let made = rows.get(event);
        if (made === undefined) {
          made = state.final ? [] : candidates(active, event).map((edge) => rowOf(active, event, edge));
          rows.set(event, made);
        }
        return made;
      },
    };
    states.set(id, state);
    return state;
  };

  const initial = [root, ...descend(root)];
  if (initial.some((node) => node.entry.length > 0))
    throw new Error(`The interpreter does not implement entry actions in the initial state of "${root.id}".`);
  return stateOf(initial);
}
