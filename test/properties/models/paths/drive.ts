import { expect } from 'vitest';

/** Has @xstate/test walk a path, with `take(index)` for each event and `check(index, snapshot)` for each state. */
export function drive(path, { take, check }) {
  let index = -1;
  const events = path.steps.slice(1).map(({ event }) => [event.type, () => take(++index)]);
  return path.test({
    events: Object.fromEntries(events),
    states: { '*': (snapshot) => index >= 0 && check(index, snapshot) },
  });
}

/** Wherever a path has left the pool, it can be closed, and nothing of it stays. */
export async function expectToClose(world) {
  const { server, clock } = world;
  await world.move('call close');
  // A deadline that was brought forward has a delay of its own.
  const dueKind = () => ['deadline', 'other'].find((kind) => clock.find(kind));
  for (let moves = 0; moves < 20 && (server.calls.length > 0 || dueKind()); moves++) {
    await world.move(server.calls.length > 0 ? `answer ${server.calls[0].kind}` : `ring ${dueKind()}`);
  }
  expect(world.operations.filter(({ state }) => state === 'pending')).toEqual([]);
  expect([world.waiters, world.holders, server.counted, [...clock.timers]].flat()).toEqual([]);
}
