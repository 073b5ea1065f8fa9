import { LeaseEndedError, UsageError, type Lease } from '../../../../src/index.js';
import { running, type Tenancy } from '../borrowers.js';
import { collect } from '../collector.js';
import { end, reaches, take } from '../oracle/lending.js';
import { hasWork } from '../oracle/operations.js';
import { arrive, missed, refused } from '../oracle/waiting.js';
import type { Driver } from '../socket.js';
import type { World } from '../world.js';
import { errand } from './upkeep.js';
import { pick, placeOf, thrownBy, waitOf, type Bounds, type Where } from './places.js';

interface Which {
  which?: number;
  /** Chooses among the leases that are over. */
  late?: boolean;
}

const isRemembered = (tenancy: Tenancy) => tenancy.forgottenAt === Infinity;

function granted(world: World, tenancy: Tenancy, lease: Lease<Driver>) {
  tenancy.lease = lease;
  if (reaches(world, tenancy)) take(world, tenancy, lease.connection);
  else missed(world, tenancy);
}

/** `as` says how the owner is given: by running as it, by naming it, or by `owner: null`. */
export function checkout(world: World, step: Where & Bounds & { as?: 'named' | 'detached' }) {
  const place = placeOf(world, step);
  const wait = waitOf(world, step, world.config.checkoutTimeoutMs);
  const named = step.as === 'named' && place.worker?.fate === 'alive' ? place.worker.owner : undefined;
  const owner = step.as === 'detached' ? null : named;
  const tenancy = arrive(world, 'lease', owner === null ? undefined : place.worker, wait);
  const isPlain = step.timeoutMs === undefined && !wait.signal && owner === undefined;
  const options = isPlain ? undefined : { timeoutMs: step.timeoutMs, signal: wait.signal, owner };
  const call = () => running.run(tenancy, () => world.pool.checkout(options));
  world.story?.step(`${place} calls checkout() for ${tenancy}, with a timeout of ${wait.timeoutMs}`);
  (named ? call() : place.run(call)).then(
    (lease) => granted(world, tenancy, lease),
    (error) => refused(world, tenancy, error),
  );
  return tenancy;
}

export function giveBack(world: World, tenancy: Tenancy, how = 'release') {
  const lease = tenancy.lease!;
  const { socket, isReleased } = tenancy;
  world.story?.step(`${tenancy} is given back by ${how}`);
  if (tenancy.state === 'held' && reaches(world, tenancy)) {
    tenancy.isGivenUp = tenancy.isReleased = true;
    if (how === 'discard' && !tenancy.pin && !world.setup.irreplaceable) socket!.doom ??= 'was discarded';
    if (how === 'discard' && (tenancy.pin || world.setup.irreplaceable)) socket!.isStolen = true;
    end(world, tenancy);
  }
  const error = thrownBy(() => {
    if (how === 'release') lease.release();
    else if (how === 'checkin') world.pool.checkin(lease);
    else if (how === 'dispose') void lease[Symbol.asyncDispose]();
    else errand(world, 'discard()', lease.discard(), () => hasWork(world));
  });
  const isRight = isReleased && how !== 'dispose' ? error instanceof LeaseEndedError : error === undefined;
  world.check('leaseEnds', isRight, tenancy, isRight ? '' : `answered ${how} with ${error}`);
  const isCutOff = !reaches(world, tenancy) && thrownBy(() => lease.connection) instanceof LeaseEndedError;
  world.check('endedReachesNothing', isCutOff, tenancy, 'still has its connection');
}

export function release(world: World, step: Which & { how?: 'checkin' | 'dispose' | 'discard' }) {
  const leases = (step.late ? world.tenancies : world.held).filter(
    (each) => each.lease && isRemembered(each),
  );
  const tenancy = pick(leases, step.which);
  if (tenancy) giveBack(world, tenancy, step.how);
}

/** Leaves something on the connection, or starts a query. A borrower whose lease is over tries all the same. */
export function use(world: World, step: Which & { query?: boolean }) {
  const users = (step.late ? world.tenancies : world.held).filter((each) => each.view && isRemembered(each));
  const tenancy = pick(users, step.which);
  // With no fence, the contract asks that nobody use a connection after its checkin.
  if (!tenancy || (!world.setup.fenced && (tenancy.state !== 'held' || !tenancy.isInUse))) return;
  world.story?.step(`${tenancy} ${step.query ? 'starts a query' : 'leaves its connection dirty'}`);
  const view = tenancy.view!;
  const before = world.server.calls;
  const settled = () => world.queries--;
  if (step.query) world.queries++;
  const error = thrownBy(() => (step.query ? view.query().then(settled, settled) : view.soil()));
  if (step.query && error) settled();
  if (tenancy.state !== 'over') return;
  const isStopped = step.query ? world.server.calls === before : error instanceof LeaseEndedError;
  world.check('endedReachesNothing', isStopped, tenancy, 'is over, and reached the driver');
}

/** The borrower drops its lease and its view, and the garbage collector takes them. */
export function forget(world: World, step: Which) {
  const isCollectable = (each: Tenancy) => each.lease && !each.pin && each.socket!.queries.length === 0;
  const tenancy = world.setup.fenced ? pick(world.held.filter(isCollectable), step.which) : undefined;
  if (!tenancy || !isRemembered(tenancy)) return;
  world.story?.step(`${tenancy} is forgotten, and garbage-collected`);
  tenancy.forgottenAt = world.now;
  collect(tenancy.lease!);
}

/** Removes a connection by its lease or view, or else by the driver's own object, whatever it is doing. */
export function remove(world: World, step: Which & { byDriver?: boolean }) {
  const { server } = world;
  const users = (step.late ? world.tenancies : world.held).filter((each) => each.view && isRemembered(each));
  const user = step.byDriver ? undefined : pick(users, step.which);
  const socket = step.byDriver ? pick(server.live, step.which) : user?.socket;
  const isStale = user?.state === 'over';
  if (!socket || (isStale && !user.lease && !world.setup.fenced)) return;
  const [holder] = socket.holders;
  if (holder && (!isRemembered(holder) || (holder.kind === 'pin' && holder !== world.pin))) return;
  world.story?.step(`${socket} is removed, by ${user ?? "the driver's object"}`);
  const isRemovable = !isStale && (socket.isIdle || (holder !== undefined && holder !== world.pin));
  if (isRemovable) server.leave(socket, 'removed');
  if (isRemovable && holder) {
    holder.isGivenUp = true;
    end(world, holder);
  }
  let result: unknown;
  const error = thrownBy(() => (result = world.pool.remove(user?.lease ?? user?.view ?? socket.driver)));
  const isRight = isRemovable
    ? result === socket.driver
    : error instanceof (isStale ? LeaseEndedError : UsageError);
  world.check('leaseEnds', isRight, socket, isRight ? '' : `answered remove() with ${error}`);
  if (isRemovable && holder)
    world.check('endedReachesNothing', !reaches(world, holder), holder, 'outlived remove()');
}

export function abortSignal(world: World, step: Which) {
  const controller = pick(world.controllers, step.which);
  if (!controller || controller.signal.aborted) return;
  const isBound = (each: { wait: { signal?: AbortSignal } }) => each.wait.signal === controller.signal;
  world.story?.step(`a signal aborts (${[...world.waiting, ...world.blocks].filter(isBound).join(', ')})`);
  controller.abort(new Error('aborted'));
}
