import type { Socket } from '../socket.js';
import type { World } from '../world.js';

const isOpen = (socket: Socket) => socket.state === 'open';
const isComing = (socket: Socket) => socket.isComing;
const isIdle = (socket: Socket) => socket.isIdle;

export function checkConnectIsAllowed(world: World, socket: Socket) {
  const { server, config } = world;
  const occupied = server.count((each) => !each.isStray);
  const coming = server.count(isComing);
  const { size } = config;
  // A listener may have shrunk the pool after it had decided on this connect.
  world.check('size', occupied < Math.max(size, world.sizeAtRest), socket, 'is one more than size allows');
  const wanted = world.waiting.length + Math.max(config.minSize, world.errands.length > 0 ? 1 : 0);
  world.check('noWaste', coming < wanted, socket, 'was opened for nobody');
  if (world.isCalm)
    world.check('noWaste', config.automaticReconnect, socket, 'was opened against automaticReconnect');
  if (server.isOutage && !server.hasOpened && !server.hasRefusedForGood) {
    world.check('connectFailure', coming === 0, socket, 'is a second attempt at once during an outage');
  }
}

/** Closing a good connection is safe, but it is not what a pool is for. */
export function checkCloseWasNeeded(world: World, socket: Socket) {
  const { config, server, now } = world;
  const isSurplus = server.count((each) => each.state !== 'closing') > config.size;
  const isWornOut =
    socket.uses >= config.maxUses || now - socket.openedAt >= config.maxAgeMs * (1 - config.jitter);
  const isStale = now - socket.idleSince >= config.idleTimeoutMs;
  const isUnfit = socket.state !== 'open' || socket.isDirty || socket.isStolen || socket.isDoubted;
  const isCollected = world.exclusives.some(
    ({ method }) => method === 'disconnect' || socket.needsReloading || socket.call?.kind === 'onCheckout',
  );
  const isAskedFor = isCollected || world.mayFlush || world.shutdown !== undefined;
  if (isSurplus || isWornOut || isUnfit || isAskedFor) return;
  const isAboveFloor = !world.keepsMinSize || server.count(isOpen) > config.minSize;
  world.expect(() => {
    if (socket.doom || world.hasDoubts) return;
    world.check('noWaste', isStale, socket, 'was closed for no reason');
    world.check('upkeep', isAboveFloor, socket, 'was flushed below minSize');
  });
}

/** At rest. */
export function auditSockets(world: World) {
  const { server, config } = world;
  const isSurplus = server.count((each) => isOpen(each) || each.isComing) > config.size;
  for (const socket of server.live) {
    const isAtWork = socket.call !== undefined || socket.holders.length > 0;
    world.check(
      'fitToLend',
      !socket.isBroken || !socket.hasArrived || socket.state === 'closing',
      socket,
      'is broken, and was not closed',
    );
    world.check(
      'process',
      socket.keepsProcessAlive === isAtWork,
      socket,
      'is wrong about keeping the process alive',
    );
    if (isAtWork) continue;
    world.check('retired', isOpen(socket) && !socket.doom, socket, 'should have been closed');
    world.check(
      'fitToLend',
      !socket.isDirty && !socket.isStolen,
      socket,
      'is idle, and has not been cleaned',
    );
    world.check(
      'verified',
      socket.heardAt >= server.failedPingAt,
      socket,
      'was not pinged when another failed',
    );
    if (!world.pin && world.exclusives.length === 0)
      world.check('size', !isSurplus, socket, 'is idle above size');
  }
}

/** At rest: `stat()` is compared with what the server and the borrowers have seen. */
export function auditStat(world: World, queued: number) {
  const { server, pool } = world;
  const stat = pool.stat();
  const connections = server.count(isOpen);
  const connecting = server.count(isComing);
  let surelyDead = 0;
  let maybeDead = 0;
  for (const { worker, pin, isOwnerInDoubt, forgottenAt } of world.held) {
    if (pin) continue;
    if (worker?.fate === 'dead' && !isOwnerInDoubt) surelyDead++;
    else if (worker?.fate === 'dead' || forgottenAt < Infinity) maybeDead++;
  }
  const idle = server.count(isIdle);
  const closing = server.live.length - connections - connecting;
  const agrees =
    stat.size === world.config.size &&
    stat.connections === connections &&
    stat.connecting === connecting &&
    stat.closing === closing &&
    stat.idle === idle &&
    stat.waiting === queued &&
    stat.dead >= surelyDead &&
    stat.dead <= surelyDead + maybeDead &&
    stat.busy + stat.dead + stat.idle === connections &&
    pool.isConnected() === connections > 0;
  const seen = agrees
    ? ''
    : JSON.stringify({ connections, connecting, closing, idle, waiting: queued, surelyDead });
  world.check(
    'stat',
    agrees,
    'stat()',
    agrees ? '' : `gives ${JSON.stringify(stat)}, but the world has ${seen}`,
  );
}
