import { describe, expect, test } from 'vitest';
import { getAdjacencyMap } from 'xstate/graph';
import { connectionMachine } from '../../../src/machines/index.js';
import { STATES } from '../../../src/runtime/pool/counts.js';
import { eventsFor, eventsIn, labelOf, MACHINES, nodesOf } from './machines/transitions.js';

const nameOf = (snapshot) => JSON.stringify(snapshot.value);

describe.each(MACHINES)('in the $id machine', (machine) => {
  const graph = getAdjacencyMap(machine, { events: eventsIn(machine), serializeState: nameOf });
  const snapshots = Object.values(graph).map(({ state }) => state);
  const successors = (snapshot) =>
    Object.values(graph[nameOf(snapshot)].transitions).map(({ state }) => graph[nameOf(state)].state);

  const next = new Map(snapshots.map((snapshot) => [snapshot, successors(snapshot)]));

  function reachableFrom(snapshot) {
    const found = new Set([snapshot]);
    for (const each of found) for (const successor of next.get(each)) found.add(successor);
    return [...found];
  }

  test('no state is unreachable', () => {
    const reached = new Set(snapshots.flatMap((snapshot) => snapshot._nodes));
    const unreached = nodesOf(machine.root).filter((node) => !reached.has(node));
    expect(unreached.map(({ id }) => id)).toEqual([]);
  });

  test('no transition is hidden by those before it', () => {
    const hidden = eventsFor(machine).filter(({ event }) => !event);
    expect(hidden.map(({ transition }) => labelOf(transition))).toEqual([]);
  });

  test('only final states are dead ends, in each region by itself', () => {
    const isNeverLeft = (node, snapshot) =>
      reachableFrom(snapshot).every((each) => each._nodes.includes(node) || each.status === 'done');
    const leadsToEnd = (node) =>
      [...node.transitions.values()].flat().some(({ target }) => target?.[0].type === 'final');
    const deadEnds = snapshots.flatMap((snapshot) =>
      snapshot._nodes.filter(
        (node) => node.type === 'atomic' && !leadsToEnd(node) && isNeverLeft(node, snapshot),
      ),
    );
    expect(deadEnds.map(({ id }) => id)).toEqual([]);
  });

  test('a final state can be reached from every state', () => {
    const trapped = snapshots.filter((snapshot) =>
      reachableFrom(snapshot).every(({ status }) => status !== 'done'),
    );
    expect(trapped.map(nameOf)).toEqual([]);
  });

  test('every guard and action that is declared is used', () => {
    const used = nodesOf(machine.root).flatMap((node) => [
      ...node.entry,
      ...node.exit,
      ...[...node.transitions.values()].flat().flatMap(({ guard, actions }) => [guard, ...actions]),
    ]);
    const { guards, actions } = machine.implementations;
    expect(Object.keys({ ...guards, ...actions }).filter((name) => !used.includes(name))).toEqual([]);
  });
});

test("the pool counts connections by the machine's states, in its order", () => {
  expect(STATES).toEqual(Object.keys(connectionMachine.states));
});
