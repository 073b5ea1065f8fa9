import fc from 'fast-check';
import { StateMachine } from 'xstate';
import * as exported from '../../../../src/machines/index.js';
import { FACTS } from './facts.js';

export const MACHINES = Object.values(exported).filter((each) => each instanceof StateMachine);

export const nodesOf = (node) => [node, ...Object.values(node.states).flatMap(nodesOf)];

/** As the interpreter labels it. */
export function labelOf({ source, eventType, guard, target }) {
  return `${source.key} --${eventType}${guard ? ` [${guard}]` : ''}--> ${(target?.[0] ?? source).key}`;
}

export const transitionsOf = (machine) =>
  nodesOf(machine.root).flatMap((node) => [...node.transitions.values()].flat());

/** For each transition, an event with facts that pass its guard and none of those before it. */
export function eventsFor(machine) {
  const samples = fc.sample(FACTS[machine.id], { seed: 1, numRuns: 1000 });
  const { guards } = machine.implementations;
  return transitionsOf(machine).map((transition) => {
    const rivals = transition.source.transitions.get(transition.eventType);
    const choose = (event) => rivals.find(({ guard }) => !guard || guards[guard]({ event }));
    const facts = samples.find((each) => choose(each) === transition);
    return {
      transition,
      event: facts && { ...facts, type: transition.eventType, label: labelOf(transition) },
    };
  });
}

/** The events for the transitions of a snapshot's active states. */
export function eventsIn(machine) {
  const events = eventsFor(machine).filter(({ event }) => event);
  return (snapshot) =>
    events.filter(({ transition }) => snapshot._nodes.includes(transition.source)).map(({ event }) => event);
}
