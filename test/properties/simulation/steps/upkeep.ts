import * as leasehold from '../../../../src/index.js';
import { drop } from '../clock.js';
import { hasWork } from '../oracle/operations.js';
import { isHopeless, isLending } from '../oracle/waiting.js';
import { FALLBACK_MS } from '../setup.js';
import { ServerError, type Socket } from '../socket.js';
import type { World } from '../world.js';

/** Follows a promise that must settle as soon as `mayWait` is false, and may reject only as `mayReject` allows. */
export function errand(
  world: World,
  name: string,
  promise: Promise<unknown>,
  mayWait: () => boolean,
  mayReject?: (error: unknown) => boolean,
) {
  const errand = { name, mayWait };
  world.errands.push(errand);
  promise.then(
    () => drop(world.errands, errand),
    (error) => {
      drop(world.errands, errand);
      world.check('operationsFinish', mayReject?.(error) === true, name, `was rejected with ${error}`);
    },
  );
}

export function expectReaped(world: World) {
  if (world.shutdown) return;
  const orphans = world.held.filter(
    (each) => each.worker?.fate === 'dead' && !each.isOwnerInDoubt && !each.pin,
  );
  for (const orphan of orphans) {
    world.expect(() =>
      world.check('comesBack', orphan.state === 'over', orphan, 'of a dead owner was not reaped'),
    );
  }
}

function expectClosed(world: World, isDue: (socket: Socket) => boolean, floor = 0) {
  if (world.setup.irreplaceable) return;
  const due = world.server.live.filter((socket) => socket.isIdle && isDue(socket));
  world.expect(() => {
    const [left] = due.filter((socket) => socket.isIdle).sort((a, b) => a.idleSince - b.idleSince);
    if (!left) return;
    const isAtFloor = world.server.count((socket) => socket.state === 'open') <= floor;
    const isInOrder = due.every((socket) => socket.state === 'open' || socket.idleSince <= left.idleSince);
    world.check('upkeep', isAtFloor, left, 'was not closed');
    world.check('upkeep', isInOrder, left, 'was kept, though it had been idle for longer');
  });
}

/** What each method must bring about, recorded before it is called. */
const CHORES = {
  reap: expectReaped,
  flush(world: World, idleMs = world.config.idleTimeoutMs) {
    world.mayFlush = true;
    expectClosed(world, (socket) => world.now - socket.idleSince >= idleMs, world.config.minSize);
  },
  flushAll(world: World) {
    world.mayFlush = true;
    world.keepsMinSize = false;
    expectReaped(world);
    expectClosed(world, () => true);
    // What it reaps is closed when it has been dealt with, which may be later.
    world.hasDoubts ||= world.held.length > 0;
  },
  retireOldConnections: (world: World) =>
    expectClosed(world, (socket) => world.now - socket.openedAt >= world.config.maxAgeMs),
  keepAlive(world: World) {
    world.expect(() => {
      const silent = world.server.live.find(
        (each) => each.isIdle && world.now - each.heardAt >= world.config.keepaliveMs,
      );
      world.check('upkeep', !silent || !world.setup.ping, silent, 'was not pinged by keepAlive()');
    });
  },
  prepopulate() {},
  preconnect() {},
  recycle(world: World) {
    const sockets = world.setup.irreplaceable ? [] : [...world.server.live];
    const doom = () => sockets.forEach((socket) => (socket.doom ??= 'was recycled'));
    // Within a burst, one may have been lent already, to a borrower who has yet to hear of it.
    if (world.isCalm) doom();
    else world.atRest(doom);
  },
};
export const CHORE_NAMES = Object.keys(CHORES) as (keyof typeof CHORES)[];

export function chore(world: World, { method, idleMs }: { method: keyof typeof CHORES; idleMs?: number }) {
  world.story?.step(`${method}(${(method === 'flush' && idleMs) || ''}) is called`);
  CHORES[method](world, idleMs);
  const promise = method === 'flush' ? world.pool.flush(idleMs) : world.pool[method]();
  errand(world, `${method}()`, promise, () => hasWork(world));
}

