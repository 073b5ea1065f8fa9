import type { World } from '../world.js';
import { auditBlocks } from './blocks.js';
import { auditHolders } from './lending.js';
import { auditOperations, hasWork } from './operations.js';
import { auditSockets, auditStat } from './sockets.js';
import { auditWaiters, isLending } from './waiting.js';

/** How often a pool is reaped while callers wait. */
const REAP_MS = 1000;

/** While a caller waits, the lease of a dead owner is back within one period, and a forgotten one within two. */
function auditRescue(world: World) {
  const waiter = world.waiting.find((each) => each.isQueued);
  if (!waiter) return;
  for (const tenancy of world.held) {
    if (tenancy.pin || tenancy.isOwnerInDoubt) continue;
    const forgottenAt = world.config.reclaimForgotten ? tenancy.forgottenAt : Infinity;
    const diedAt = tenancy.worker?.diedAt ?? Infinity;
    const since = Math.max(waiter.wait.since, tenancy.heldSince);
    const dueAt = Math.min(Math.max(since, diedAt) + REAP_MS, Math.max(since, forgottenAt) + 2 * REAP_MS);
    if (dueAt < Infinity && !waiter.claimed)
      world.check('comesBack', world.now < dueAt, tenancy, 'is lost, and a caller waits for it');
  }
}

/** After a whole period in which nothing else happened, the reaper has done all that was due at its start. */
function auditUpkeep(world: World) {
  const { config, server, setup } = world;
  const then = world.now - config.reapingFrequencyMs;
  if (then <= world.busyAt || world.shutdown) return;
  const orphan = world.held.find((each) => each.worker?.fate === 'dead' && !each.isOwnerInDoubt && !each.pin);
  world.check('comesBack', !orphan, orphan, 'of a dead owner was not reaped');
  const open = server.count((socket) => socket.state === 'open');
  for (const socket of server.live) {
    if (!socket.isIdle) continue;
    const isStale = then - socket.idleSince >= config.idleTimeoutMs && open > config.minSize;
    const isOld = then - socket.openedAt >= config.maxAgeMs;
    world.check('upkeep', !(isStale || isOld) || setup.irreplaceable, socket, 'was not closed by the reaper');
    if (setup.ping)
      world.check('upkeep', then - socket.heardAt < config.keepaliveMs, socket, 'was not kept alive');
  }
  if (
    world.keepsMinSize &&
    isLending(world) &&
    config.automaticReconnect &&
    server.failedAt === undefined &&
    then > world.blockedAt
  ) {
    world.check('upkeep', open >= config.minSize, 'the pool', 'stays below minSize');
  }
}

function auditProcess(world: World) {
  const keepsAlive = world.clock.timers.some((timer) => timer.keepsProcessAlive);
  if (world.waiting.length > 0)
    return void world.check('process', keepsAlive, 'a waiter', 'lets the process exit');
  if (!keepsAlive || hasWork(world) || world.errands.length + world.exclusives.length > 0 || world.shutdown)
    return;
  world.check(
    'process',
    world.queries > 0 || world.blocks.some((block) => block.isWaiting),
    'an idle pool',
    'keeps the process alive',
  );
}

/** All that must hold whenever the world is at rest. */
export function audit(world: World, judgeBurst: () => void) {
  const { server } = world;
  auditHolders(world);
  judgeBurst();
  auditOperations(world);
  const queued = auditWaiters(world);
  auditBlocks(world);
  auditSockets(world);
  auditStat(world, queued);
  auditRescue(world);
  if (!isLending(world)) world.blockedAt = Infinity;
  else world.blockedAt = Math.min(world.blockedAt, world.now);
  auditUpkeep(world);
  auditProcess(world);
  const stray = server.sockets.find((socket) => socket.state === 'abandoned' && socket.hasArrived);
  world.check('closedOnce', !stray, stray, 'arrived after its connect had timed out, and was not closed');
}
