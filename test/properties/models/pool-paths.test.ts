import { describe, expect, test } from 'vitest';
import { poolMachine } from '../../../src/machines/index.js';
import { Pool } from '../../../src/pool/pool.js';
import { labelOf, transitionsOf } from './machines/transitions.js';
import { drive, expectToClose } from './paths/drive.js';
import { pathsThrough } from './paths/model.js';
import { ONE_HELD, RECIPES } from './paths/pool-recipes.js';
import { planFor } from './paths/recipes.js';
import { World } from './world/world.js';

const PATHS = pathsThrough(poolMachine);
const TRANSITIONS = new Map(transitionsOf(poolMachine).map((each) => [labelOf(each), each]));
/** With no borrower, the pool would leave these at once. */
const NEED_A_HOLDER = ['collecting', 'clearing', 'draining', 'evicting'];

const refused = (name) => (world) => expect(world.named('c').error?.name).toBe(name);
const served = (world) => expect(world.named('c').state).toBe('holding');
const closing = (world) => expect(world.server.sockets.map(({ phase }) => phase)).toContain('closing');
const opening = (world) => expect(world.server.sockets.at(-1).phase).toBe('opening');
const operation = (outcome) => (world) => expect(world.operations.at(-1)).toMatchObject(outcome);

/** What a user sees of each action of a transition. */
const EFFECTS = {
  enqueue: (world) => expect(world.named('c').isActive).toBe(true),
  requestIdle: ({ server }) => expect(server.shelf).toEqual([]),
  requestConnect: opening,
  openConnection: opening,
  openSocket: opening,
  askForRoom: ({ server, neighbour }) =>
    expect(server.counted.length + neighbour.server.open.length).toBe(neighbour.cap),
  giveWay: closing,
  handOver: served,
  sharePin: served,
  keepIdle: ({ server }) => expect(server.shelved).toBeGreaterThan(0),
  refuseQueueFull: refused('QueueFullError'),
  refuseOverdue: refused('QueueFullError'),
  refuseForOutage: (world) => expect(world.named('c').error?.message).toBe('The connect failed.'),
  reportStall: ({ events }) => expect(events.stall).toHaveLength(1),
  pingIdle: ({ server }) => expect(server.calls.map(({ kind }) => kind)).toEqual(['ping']),
  refuseBusy: refused('ConnectionTimeoutError'),
  refuseImpatient: refused('ConnectionTimeoutError'),
  refuseUnservedImpatient: refused('ConnectionTimeoutError'),
  refuseClosed: refused('PoolClosedError'),
  refuseNotEstablished: refused('ConnectionNotEstablishedError'),
  failOldest: (world) => expect(world.named('c').error?.message).toMatch(/^The \w+ failed/),
  failAll: (world) =>
    expect([world.waiters, world.named('c').error?.message]).toEqual([
      [],
      expect.stringMatching(/^The connect failed/),
    ]),
  reportFailure: ({ events }) => expect(events.error.at(-1)?.message).toBe('The connect failed.'),
  retireSurplus: closing,
  retireOldestIdle: closing,
  retireForClose: closing,
  retireUnwanted: ({ pool }) => expect(pool.connections().map(({ state }) => state)).toEqual(['expired']),
  finishExclusive: operation({ state: 'resolved' }),
  failExclusive: operation({ error: { name: 'ExclusiveConnectionTimeoutError' } }),
  hastenDeadline: ({ clock }) =>
    expect([clock.find('deadline'), clock.find('other')?.kind]).toEqual([undefined, 'other']),
  refuseExclusive: operation({ error: { name: 'UsageError' } }),
  addSlots: ({ pool }) => expect(pool.connections()).toHaveLength(pool.config.minSize),
};

const regionOf = (label) => TRANSITIONS.get(label).source.path[1];

describe('through the public API, a pool follows', () => {
  test('paths that take every transition of its machine', async ({ annotate }) => {
    await annotate(`${PATHS.length} paths, ${TRANSITIONS.size} transitions`);
    expect(PATHS.flatMap((path) => path.labels)).toEqual(expect.arrayContaining([...TRANSITIONS.keys()]));
  });

  test.for(PATHS.map((path) => [path.name, path]))('%s', async ([, { path, labels }]) => {
    const { setup, steps, last } = planFor(RECIPES, labels);
    const world = await new World(setup).play(
      last.given ?? (NEED_A_HOLDER.includes(last.source) ? ONE_HELD : ''),
    );
    const taken = [];
    Pool.coreOf(world.pool).observers.attach({
      poolEvent: (_, transition) => transition && taken.push(transition),
    });
    let transition;

    await drive(path, {
      async take(index) {
        const label = labels[index];
        await world.play(steps[index].moves);
        // The path is one region's. Until its next transition, that region may act, but must stay where it is.
        const leaves = (other) => regionOf(other) === regionOf(label) && TRANSITIONS.get(other).target;
        transition = taken
          .splice(0, taken.findIndex((each) => each.label === label || leaves(each.label)) + 1)
          .at(-1);
        expect(transition?.label).toBe(label);
      },
      check(index, { value }) {
        const region = regionOf(labels[index]);
        const stateIn = (each) => each.running?.[region] ?? each;
        expect(stateIn(transition.target.value)).toBe(stateIn(value));
        for (const action of TRANSITIONS.get(labels[index]).actions) EFFECTS[action](world);
        if (value === 'closed') expect(world.closing.state).toBe('resolved');
      },
    });
    await expectToClose(world);
  });
});
