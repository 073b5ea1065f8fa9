import type { Chart } from '../../machines/chart.js';

type Many<T> = T | readonly T[] | undefined;

interface TransitionConfig {
  readonly target?: Many<string>;
  readonly guard?: unknown;
  readonly actions?: Many<unknown>;
  readonly reenter?: boolean;
}

interface NodeConfig {
  readonly id?: string;
  readonly type?: string;
  readonly initial?: unknown;
  readonly states?: Record<string, NodeConfig>;
  readonly on?: Record<string, Many<string | TransitionConfig>>;
  readonly entry?: Many<unknown>;
  readonly exit?: Many<unknown>;
  readonly meta?: unknown;
}

/** One transition, as a chart has it. Once `assertSupported` has passed, its guard and actions are names. */
export interface Edge {
  readonly source: Node;
  readonly targets: readonly Node[];
  readonly guard: unknown;
  readonly actions: readonly unknown[];
  readonly reenter: boolean;
}

/** One state of a chart. */
export interface Node {
  readonly id: string;
  readonly key: string;
  /** Its place in the chart, read from top to bottom. */
  readonly order: number;
  readonly type: string;
  readonly config: NodeConfig;
  readonly parent: Node | undefined;
  readonly children: Node[];
  readonly entry: readonly unknown[];
  readonly exit: readonly unknown[];
  readonly edges: Map<string, Edge[]>;
}

const listOf = <T>(many: Many<T>): readonly T[] =>
  Array.isArray(many) ? many : many === undefined ? [] : [many as T];

export function childOf(node: Node | undefined, key: unknown): Node {
  const child = node?.children.find((each) => each.key === key);
  if (child === undefined) throw new Error(`The chart has no state "${String(key)}" in "${node?.id}".`);
  return child;
}

/** As in XState, a target is `#id`, `.child` or `sibling`, and may go on down with more dots. */
function find(target: string, source: Node, all: readonly Node[]): Node {
  const [first = '', ...rest] = target.split('.');
  const byId = first.startsWith('#') ? all.find(({ id }) => id === first.slice(1)) : undefined;
  return rest.reduce(childOf, byId ?? (first === '' ? source : childOf(source.parent, first)));
}

/** The states of a chart, from the root on. */
export function nodesOf(chart: Chart): Node[] {
  const all: Node[] = [];
  const add = (config: NodeConfig, key: string, path: string, parent: Node | undefined): Node => {
    const states = Object.entries(config.states ?? {});
    const node: Node = {
      id: config.id ?? path,
      key,
      order: all.length,
      type: config.type ?? (states.length > 0 ? 'compound' : 'atomic'),
      config,
      parent,
      children: [],
      entry: listOf(config.entry),
      exit: listOf(config.exit),
      edges: new Map(),
    };
    all.push(node);
    for (const [name, child] of states) node.children.push(add(child, name, `${path}.${name}`, node));
    return node;
  };
  const root = chart.config as NodeConfig;
  add(root, root.id!, root.id!, undefined);
  for (const source of all) {
    for (const [event, given] of Object.entries(source.config.on ?? {})) {
      const edgeOf = (each: string | TransitionConfig): Edge => {
        const {
          target,
          guard,
          actions,
          reenter = false,
        } = typeof each === 'string' ? { target: each } : each;
        const targets = listOf(target).map((name) => find(name, source, all));
        return { source, targets, guard, actions: listOf(actions), reenter };
      };
      source.edges.set(event, listOf(given ?? {}).map(edgeOf));
    }
  }
  return all;
}
