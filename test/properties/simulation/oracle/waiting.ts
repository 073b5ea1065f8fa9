import * as leasehold from '../../../../src/index.js';
import { isExplained } from '../../shared/errors.js';
import { Tenancy, type Wait, type Worker } from '../borrowers.js';
import { ServerError } from '../socket.js';
import type { World } from '../world.js';
import { close, hold, mayBeTaken } from './lending.js';

/** The longest backoff that the contract allows. */
const BACKOFF_MS = 1000;

const isPinning = (each: Tenancy) => each.kind === 'pin';
const isPreparing = ({ claimed }: Tenancy) => claimed?.call?.kind === 'onCheckout';

export const countBorrowed = (world: World) =>
  world.server.count((socket) => socket.holders.length > 0 || socket.call?.kind === 'onCheckout');

export const isLending = (world: World) => world.exclusives.length === 0 && !world.pin;

/** A borrower is about to ask for a connection of its own. */
export function arrive(world: World, kind: Tenancy['kind'], worker: Worker | undefined, wait: Wait): Tenancy {
  const { server, config } = world;
  const isOwned = worker?.fate === 'alive' || (worker?.fate === 'dead' && !worker.isBuried);
  const tenancy = new Tenancy(world.nextId(), kind, isOwned ? worker : undefined, wait);
  tenancy.isOwnerInDoubt = worker?.fate === 'dead';
  tenancy.cameAfterClose = world.shutdown !== undefined;
  tenancy.waitersAhead = world.waiting.length;
  if (world.isCalm && isLending(world) && !world.shutdown && !wait.signal?.aborted && kind !== 'pin') {
    const spare = config.size - server.count((socket) => !socket.isIdle);
    tenancy.hadRoom = spare > world.waiting.length && server.failedAt === undefined;
    expectQueueLimit(world, tenancy);
    expectLastIn(world, tenancy);
  }
  if (!wait.signal?.aborted && !world.shutdown) world.keepsMinSize = world.exclusives.length === 0;
  world.tenancies.push(tenancy);
  world.waiting.push(tenancy);
  return tenancy;
}

function expectQueueLimit(world: World, tenancy: Tenancy) {
  const { size, maxWaiting } = world.config;
  if (maxWaiting === Infinity || world.held.some((each) => mayBeTaken(world, each))) return;
  const queued = world.waiting.filter((each) => !isPreparing(each)).length;
  if (queued - Math.max(0, size - countBorrowed(world)) < maxWaiting) return;
  if (world.server.live.some((socket) => socket.isIdle)) return;
  world.expect(() => world.check('queueLimit', tenancy.state !== 'waiting', tenancy, 'joined a full queue'));
}

function expectLastIn(world: World, tenancy: Tenancy) {
  const idle = world.server.live.filter((socket) => socket.isIdle);
  if (idle.length < 2 || world.waiting.length > 0) return;
  world.expect(() => {
    if (tenancy.state !== 'held' || world.server.pings > 0 || !idle.includes(tenancy.socket!)) return;
    const isLatest = idle.every((each) => !each.isIdle || each.idleSince <= tenancy.socket!.idleSince);
    world.check('lastInFirstOut', isLatest, tenancy, 'did not get the connection that was used last');
  });
}

export function isOwnersRefusal(worker: Worker | undefined, error: unknown) {
  if (worker?.fate === 'aborted') return error === worker.controller!.signal.reason;
  return worker !== undefined && worker.fate !== 'alive' && error instanceof leasehold.OwnerEndedError;
}

export function isTimeUp(world: World, { since, timeoutMs }: Wait) {
  return timeoutMs === 0 || world.now === since + timeoutMs;
}

/** Whether a failure of the server may be passed on to a caller, who would otherwise go on waiting. */
export function isHopeless({ server, config }: World, error: unknown) {
  if (error instanceof ServerError && error.kind === 'onConnect') return true;
  const isPermanent = error instanceof ServerError && error.isPermanent;
  const hasOpen = server.live.some((socket) => socket.wasOpen && socket.state === 'open');
  return (
    (!server.hadSurelyOpened && (server.hasEverRefusedForGood || !config.retryFirstConnect)) ||
    (isPermanent && !hasOpen)
  );
}

/** The lease had ended by the time that its borrower came to use it. */
export function missed(world: World, tenancy: Tenancy) {
  const isExcused = !world.isCalm || world.hasPinned || mayBeTaken(world, tenancy);
  world.check('keepsLease', isExcused, tenancy, 'was over before it began');
  world.hasDoubts = true;
  close(world, tenancy);
}

