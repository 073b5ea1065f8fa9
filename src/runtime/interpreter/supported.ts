import type { AnyStateMachine, AnyStateNode } from 'xstate';

/** Throws if the machine uses any part of XState that the table does not implement. */
export function assertSupported(machine: AnyStateMachine): void {
  const refuse = (feature: string, node: AnyStateNode): never => {
    throw new Error(
      `The interpreter does not implement ${feature}, used by "${node.id}". ` +
        'Use plain events, named guards and named actions.',
    );
  };
  // XState's built-in actions (assign, raise) and guards (and, stateIn) are functions with these marks.
  const isPlain = (name: unknown, known: object): boolean => {
    const implementation: unknown = typeof name === 'string' && Reflect.get(known, name);
    return (
      typeof implementation === 'function' && !('resolve' in implementation || 'check' in implementation)
    );
  };
  const { actions, guards } = machine.implementations;
  const checkActions = (names: readonly unknown[], node: AnyStateNode): void => {
    if (!names.every((name) => isPlain(name, actions)))
      refuse('inline, built-in or parameterised actions', node);
  };

  const check = (node: AnyStateNode): void => {
    for (const feature of ['context', 'after', 'always', 'invoke', 'onDone', 'output', 'history']) {
      if (Reflect.get(node.config, feature) !== undefined) refuse(feature, node);
    }
    if (node.type === 'history') refuse('history', node);
    if (typeof node.config.initial === 'object') refuse('actions on an initial transition', node);
    if (node.type === 'final' && node.parent !== machine.root) refuse('nested final states', node);
    if (node.type === 'final' && machine.root.type === 'parallel') refuse('final regions', node);
    if ((node.type === 'final' || !node.parent) && node.exit.length > 0)
      refuse('exit actions at the end', node);
    checkActions([...node.entry, ...node.exit], node);
    for (const [event, transitions] of node.transitions) {
      if (event.includes('*')) refuse('wildcard events', node);
      for (const transition of transitions) {
        if (transition.reenter) refuse('reenter', node);
        if ((transition.target?.length ?? 0) > 1) refuse('multiple targets', node);
        if (transition.guard && !isPlain(transition.guard, guards)) refuse('inline or built-in guards', node);
        checkActions(transition.actions, node);
      }
    }
    Object.values(node.states).forEach(check);
  };
  check(machine.root);
}
