import type { Tenancy } from '../borrowers.js';
import { drop } from '../clock.js';
import { isCutOff, type Driver, type Socket } from '../socket.js';
import type { World } from '../world.js';

/** Whether its borrower can still get at the connection; undefined if it has no way to tell. */
export function reaches(world: World, { lease, view, forgottenAt }: Tenancy): boolean | undefined {
  const hasView = world.setup.fenced && view !== undefined && forgottenAt === Infinity;
  if (!hasView && lease === undefined) return undefined;
  try {
    return !isCutOff(hasView ? view : lease!.connection);
  } catch {
    return false;
  }
}

export const isPinOver = (pin: Tenancy) => pin.state === 'over' || pin.isGivenUp;

/** Whether the contract lets the pool end this lease. */
export function mayBeTaken(world: World, tenancy: Tenancy): boolean {
  const { worker, kind, pin } = tenancy;
  if (tenancy.isGivenUp || tenancy.isFinished || tenancy.isSpoilt || tenancy.socket?.isBroken) return true;
  if (worker && worker.fate !== 'alive' && (worker.fate !== 'ended' || kind === 'lease')) return true;
  if (pin && isPinOver(pin)) return true;
  if (tenancy.forgottenAt < Infinity && world.config.reclaimForgotten) return true;
  if (world.shutdown && world.now >= world.shutdown.deadline) return true;
  return world.exclusives.some(
    ({ force, deadline, caller }) =>
      (force && world.now >= deadline) ||
      (caller && caller === worker && !tenancy.blocks.some((b) => b.isAtWork)),
  );
}

export function close(world: World, tenancy: Tenancy) {
  drop(tenancy.state === 'waiting' ? world.waiting : world.held, tenancy);
  if (tenancy.socket) drop(tenancy.socket.holders, tenancy);
  if (tenancy.worker?.sticky === tenancy) tenancy.worker.sticky = undefined;
  tenancy.state = 'over';
}

/** A lease is seen to be over. */
export function end(world: World, tenancy: Tenancy) {
  const socket = tenancy.socket!;
  world.story?.tell(`${tenancy} is over`);
  if (tenancy.pin) socket.isDoubted = true;
  if (tenancy.isInUse) {
    socket.isStolen = true;
    if (!world.setup.fenced) socket.doom ??= 'was stolen, and has no fence';
  }
  close(world, tenancy);
  world.atRest(() =>
    world.check('keepsLease', mayBeTaken(world, tenancy), tenancy, 'was ended for no reason'),
  );
}

/** Someone else is about to use the connection, so whoever had it must have lost it. */
export function vacate(world: World, socket: Socket) {
  while (socket.holders.length > 0) {
    const holder = socket.holders.at(-1)!;
    world.check(
      'oneHolder',
      reaches(world, holder) !== true,
      holder,
      'can still use a connection given to another',
    );
    end(world, holder);
  }
}

function checkClean(world: World, socket: Socket) {
  world.check('fitToLend', socket.state === 'open', socket, 'was lent though it is not open');
  world.check('fitToLend', !socket.isDirty, socket, 'was lent dirty');
  world.check('fitToLend', !socket.isStolen, socket, 'was stolen, and lent without a reset');
  world.check('fitToLend', !socket.doom, socket, socket.doom ? `was lent though it ${socket.doom}` : '');
}

/** At the moment when the pool picks it for a waiter. */
export function checkFitToLend(world: World, socket: Socket) {
  const { config, setup, now } = world;
  checkClean(world, socket);
  if (setup.onConnect)
    world.check('hooks', socket.isSetUp, socket, 'was lent without what onConnect sets up');
  if (setup.onCheckin) world.check('hooks', !socket.owesCheckinHook, socket, 'was lent before its onCheckin');
  if (setup.ping) {
    const isTrusted =
      now - socket.heardAt < config.verifyAfterMs || (socket.isProven && socket.heardAt === now);
    world.check('verified', isTrusted, socket, 'was lent without a ping after a long silence');
  }
  const isWornOut = socket.uses >= config.maxUses || now - socket.openedAt >= config.maxAgeMs;
  world.check('retired', !isWornOut || setup.irreplaceable, socket, 'was lent past maxUses or maxAgeMs');
}

export function hold(world: World, tenancy: Tenancy, socket: Socket) {
  drop(world.waiting, tenancy);
  world.held.push(tenancy);
  socket.holders.push(tenancy);
  tenancy.state = 'held';
  tenancy.socket = socket;
  tenancy.heldSince = world.now;
}

/** A borrower has been given a connection. `view` is the driver's own object for a call through the proxy. */
export function take(world: World, tenancy: Tenancy, view: Driver) {
  const socket = world.socketOf(view);
  if (view !== socket.driver || !world.setup.fenced) tenancy.view ??= view;
  if (tenancy.state !== 'waiting') {
    const isSame = tenancy.state === 'held' && tenancy.socket === socket;
    return void world.check('sharing', isSame, tenancy, 'was given a second connection');
  }
  world.story?.tell(`${tenancy} gets ${socket}`);
  world.check('closeRefuses', !tenancy.cameAfterClose, tenancy, 'was granted after close()');
  tenancy.pin = socket.holders.find((each) => each.isShared && !each.isGivenUp);
  if (tenancy.pin) return hold(world, tenancy, socket);

  vacate(world, socket);
  world.check('oneHolder', socket.call === undefined, socket, 'was lent while the pool was working on it');
  if (world.setup.onCheckout) {
    checkClean(world, socket);
    world.check('hooks', tenancy.claimed === socket, tenancy, 'was granted without its own onCheckout');
  } else {
    checkFitToLend(world, socket);
    world.latestServed = Math.max(world.latestServed, tenancy.id);
  }
  const { pin } = world;
  if (pin) world.check('pin', tenancy.id < pin.pinnedAtId, tenancy, 'got past the pin');
  socket.uses++;
  socket.isProven = false;
  socket.owesCheckinHook = true;
  hold(world, tenancy, socket);
}

/** At rest: a lease that the contract has ended reaches nothing. */
export function auditHolders(world: World) {
  const { shutdown, now } = world;
  for (let index = 0; index < world.held.length; index++) {
    const tenancy = world.held[index];
    const { worker, pin } = tenancy;
    const fate = tenancy.isOwnerInDoubt ? undefined : worker?.isBuried ? 'aborted' : worker?.fate;
    const isOrphan = fate === 'aborted' || (fate === 'ended' && tenancy.kind === 'lease');
    const isVoid = tenancy.socket!.isBroken || (pin !== undefined && isPinOver(pin));
    const isDue =
      tenancy.isFinished || tenancy.isSpoilt || (shutdown !== undefined && now >= shutdown.deadline);
    // The adapter sees nothing when a share of a pin ends.
    if (reaches(world, tenancy) ?? !(pin && (isOrphan || isVoid || isDue))) {
      world.check('comesBack', !isOrphan, tenancy, 'outlived its owner');
      world.check('endedReachesNothing', !isVoid, tenancy, 'outlived its connection or its pin');
      world.check('leaseEnds', !isDue, tenancy, 'was not taken back when its time was over');
    } else {
      end(world, tenancy);
      index--;
    }
  }
}
