import assert from 'node:assert/strict';
import { Pool } from '../../../../src/pool/pool.js';
import { reach } from '../world/borrower.js';
import { kinds, movesOf } from '../world/moves.js';
import { holdTo } from '../world/promises.js';
import { walk } from '../world/walk.js';
import { World } from '../world/world.js';
import { parseValues } from './checker.js';
import { shapeOf, stepsOf, textOf } from './graph.js';

/** The action of the specification that each kind of move is, by the member of `Allowed` that it needs. */
const ACTIONS = {
  always: {
    checkout: 'Checkout',
    giveUp: 'GiveUp',
    release: 'Release',
    releaseDirty: 'ReleaseDirty',
    'answer connect': 'Connected',
    'answer reset': 'ResetDone',
    'fail reset': 'ResetFails',
    'answer close': 'Closed',
  },
  death: { abort: 'Abort', die: 'Die', 'call reap': 'Reap' },
  outage: {
    'fail connect': 'ConnectFails',
    'fail close': 'Closed',
    break: 'Breaks',
    'ring backoff': 'BackoffEnds',
  },
  shutdown: {
    'call disconnect': 'Disconnect',
    'force disconnect': 'ForceDisconnect',
    'call close': 'Close',
    'ring deadline': 'Deadline',
  },
};

function stateOfSlot(world, socket) {
  if (!socket) return 'none';
  if (world.holders.some((holder) => holder.socketId === socket.id)) return 'leased';
  const doing = { connect: 'connecting', reset: 'resetting', close: 'closing' }[
    world.server.awaited(socket)?.kind
  ];
  return doing === 'connecting' && socket.link.signal.aborted ? 'cancelling' : (doing ?? 'idle');
}

/** The specification's `pool`. All but `lending` and `link` are read from the server and the borrowers. */
function observe(world, { Size, Owners }) {
  const { counted, shelf } = world.server;
  const placesOf = (sockets) => [...new Set(sockets.map(({ place }) => place))].sort();
  const socketAt = (index) => counted.find(({ place }) => place === index + 1);
  const heldBy = (name) => world.holders.find((holder) => holder.name === name);
  const robbed = world.borrowers.filter(
    (each) => each.state === 'robbed' && counted.includes(world.socketOf(each)),
  );
  const { lending = 'closed', connecting } = Pool.coreOf(world.pool).actor.state.value.running ?? {};
  return {
    conn: Array.from({ length: Size + 1 }, (_, index) => stateOfSlot(world, socketAt(index))),
    shelf: shelf.map(({ place }) => place),
    queue: world.waiters.map(({ name }) => name),
    lease: Object.fromEntries(
      Owners.map((name) => [name, heldBy(name) ? world.socketOf(heldBy(name)).place : 0]),
    ),
    dead: Owners.filter((name) => world.named(name)?.isActive && world.named(name).isDead),
    stale: placesOf(robbed.filter(({ view }) => reach(() => view)).map((each) => world.socketOf(each))),
    unclean: placesOf(counted.filter((socket) => socket.isDirty || socket.isStolen || socket.isBroken)),
    lending: lending === 'collecting' && world.exclusive.isForced ? 'forcing' : lending,
    link: connecting,
  };
}

/** In an order that depends on neither names nor ids. */
function movesInOrder(world, owners, allowed) {
  const { server } = world;
  const holders = world.holders.sort((x, y) => world.socketOf(x).place - world.socketOf(y).place);
  const free = owners.filter((name) => !world.named(name)?.isActive).slice(0, 1);
  const names = [...[...holders, ...world.waiters].map(({ name }) => name), ...free];
  const calls = server.calls.filter((call) => server.isAwaited(call));
  return movesOf(world, names, allowed, { calls, rank: ({ place }) => place });
}

/**
 * Holds the runtime and the specification's graph to each other. Each move of the runtime, in each state that
 * it can reach, must be a step of the specification; and each step of that must be made, up to owners' names.
 */
export async function replay(cfg, dot, setup = {}) {
  const constants = parseValues(cfg);
  const actions = Object.assign({}, ACTIONS.always, ...constants.Allowed.map((name) => ACTIONS[name]));
  const allowed = kinds(...Object.keys(actions));
  const steps = stepsOf(dot);
  const describe = (show, { from, action, to }) => `${show(from)}\n  ${action}\n${show(to)}`;
  const specified = new Set(steps.map((step) => describe(textOf, step)));
  const unmade = new Set(steps.map((step) => describe(shapeOf, step)));

  const observed = new WeakMap();
  const totals = await walk({
    start: () =>
      new World({ config: { size: constants.Size }, adapter: { fenced: constants.Fenced }, ...setup }),
    movesOf: (world) => movesInOrder(world, constants.Owners, allowed),
    keyOf(world) {
      observed.set(world, { from: observed.get(world)?.to, to: observe(world, constants) });
      return shapeOf(observed.get(world).to);
    },
    afterMove: (world, move) =>
      holdTo('each move of the runtime is a step of the specification', world, () => {
        const step = { ...observed.get(world), action: actions[allowed.exec(move)[0].trim()] };
        if (textOf(step.from) === textOf(step.to)) return;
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
