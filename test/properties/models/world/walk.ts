import assert from 'node:assert/strict';
import { holdTo } from './promises.js';

/** The checks read a world's whole past, so they slow down as it grows. */
const LONGEST_STORY = 40;

function shorten(state, way) {
  if (way.length >= state.way.length) return;
  state.way = way;
  state.next.forEach((next, choice) => shorten(next, [...way, choice]));
}

/**
 * Makes every move in every state that lies within `depth` moves of the start, and gives the counts.
 *
 * A pool cannot be copied. So one world goes on for as long as it meets moves that have not been tried, and a
 * new one then replays the shortest way to the next such move. Two worlds with one `keyOf` count as one state,
 * and `movesOf` must list their moves in the same order. `finish` gets one world in each state, to use up.
 */
export async function walk({ start, keyOf, movesOf, afterMove, finish, depth = Infinity }) {
  const states = new Map();
  const hasUntried = (state) => state.way.length < depth && state.next.length < state.choices;
  const isDone = (state) => !hasUntried(state) && (state.isFinished || !finish);

  const arrive = (world, way) => {
    const key = keyOf(world);
    if (!states.has(key)) states.set(key, { key, way, choices: movesOf(world).length, next: [] });
    return states.get(key);
  };

  const goOnFrom = async (state) => {
    const world = await start();
    for (const choice of state.way) await world.move(movesOf(world)[choice]);
    await holdTo('worlds that count as one state behave alike', world, () => {
      assert.equal(keyOf(world), state.key);
    });
    do {
      if (!hasUntried(state)) break;
      const from = state;
      const way = [...from.way, from.next.length];
      const move = movesOf(world)[from.next.length];
      await holdTo('a move throws nothing', world, () => world.move(move));
      state = arrive(world, way);
      await afterMove(world, move);
      from.next.push(state);
      shorten(state, way);
    } while (world.story.length < LONGEST_STORY);
    if (!state.isFinished) await finish?.(world);
    state.isFinished = true;
  };

  arrive(await start(), []);
  // The pool makes many errors here, and a story says more than their stacks would.
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    while (![...states.values()].every(isDone)) {
      for (const state of states.values()) while (!isDone(state)) await goOnFrom(state);
    }
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }

  const all = [...states.values()];
  return {
    states: all.length,
    moves: all.reduce((sum, { next }) => sum + next.length, 0),
    depth: all.reduce((most, { way }) => Math.max(most, way.length), 0),
    isComplete: all.every(({ next, choices }) => next.length === choices),
  };
}
