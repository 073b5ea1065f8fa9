import { createShortestPathsGen, createTestModel } from '@xstate/test';
import { assign } from 'xstate';
import { eventsIn } from '../machines/transitions.js';

const lastLabel = ({ steps }) => steps.at(-1).event.label;

/** The shortest path that ends in each transition. */
function toEveryTransition(logic, options) {
  const paths = createShortestPathsGen()(logic, options).sort((x, y) => y.steps.length - x.steps.length);
  return [...new Map(paths.map((path) => [lastLabel(path), path])).values()];
}

/** Paths through the machine itself that, together, take every transition. */
export function pathsThrough(machine) {
  // @xstate/test cannot run a custom action.
  const actions = Object.keys(machine.implementations.actions).map((name) => [name, assign({})]);
  const silent = machine.provide({ actions: Object.fromEntries(actions) });
  const model = createTestModel(silent, {
    events: eventsIn(silent),
    serializeEvent: ({ label, type }) => label ?? type,
    // By default, a transition that stays in its state would get no path.
    serializeState: ({ value }, event) => `${JSON.stringify(value)} ${event?.label}`,
  });
  return model.getPaths(toEveryTransition).map((path) => {
    const labels = path.steps.slice(1).map(({ event }) => event.label);
    return { path, labels, name: labels.join(', ') };
  });
}
