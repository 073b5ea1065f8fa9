import type { Adapter, Link } from '../../../src/index.js';
import { Block, running, Tenancy } from './borrowers.js';
import { checkFitToLend, vacate } from './oracle/lending.js';
import { checkCloseWasNeeded, checkConnectIsAllowed } from './oracle/sockets.js';
import { ServerError, Socket, type Driver } from './socket.js';
import { transactionsOf } from './transactions.js';
import type { World } from './world.js';

/** The pool may work on a connection only while it has it to itself. */
function takeUp(world: World, driver: Driver, isClose = false): Socket {
  const socket = world.socketOf(driver);
  const isThePools = socket.state === 'open' || socket.state === 'opening' || socket.state === 'abandoned';
  world.check('closedOnce', isThePools, socket, 'was used by the pool after it was closed or removed');
  if (!isClose) world.check('oneHolder', socket.call === undefined, socket, 'got two calls at once');
  vacate(world, socket);
  return socket;
}

function connect(world: World, link: Link) {
  const { server } = world;
  const socket = new Socket(world, server.sockets.length + 1, link);
  world.check('process', running.getStore() === undefined, socket, "was opened in a borrower's context");
  checkConnectIsAllowed(world, socket);
  server.sockets.push(socket);
  server.live.push(socket);
  server.connects++;
  socket.setUpBy = world.now + world.config.connectTimeoutMs;
  return server.ask('connect', socket, socket.setUpBy) as Promise<Driver>;
}

function disconnect(world: World, driver: Driver) {
  const { server } = world;
  const socket = takeUp(world, driver, true);
  checkCloseWasNeeded(world, socket);
  if (socket.state === 'abandoned') server.live.push(socket);
  socket.state = 'closing';
  world.closes++;
  return server.ask('close', socket, world.now + world.config.connectTimeoutMs);
}

function reset(world: World, driver: Driver, wipe: boolean) {
  const socket = takeUp(world, driver);
  const { reset, irreplaceable } = world.setup;
  world.check(
    'fitToLend',
    wipe || irreplaceable || !socket.isStolen,
    socket,
    'was stolen, and is not to be wiped',
  );
  socket.keepsSession = reset === 'cannot wipe' || (reset === 'keeps session' && !wipe);
  if (wipe && socket.keepsSession && !irreplaceable) socket.doom ??= 'could not be wiped';
  const wasNeeded = socket.isDirty || socket.isStolen || socket.isDoubted || socket.doom !== undefined;
  world.expect(() => world.check('noWaste', wasNeeded || world.hasDoubts, socket, 'was reset though clean'));
  socket.setUpBy = world.now + world.config.connectTimeoutMs;
  return world.server.ask('reset', socket, socket.setUpBy);
}

function isDirty(world: World, driver: Driver) {
  const socket = takeUp(world, driver);
  socket.heardAt = socket.idleSince = world.now;
  world.react('isDirty');
  if (world.setup.adapterThrows && socket.id % 2 === 0) {
    socket.isSoiled = true;
    throw new Error('isDirty failed');
  }
  // With a fence, the pool must see for itself that a query is in flight.
  return world.setup.fenced ? socket.isSoiled || socket.frames.length > 0 : socket.isDirty;
}

function established(world: World, driver: Driver) {
  const socket = world.socketOf(driver);
  socket.idleSince = socket.heardAt = world.now;
  if (socket.state !== 'opening') return;
  if (world.setup.adapterThrows && socket.id === 3 && !world.server.isMended) {
    world.server.hasFailedToOpen = true;
    throw new ServerError('connect', socket);
  }
  socket.state = 'open';
  socket.openedAt = world.now;
  world.server.hasOpened = true;
}

/** The driver's side of the simulation. All that the oracle knows of sockets, it learns here. */
export function adapterOf(world: World): Adapter<Driver> {
  const { setup, server } = world;
  const ping = (driver: Driver) => {
    server.pings++;
    return server.ask('ping', takeUp(world, driver), world.now + world.config.pingTimeoutMs);
  };
  return {
    connect: (link) => connect(world, link),
    disconnect: (driver) => disconnect(world, driver),
    ping: setup.ping ? ping : undefined,
    reset: setup.reset === 'none' ? undefined : (driver, options) => reset(world, driver, options!.wipe),
    isDirty: (driver) => isDirty(world, driver),
    established: (driver) => established(world, driver),
    requiresReloading: (driver) => world.socketOf(driver).needsReloading,
    isPermanent: (error) => error instanceof ServerError && error.isPermanent,
    isIrreplaceable: setup.irreplaceable ? () => true : undefined,
    ref: (driver) => void (world.socketOf(driver).keepsProcessAlive = true),
    unref: (driver) => void (world.socketOf(driver).keepsProcessAlive = false),
    fenced: setup.fenced,
    fenceRules: { refusal: (_, method) => (method === 'query' ? 'reject' : undefined) },
    transactions: transactionsOf(world),
  };
}

export function hooksOf(world: World) {
  const { setup, server } = world;
  const bound = () => world.now + world.config.connectTimeoutMs;
  const onConnect = (driver: Driver) => {
    const socket = takeUp(world, driver);
    return server.ask('onConnect', socket, socket.setUpBy);
  };
  const onCheckout = (driver: Driver) => {
    const socket = takeUp(world, driver);
    const caller = running.getStore();
    const tenancy = caller instanceof Block ? caller.tenancy : caller;
    if (world.check('hooks', tenancy instanceof Tenancy, socket, "ran onCheckout in no borrower's context")) {
      // A listener may have doomed it since it was picked. The grant is checked all the same.
      if (world.isCalm || !socket.doom) checkFitToLend(world, socket);
      tenancy!.claim(world, socket);
    }
    return server.ask('onCheckout', socket, bound());
  };
  const onCheckin = (driver: Driver) => {
    const socket = takeUp(world, driver);
    world.check('hooks', !socket.isDirty && !socket.isStolen, socket, 'ran onCheckin before it was clean');
    return server.ask('onCheckin', socket, bound());
  };
  return {
    onConnect: setup.onConnect ? onConnect : undefined,
    onCheckout: setup.onCheckout ? onCheckout : undefined,
    onCheckin: setup.onCheckin ? onCheckin : undefined,
  };
}
