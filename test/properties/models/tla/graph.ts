import assert from 'node:assert/strict';
import { holdTo } from '../world/promises.js';
import { walk } from '../world/walk.js';
import { parseValues } from './checker.js';

/** The steps of the checker's graph, between values of one variable. */
export function stepsOf(dot, variable) {
  const values = new Map();
  for (const [, id, label] of dot.matchAll(/^\s*(s\d+) \[label=(".*")/gm)) {
    values.set(id, parseValues(JSON.parse(label))[variable]);
  }
  return [...dot.matchAll(/(s\d+) -> (s\d+)(?: \[label="(\w+)")?/g)].map(([, from, to, action]) => ({
    from: values.get(from),
    action,
    to: values.get(to),
  }));
}

export const NOT_SPECIFIED = 'each move of the runtime is a step of the specification';

/**
 * Holds the runtime and a specification's graph to each other. Each move of the runtime, in each state that it can
 * reach, must be one of `steps`, and each of those must be made.
 *
 * `observe` reads the specification's variable off a world, and `actionOf` names a move's action. Values are compared
 * by `textOf`, and those with one `shapeOf` need only be explored once.
 */
export async function holdToGraph(steps, { start, movesOf, observe, actionOf, textOf, shapeOf = textOf }) {
  const changes = ({ from, to }) => textOf(from) !== textOf(to);
  const describe = (show, { from, action, to }) => `${show(from)}\n  ${action}\n${show(to)}`;
  const specified = new Set(steps.filter(changes).map((step) => describe(textOf, step)));
  const unmade = new Set(steps.filter(changes).map((step) => describe(shapeOf, step)));

  const observed = new WeakMap();
  const totals = await walk({
    start,
    movesOf,
    keyOf(world) {
      observed.set(world, { from: observed.get(world)?.to, to: observe(world) });
      return shapeOf(observed.get(world).to);
    },
    afterMove: (world, move) =>
      holdTo(NOT_SPECIFIED, world, () => {
        const step = { ...observed.get(world), action: actionOf(move) };
        if (!changes(step)) return;
        assert(specified.has(describe(textOf, step)), describe(textOf, step));
        unmade.delete(describe(shapeOf, step));
      }),
  });
  const [example] = unmade;
  assert(
    !example,
    `The runtime does not make ${unmade.size} steps of the specification, such as\n${example}`,
  );
  return totals;
}
