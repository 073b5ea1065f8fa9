import { Pool } from '../../../../src/pool/pool.js';
import { reach } from '../world/borrower.js';
import { kinds, movesOf } from '../world/moves.js';
import { World } from '../world/world.js';
import { parseValues } from './checker.js';
import { holdToGraph, stepsOf } from './graph.js';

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

/** A closed pool's machine has no connecting region. */
const textOf = ({ conn, shelf, queue, lease, dead, stale, unclean, lending, link }) =>
  JSON.stringify({
    conn,
    shelf,
    queue,
    lease,
    dead,
    stale,
    unclean,
    lending,
    link: lending !== 'closed' && link,
  });

/** Equal for states that differ only in the names of their owners. */
function shapeOf(state) {
  const { queue, lease, dead } = state;
  const holders = Object.keys(lease).filter((owner) => lease[owner] !== 0);
  return textOf({
    ...state,
    queue: queue.map((owner) => dead.includes(owner)),
    lease: holders.map((owner) => [lease[owner], dead.includes(owner)]).sort(),
    dead: undefined,
  });
}

/** Holds a real pool to the graph of `Leasehold.tla`, up to the owners' names. */
export function replay(cfg, dot, setup = {}) {
  const constants = parseValues(cfg);
  const actions = Object.assign({}, ACTIONS.always, ...constants.Allowed.map((name) => ACTIONS[name]));
  const allowed = kinds(...Object.keys(actions));
  return holdToGraph(stepsOf(dot, 'pool'), {
    start: () =>
      new World({ config: { size: constants.Size }, adapter: { fenced: constants.Fenced }, ...setup }),
    movesOf: (world) => movesInOrder(world, constants.Owners, allowed),
    observe: (world) => observe(world, constants),
    actionOf: (move) => actions[allowed.exec(move)[0].trim()],
    textOf,
    shapeOf,
  });
}
