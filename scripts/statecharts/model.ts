import type { AnyStateNode } from 'xstate';

/** One transition, flattened for drawing. */
export interface Move {
  readonly source: string;
  readonly target: string;
  readonly event: string;
  /** `[name]`; `[else]` for the last of several, and empty for the only one. */
  readonly guard: string;
  readonly actions: readonly string[];
}

export const childrenOf = (node: AnyStateNode): AnyStateNode[] => Object.values(node.states);
export const descendantsOf = (node: AnyStateNode): AnyStateNode[] =>
  childrenOf(node).flatMap((child) => [child, ...descendantsOf(child)]);
export const leavesOf = (node: AnyStateNode): AnyStateNode[] =>
  descendantsOf(node).filter((each) => childrenOf(each).length === 0);

/** A state's own transitions, and then those that it inherits, other than from the states in `apart`. */
export function movesFrom(state: AnyStateNode, apart: readonly string[] = [], node = state): Move[] {
  const own = [...node.transitions].flatMap(([event, transitions]) =>
    transitions.map(({ target, guard, actions }) => ({
      source: state.key,
      target: (target?.[0] ?? state).key,
      event,
      guard: guard ? `[${guard as string}]` : transitions.length > 1 ? '[else]' : '',
      actions: actions as string[],
    })),
  );
  return node.parent && !apart.includes(node.parent.key)
    ? [...own, ...movesFrom(state, apart, node.parent)]
    : own;
}

/** All the transitions that change the state. Those of a state in `apart` are given once, as its own. */
export function changesOf(root: AnyStateNode, apart: readonly string[] = []): Move[] {
  return descendantsOf(root)
    .filter((node) => childrenOf(node).length === 0 || apart.includes(node.key))
    .flatMap((node) => movesFrom(node, apart))
    .filter(({ source, target }) => source !== target);
}

/** A state's `meta`, a line for each member. */
export const rulesOf = ({ meta }: AnyStateNode): string[] =>
  Object.entries((meta ?? {}) as Record<string, string>).map(([name, rule]) => `${name}: ${rule}`);

export function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()];
}
