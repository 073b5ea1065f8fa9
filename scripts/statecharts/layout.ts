import type { AnyStateNode } from 'xstate';
import type { Chart } from './charts.js';
import { around, boxAt, lineBetween, type Box, type Grid, type Line } from './geometry.js';
import { changesOf, childrenOf, descendantsOf, groupBy, leavesOf, movesFrom, type Move } from './model.js';

export interface Card {
  readonly node: AnyStateNode;
  readonly box: Box;
  /** The transitions that have no arrow, by target. */
  readonly notes: readonly Move[][];
}

export interface Frame extends Omit<Card, 'node'> {
  readonly label: string;
}

export interface Arrow {
  readonly line: Line;
  readonly moves: readonly Move[];
  /** Another runs back beside it. */
  readonly isPaired: boolean;
}

export interface Layout {
  readonly cards: readonly Card[];
  readonly arrows: readonly Arrow[];
  readonly frames: readonly Frame[];
  /** The one arrow out of the chart's group. */
  readonly exit: Line | undefined;
}

const depthBelow = (node: AnyStateNode): number =>
  Math.max(0, ...childrenOf(node).map((it) => depthBelow(it) + 1));

function assertFits({ machine, places, group }: Chart): void {
  const states = leavesOf(machine.root);
  const mend = (what: string): never => {
    throw new Error(`The ${machine.id} machine ${what}: mend its chart in scripts/statecharts/charts.ts.`);
  };
  for (const { key } of states) if (!places[key]) mend(`has a state "${key}" that has no place`);
  for (const key of group?.states ?? []) {
    const state = states.find((each) => each.key === key);
    const leadsOut = state && movesFrom(state).some((move) => move.target === group!.target);
    if (!leadsOut) mend(`has no transition from "${key}" to "${group!.target}"`);
  }
}

/** Gives each transition that changes the state an arrow, a note on its card, or a share in the group's arrow. */
export function layOut(chart: Chart, grid: Grid): Layout {
  assertFits(chart);
  const { machine, places, group, leadingFrames } = chart;
  const states = leavesOf(machine.root);
  const boxes = new Map(states.map(({ key }) => [key, boxAt(places[key]!, grid)]));
  const boxOf = (key: string): Box => boxes.get(key)!;
  const isGrouped = ({ source, target }: Move): boolean =>
    target === group?.target && group.states.includes(source);

  const margin = grid.gapY / 3;
  const frame = (label: string, keys: readonly string[], depth: number): Omit<Frame, 'notes'> => ({
    label,
    box: around(keys.map(boxOf), margin * depth, 13 * depth),
  });
  const frames = descendantsOf(machine.root)
    .filter((node) => depthBelow(node) > 0)
    .map((node) =>
      frame(
        node.key,
        leavesOf(node).map(({ key }) => key),
        depthBelow(node),
      ),
    );
  const grouped = group && frame(group.label, group.states, 1);

  const moves = changesOf(machine.root, leadingFrames).filter((move) => !isGrouped(move));
  const routes = groupBy(moves, ({ source, target }) => `${source} ${target}`).map((bundle) => {
    const { source, target } = bundle[0]!;
    const isPaired = moves.some((move) => move.source === target && move.target === source);
    const from = boxes.get(source) ?? frames.find(({ label }) => label === source)!.box;
    const line = lineBetween(from, boxOf(target), [...boxes.values()], isPaired ? grid.gapY / 5 : 0);
    return { source, line, moves: bundle, isPaired };
  });
  const notesOf = (key: string): Move[][] =>
    routes.filter(({ source, line }) => source === key && !line).map((route) => route.moves);

  return {
    cards: states.map((node) => ({ node, box: boxOf(node.key), notes: notesOf(node.key) })),
    arrows: routes.flatMap(({ line, moves, isPaired }) => (line ? [{ line, moves, isPaired }] : [])),
    frames: [
      ...frames.map((each) => ({
        ...each,
        notes: leadingFrames?.includes(each.label) ? notesOf(each.label) : [],
      })),
      ...(grouped ? [{ ...grouped, notes: [] }] : []),
    ],
    exit: grouped && lineBetween(grouped.box, boxOf(group.target), [], 0),
  };
}
