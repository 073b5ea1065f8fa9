import { describe, expect, test } from 'vitest';
import { connectionMachine } from '../../../src/machines/index.js';
import { Pool } from '../../../src/pool/pool.js';
import { labelOf, transitionsOf } from './machines/transitions.js';
import { CALL_IN, RECIPES } from './paths/connection-recipes.js';
import { drive, expectToClose } from './paths/drive.js';
import { pathsThrough } from './paths/model.js';
import { planFor } from './paths/recipes.js';
import { World } from './world/world.js';

const PATHS = pathsThrough(connectionMachine);

/** What the `close` event may give as its reason, by the action that closes. */
const REASONS = {
  closeRetired: ['recycled', 'max-age', 'pool-closed'],
  closeBroken: ['broken'],
  closeUnready: ['connect-failed'],
  closeUnresponsive: ['ping-failed'],
  closeDirty: ['dirty'],
  closeDiscarded: ['discarded'],
  closeStolen: ['stolen', 'pool-closed'],
  closeAfterHook: ['hook-failed'],
};

/** The transitions that each slot has taken, by its id. */
function record(world) {
  const taken = new Map();
  Pool.coreOf(world.pool).observers.attach({
    slotAdded: ({ id }) => taken.set(id, []),
    connectionEvent: ({ id }, _, transition) => transition && taken.get(id).push(transition),
  });
  return taken;
}

function expectToBeSeenAs(state, { pool, server, holders }, id, socket) {
  expect(pool.connections().find((each) => each.id === id)?.state ?? 'gone').toBe(state);
  expect(server.awaited(socket)?.kind).toBe(CALL_IN[state]);
  expect(server.shelf.includes(socket)).toBe(state === 'idle');
  expect(holders.some((holder) => holder.reaches === socket.id)).toBe(state === 'leased');
  expect(server.counted.includes(socket)).toBe(state !== 'gone');
  expect(pool.stat().dead).toBe(state === 'forgotten' ? 1 : 0);
}

describe('through the public API, a connection follows', () => {
  test('paths that take every transition of its machine', async ({ annotate }) => {
    const labels = transitionsOf(connectionMachine).map(labelOf);
    await annotate(`${PATHS.length} paths, ${labels.length} transitions`);
    expect(PATHS.flatMap((path) => path.labels)).toEqual(expect.arrayContaining(labels));
  });

  test.for(PATHS.map((path) => [path.name, path]))('%s', async ([, { path, labels }]) => {
    const { setup, steps } = planFor(RECIPES, labels);
    const world = new World(setup);
    const taken = record(world);
    let id, socket;

    await drive(path, {
      async take(index) {
        const { moves, source } = steps[index];
        await world.play(moves.replaceAll('@', CALL_IN[source]).replaceAll('#', socket?.id));
        id ??= taken.size;
        socket ??= world.server.sockets.at(-1);
        expect(taken.get(id)[index]?.label).toBe(labels[index]);
      },
      check(index, { value }) {
        // A state that is left within the same step cannot be seen from outside, but the one after it can.
        const { target } = taken.get(id).at(-1);
        expect(taken.get(id)[index].target.value).toBe(value);
        expectToBeSeenAs(target.value, world, id, socket);
      },
    });

    await expectToClose(world);
    const closer = taken.get(id).flatMap(({ actionNames }) => actionNames.filter((name) => name in REASONS));
    const reasons = world.events.close.filter((event) => event.id === id).map(({ reason }) => reason);
    expect(reasons).toEqual(closer.map((action) => expect.toBeOneOf(REASONS[action])));
  });
});
