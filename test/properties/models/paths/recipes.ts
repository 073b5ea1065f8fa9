/**
 * A recipe says how a user brings one transition about. It is a text of moves, or has some of these:
 *
 * - `moves`: made when the path comes to the transition; none, if it follows from the one before
 * - `config`, `adapter`, `hooks`: what the pool must be made with
 * - `cap`: the `maxConnections` of a registry that the pool shares with a neighbour
 * - `given`: moves made before the path, if the path ends in this transition
 * - `instead`: moves of the path's earlier steps, and what to replace each with
 * - `onlyAfter`, `neverAfter`: patterns that the labels of the earlier steps must, or must not, match
 *
 * It is looked up by `source --EVENT [guard]`, and then by `EVENT [guard]`.
 */
export function recipeFor(recipes, label) {
  const [, source, trigger] = /^(\w+) --(.*)--> \w+$/.exec(label);
  const recipe = recipes[`${source} --${trigger}`] ?? recipes[trigger];
  if (recipe === undefined) throw new Error(`No recipe says how a user brings about ${label}. Add one.`);
  return { source, moves: '', ...(typeof recipe === 'string' ? { moves: recipe } : recipe) };
}

/** Whether a user can bring a path about. The machine alone allows more, because it takes any facts on trust. */
export function isPossible(recipes, labels) {
  return labels.every((label, index) => {
    const { onlyAfter, neverAfter } = recipeFor(recipes, label);
    const before = labels.slice(0, index).join(', ');
    return (onlyAfter?.test(before) ?? true) && !neverAfter?.test(before);
  });
}

/** What a whole path needs. */
export function planFor(recipes, labels) {
  const steps = labels.map((label) => recipeFor(recipes, label));
  const merged = (key) => Object.assign({}, ...steps.map((step) => step[key]));
  const replace = (moves) =>
    moves
      .split(', ')
      .map((move) => merged('instead')[move] ?? move)
      .join(', ');
  return {
    setup: {
      config: merged('config'),
      adapter: merged('adapter'),
      cap: steps.find(({ cap }) => cap)?.cap,
      hooks: steps.flatMap(({ hooks = [] }) => hooks),
    },
    last: steps.at(-1),
    replace,
    steps: steps.map((step) => ({ ...step, moves: replace(step.moves) })),
  };
}

/** With `wait 1e6` among the moves, every connection is worn out. */
export const MORTAL = { maxAgeMs: 1e6 };
