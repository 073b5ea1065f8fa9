import type { StateValue } from 'xstate';
import { childOf, type Edge, type Node } from './nodes.js';

/** The state nodes that are active together, in document order. */
export type Configuration = readonly Node[];

export function isInside(node: Node, ancestor: Node): boolean {
  return node.parent !== undefined && (node.parent === ancestor || isInside(node.parent, ancestor));
}

/** The nodes entered below `node`, on the way to `target` where it lies there, and else by default. */
export function descend(node: Node, target: Node = node): Node[] {
  const { children } = node;
  const towards = children.find((child) => child === target || isInside(target, child));
  const entered = node.type === 'compound' ? [towards ?? childOf(node, node.config.initial)] : children;
  return entered.flatMap((child) => [child, ...descend(child, target)]);
}

/** The transitions that may answer `event`, innermost first. */
export function candidates(active: Configuration, event: string): Edge[] {
  return active.toReversed().flatMap((node) => node.edges.get(event) ?? []);
}

/** The innermost node that a transition does not leave. */
export function domainOf(source: Node, target: Node): Node {
  let domain = source;
  if (target !== domain) while (domain.parent && !isInside(target, domain)) domain = domain.parent;
  return domain;
}

/** Where a transition leads, and its exit, own and entry actions in the order in which they run. */
export function take(active: Configuration, edge: Edge): { next: Configuration; actions: string[] } {
  const own = edge.actions as string[];
  const [target] = edge.targets;
  if (!target) return { next: active, actions: [...own] };

  const domain = domainOf(edge.source, target);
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
export function valueOf(active: Configuration, node: Node): StateValue {
  const children = active.filter((child) => child.parent === node);
  const [first] = children;
  if (node.type === 'compound' && first?.children.length === 0) return first.key;
  return Object.fromEntries(children.map((child) => [child.key, valueOf(active, child)]));
}
