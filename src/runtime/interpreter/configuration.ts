import type { AnyStateNode, AnyTransitionDefinition, StateValue } from 'xstate';

/** The state nodes that are active together, in document order. */
export type Configuration = readonly AnyStateNode[];

function isInside(node: AnyStateNode, ancestor: AnyStateNode): boolean {
  return node.parent !== undefined && (node.parent === ancestor || isInside(node.parent, ancestor));
}

/** The nodes entered below `node`, on the way to `target` where it lies there, and else by default. */
export function descend(node: AnyStateNode, target: AnyStateNode = node): AnyStateNode[] {
  const children: AnyStateNode[] = Object.values(node.states);
  const towards = children.find((child) => child === target || isInside(target, child));
  const entered = node.type === 'compound' ? [towards ?? (node.initial.target[0] as AnyStateNode)] : children;
  return entered.flatMap((child) => [child, ...descend(child, target)]);
}

/** The transitions that may answer `event`, innermost first. */
export function candidates(active: Configuration, event: string): AnyTransitionDefinition[] {
  const listening = active.filter((node) => node.transitions.has(event)).reverse();
  listening.forEach((node, index) => {
    const outer = listening[index + 1];
    if (outer && !isInside(node, outer)) {
      throw new Error(`The interpreter does not implement one event in two regions: give ${event} to one.`);
    }
  });
  return listening.flatMap((node) => node.transitions.get(event) ?? []);
}

/** Where a transition leads, and its exit, own and entry actions in the order in which they run. */
export function take(
  active: Configuration,
  transition: AnyTransitionDefinition,
): { next: Configuration; actions: string[] } {
  const own = transition.actions as string[];
  const target = transition.target?.[0];
  if (!target) return { next: active, actions: [...own] };

  let domain: AnyStateNode = transition.source;
  if (target !== domain) while (domain.parent && !isInside(target, domain)) domain = domain.parent;
  if (domain.type === 'parallel') {
    throw new Error(`The interpreter does not implement transitions between the regions of "${domain.id}".`);
  }
  const left = active.filter((node) => isInside(node, domain)).reverse();
  const entered = descend(domain, target);
  return {
    next: [...active.filter((node) => !left.includes(node)), ...entered].sort((a, b) => a.order - b.order),
    actions: [
      ...left.flatMap((node) => node.exit as string[]),
      ...own,
      ...entered.flatMap((node) => node.entry as string[]),
    ],
  };
}

/** The configuration as XState writes it in a snapshot. */
export function valueOf(active: Configuration, node: AnyStateNode): StateValue {
  const children = active.filter((child) => child.parent === node);
  const [first] = children;
  if (node.type === 'compound' && first && Object.keys(first.states).length === 0) return first.key;
  return Object.fromEntries(children.map((child) => [child.key, valueOf(active, child)]));
}
