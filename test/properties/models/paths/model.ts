import { createShortestPathsGen, createSimplePathsGen, createTestModel } from '@xstate/test';
import { assign } from 'xstate';
import { eventsIn, labelOf } from '../machines/transitions.js';

const lastLabel = ({ steps }) => steps.at(-1).event.label;

/** The shortest path that ends in each transition. */
function toEveryTransition(logic, options) {
  const paths = createShortestPathsGen()(logic, options).sort((x, y) => y.steps.length - x.steps.length);
  return [...new Map(paths.map((path) => [lastLabel(path), path])).values()];
}

function pathsOf(machine, generate, events) {
  // @xstate/test cannot run a custom action.
  const actions = Object.keys(machine.implementations.actions).map((name) => [name, assign({})]);
  const silent = machine.provide({ actions: Object.fromEntries(actions) });
  const model = createTestModel(silent, {
    events: events(silent),
    serializeEvent: ({ label, type }) => label ?? type,
    // By default, a transition that stays in its state would get no path.
    serializeState: ({ value }, event) => `${JSON.stringify(value)} ${event?.label}`,
  });
  return model.getPaths(generate).map((path) => {
    const labels = path.steps.slice(1).map(({ event }) => event.label);
    return { path, labels, name: labels.join(', ') };
  });
}

/** Paths through the machine itself that, together, take every transition. */
export const pathsThrough = (machine) => pathsOf(machine, toEveryTransition, eventsIn);

/** Leaves out a parent's transition where the child has its own. */
function unshadowedEventsIn(machine) {
  const events = eventsIn(machine);
  return (snapshot) =>
    events(snapshot).filter(
      (event) => labelOf(machine.getTransitionData(snapshot, event)[0]) === event.label,
    );
}

const toEveryEnd = (logic, options) =>
  createSimplePathsGen()(logic, options).filter(({ state }) => state.status === 'done');

/** Every way from the first state to a final one, for a machine that has few enough. */
export const livesOf = (machine) => pathsOf(machine, toEveryEnd, unshadowedEventsIn);
