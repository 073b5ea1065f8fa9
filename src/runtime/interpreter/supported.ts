import type { Chart } from '../../machines/chart.js';
import { domainOf, isInside } from './configuration.js';
import type { Node } from './nodes.js';

const FEATURES = ['context', 'after', 'always', 'invoke', 'onDone', 'output', 'history', 'route'];

function refuse(feature: string, node: Node): never {
  throw new Error(
    `The interpreter does not implement ${feature}, used by "${node.id}". ` +
      'Use plain events, named guards and named actions.',
  );
}

/** XState's built-in actions (assign, raise) and guards (and, stateIn) are functions with these marks. */
function isPlain(name: unknown, known: object = {}): boolean {
  const implementation: unknown = typeof name === 'string' && Reflect.get(known, name);
  return typeof implementation === 'function' && !('resolve' in implementation || 'check' in implementation);
}

function assertEventsHaveOneRegion(parallel: Node, nodes: readonly Node[]): void {
  const regions = new Map<string, Node>();
  for (const region of parallel.children) {
    for (const node of nodes.filter((each) => each === region || isInside(each, region))) {
      for (const event of node.edges.keys()) {
        if ((regions.get(event) ?? region) !== region) refuse('one event in two regions', node);
        regions.set(event, region);
      }
    }
  }
}

/** Throws if the chart uses any part of XState that the table does not implement. */
export function assertSupported(chart: Chart, nodes: readonly Node[]): void {
  const { actions, guards } = chart.implementations;
  const root = nodes[0]!;
  const checkActions = (names: readonly unknown[], node: Node): void => {
    for (const name of names)
      if (!isPlain(name, actions)) refuse('inline, built-in or parameterised actions', node);
  };

  for (const node of nodes) {
    for (const feature of FEATURES)
      if (Reflect.get(node.config, feature) !== undefined) refuse(feature, node);
    if (node.type === 'history') refuse('history', node);
    if (typeof node.config.initial === 'object') refuse('actions on an initial transition', node);
    if (node.type === 'final' && node.parent !== root) refuse('nested final states', node);
    if (node.type === 'final' && root.type === 'parallel') refuse('final regions', node);
    if ((node.type === 'final' || !node.parent) && node.exit.length > 0)
      refuse('exit actions at the end', node);
    if (node.type === 'parallel') assertEventsHaveOneRegion(node, nodes);
    checkActions([...node.entry, ...node.exit], node);
    for (const [event, edges] of node.edges) {
      if (event.includes('*')) refuse('wildcard events', node);
      for (const { targets, guard, actions: names, reenter } of edges) {
        if (reenter) refuse('reenter', node);
        if (targets.length > 1) refuse('multiple targets', node);
        if (targets[0] && domainOf(node, targets[0]).type === 'parallel')
          refuse('transitions between the regions', node);
        if (guard !== undefined && !isPlain(guard, guards)) refuse('inline or built-in guards', node);
        checkActions(names, node);
      }
    }
  }
}
