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

/** A state's own transitions, and then those that it inherits. */
export function movesFrom(state: AnyStateNode, node: AnyStateNode | undefined = state): Move[] {
  const own = [...node.transitions].flatMap(([event, transitions]) =>
    transitions.map(({ target, guard, actions }) => ({
      source: state.key,
      target: (target?.[0] ?? state).key,
      event,
      guard: guard ? `[${guard as string}]` : transitions.length > 1 ? '[else]' : '',
      actions: actions as string[],
    })),
  );
  return node.parent ? [...own, ...movesFrom(state, node.parent)] : own;
}

export function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()];
}