/** A checkout has been rejected: the contract must give that reason. */
export function refused(world: World, tenancy: Tenancy, error: unknown) {
  const { wait, claimed } = tenancy;
  const { shutdown, config } = world;
  world.story?.tell(`${tenancy} is refused: ${String(error).slice(0, 90)}`);
  tenancy.refusal = error;
  if (error instanceof leasehold.LeaseholdError)
    world.check('checkoutEnds', isExplained(error), tenancy, `was told ${error}`);
  if (error instanceof leasehold.LeaseEndedError) return missed(world, tenancy);
  close(world, tenancy);
  if ((wait.signal?.aborted && error === wait.signal.reason) || isOwnersRefusal(tenancy.worker, error))
    return;
  if (error instanceof leasehold.ConnectionTimeoutError) {
    world.check('checkoutEnds', isTimeUp(world, wait), tenancy, 'timed out at the wrong time');
    if (wait.timeoutMs === 0 && tenancy.hadRoom && tenancy.id > world.idAtRest) {
      world.expect(() =>
        world.check('noNeedlessWait', world.server.hasFailedToOpen, tenancy, 'was refused a free slot'),
      );
    }
  } else if (error instanceof leasehold.QueueFullError && error.message.includes('queueTargetMs')) {
    world.longWaits.shed(tenancy);
  } else if (error instanceof leasehold.QueueFullError) {
    const isFull = tenancy.waitersAhead >= config.maxWaiting && !tenancy.hadRoom;
    world.check('queueLimit', isFull, tenancy, 'was refused though the queue had room');
  } else if (error instanceof leasehold.PoolClosedError) {
    const isLate =
      shutdown && (tenancy.cameAfterClose || world.now >= shutdown.deadline || isPinning(tenancy));
    world.check('closeRefuses', Boolean(isLate), tenancy, 'was refused while it could still be served');
  } else if (error instanceof leasehold.ConnectionNotEstablishedError) {
    world.check(
      'checkoutEnds',
      world.mayRefuseToConnect,
      tenancy,
      'was refused though connecting is allowed',
    );
  } else if (error instanceof ServerError || error instanceof leasehold.OperationTimeoutError) {
    // A failure of its own onCheckout always goes to the caller.
    if (!claimed?.doom) checkConnectError(world, tenancy, error);
  } else {
    const isPinRefused = isPinning(tenancy) && error instanceof leasehold.UsageError;
    world.check(
      'checkoutEnds',
      isPinRefused,
      tenancy,
      `was rejected with ${(error as Error)?.stack ?? error}`,
    );
    world.hasDoubts = true;
  }
}

function checkConnectError(world: World, tenancy: Tenancy, error: unknown) {
  const hasOutlasted = world.longWaits.stillMs(tenancy) >= world.setup.outageLimitMs;
  world.check(
    'connectFailure',
    isHopeless(world, error) || hasOutlasted,
    tenancy,
    'got an error in place of a retry',
  );
  world.atRest(() => {
    const isOldest = !world.waiting.some((each) => each.id < tenancy.id && each.isQueued);
    world.check('connectFailure', isOldest, tenancy, 'got a connect error in place of an older waiter');
  });
}

function auditWaiter(world: World, tenancy: Tenancy) {
  const { wait, worker } = tenancy;
  const isOrphan =
    worker &&
    !tenancy.isOwnerInDoubt &&
    (worker.isBuried || (worker.fate !== 'alive' && worker.fate !== 'dead'));
  const isLate = wait.timeoutMs > 0 && world.now >= wait.since + wait.timeoutMs;
  const isShut = tenancy.cameAfterClose || world.now >= (world.shutdown?.deadline ?? Infinity);
  world.check('settles', !isLate, tenancy, 'is still waiting after its timeout');
  world.check(
    'settles',
    !wait.signal?.aborted && !isOrphan,
    tenancy,
    'is still waiting with nobody to wait for',
  );
  if (world.shutdown) world.check('closeRefuses', !isShut, tenancy, 'is waiting on a closed pool');
  if (tenancy.isQueued)
    world.check('order', tenancy.id > world.latestServed, tenancy, 'was passed by a later one');
  tenancy.isQueued = !isPreparing(tenancy);
  if (wait.timeoutMs === 0 && tenancy.isQueued) {
    const isBehindOthers =
      countBorrowed(world) >= world.config.size ||
      (world.exclusives.length > 0 && !world.shutdown && !tenancy.claimed);
    const hasProspect = world.server.live.some((socket) => socket.call !== undefined);
    world.check('settles', !isBehindOthers && hasProspect, tenancy, 'queues though its timeout is 0');
  }
}

/** At rest. Gives the length of the queue. */
export function auditWaiters(world: World): number {
  const { server, config, pin } = world;
  let queued = 0;
  for (const tenancy of world.waiting.length > 0 ? [...world.waiting] : world.waiting) {
    if (pin?.state === 'held' && !isPreparing(tenancy)) {
      // A block has its share, but shows that only when its turn comes.
      world.check('pin', tenancy.kind === 'block', tenancy, 'is waiting though the pool is pinned');
      tenancy.pin = pin;
      hold(world, tenancy, pin.socket!);
      continue;
    }
    auditWaiter(world, tenancy);
    if (tenancy.isQueued) queued++;
  }
  if (queued === 0 || !isLending(world)) return queued;

  const pinged = server.count((socket) => socket.call?.kind === 'ping');
  const coming = server.count((socket) => socket.isComing);
  const idle = server.live.find((socket) => socket.isIdle);
  if (queued > pinged) world.check('noNeedlessWait', !idle, idle, 'is idle while a caller waits');
  const mayBackOff =
    server.failedAt !== undefined && (coming > 0 || world.now < server.failedAt + BACKOFF_MS);
  if (queued > pinged + coming && !mayBackOff && !server.hasFailedToOpen) {
    world.check(
      'noNeedlessWait',
      server.live.length >= config.size,
      'a slot',
      'is unused while a caller waits',
    );
  }
  return queued;
}