export function resize(world: World, step: { size: number }) {
  const { config } = world;
  if (world.setup.irreplaceable || step.size < config.minSize) return;
  world.story?.step(`resize(${step.size}) is called`);
  world.sizeAtRest = Math.max(world.sizeAtRest, config.size, step.size);
  config.size = step.size;
  errand(world, 'resize()', world.pool.resize(step.size), () => hasWork(world));
}

export function ready(world: World) {
  const { config, server, setup, now: calledAt } = world;
  const isShort = () => server.count((socket) => socket.state === 'open') < Math.max(1, config.minSize);
  const waitMs = Math.min(config.checkoutTimeoutMs || FALLBACK_MS, setup.outageLimitMs);
  const deadline = calledAt + waitMs;
  // A pool that has its connections is only probed, and one that has had any is not awaited for ever.
  const deadlines = [deadline, calledAt + Math.max(1000, 3 * config.pingTimeoutMs), calledAt + FALLBACK_MS];
  const canAsk = setup.ping && world.isCalm && isLending(world) && server.live.some((each) => each.isIdle);
  const mayReject = (error: unknown) => {
    if (error instanceof leasehold.PoolClosedError) return world.shutdown !== undefined;
    if (error instanceof leasehold.ConnectionNotEstablishedError) return world.mayRefuseToConnect;
    const isServers = error instanceof ServerError || error instanceof leasehold.OperationTimeoutError;
    const hasLost =
      server.sockets.some((each) => each.isBroken || each.isDoubted) || server.failedPingAt >= 0;
    return deadlines.includes(world.now) || (isServers && (hasLost || isHopeless(world, error)));
  };
  world.story?.step('ready() is called');
  if (!world.shutdown) world.keepsMinSize = world.exclusives.length === 0;
  const entry = { name: 'ready()', mayWait: () => true };
  // Listed first, because the call itself may open a connection.
  world.errands.push(entry);
  const promise = world.pool.ready().then(() => {
    // In a busy burst, one may have been closed again before this news came.
    const isQuiet = world.isCalm && server.calls === 0;
    const open = server.sockets.filter((each) =>
      isQuiet ? each.state === 'open' : each.openedAt < Infinity,
    );
    const wanted = world.hasPinned ? 1 : Math.max(1, config.minSize);
    world.check('upkeep', open.length >= wanted, 'ready()', 'resolved too soon');
    const isHeard = server.sockets.some((each) => each.heardAt >= calledAt - 1000);
    if (canAsk && world.isCalm && isLending(world) && server.live.some((each) => each.isIdle))
      world.check('readiness', isHeard, 'ready()', 'said yes of a server that it had not heard from');
  });
  drop(world.errands, entry);
  const mayWait = () => (isShort() || hasWork(world)) && world.now < deadline && !world.shutdown;
  errand(world, 'ready()', promise, mayWait, mayReject);
}

export function configure(world: World, step: { checkoutTimeoutMs?: number; automaticReconnect?: boolean }) {
  const { checkoutTimeoutMs, automaticReconnect } = step;
  world.story?.step(
    `checkoutTimeoutMs is set to ${checkoutTimeoutMs ?? 'what it is'}, and automaticReconnect to ${automaticReconnect ?? 'what it is'}`,
  );
  if (checkoutTimeoutMs !== undefined)
    world.pool.checkoutTimeoutMs = world.config.checkoutTimeoutMs = checkoutTimeoutMs;
  if (automaticReconnect === undefined) return;
  world.mayRefuseToConnect ||= !automaticReconnect;
  world.pool.automaticReconnect = world.config.automaticReconnect = automaticReconnect;
}

/** Compares `connections()` with the world. */
export function look(world: World) {
  const snapshots = world.pool.connections();
  const lent = snapshots.filter((each) => each.heldMs !== undefined).map((each) => each.heldMs);
  const held = world.held.filter((each) => !each.pin).map((each) => world.now - each.heldSince);
  const agrees =
    snapshots.filter((each) => each.state !== 'disconnected').length === world.server.live.length &&
    snapshots.filter((each) => each.state === 'idle').length === world.server.count((each) => each.isIdle) &&
    lent.sort().join() === held.sort().join();
  world.check('stat', agrees, 'connections()', agrees ? '' : `gives ${JSON.stringify(snapshots)}`);
}
