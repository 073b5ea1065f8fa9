import { LeaseEndedError, PoolClosedError, UsageError } from '../../../../src/index.js';
import { running, type Tenancy } from '../borrowers.js';
import { exclusiveSettled, hasWork, shutdownSettled, type Exclusive } from '../oracle/operations.js';
import { arrive, refused } from '../oracle/waiting.js';
import { twiceCheckoutTimeout } from '../setup.js';
import { ServerError } from '../socket.js';
import type { World } from '../world.js';
import { unstick } from './blocks.js';
import { isBlindUnderPin } from './owners.js';
import { placeOf, waitOf, type Where } from './places.js';
import { errand, expectReaped } from './upkeep.js';

/** Records that the pin, if there is one, is about to be released. */
function losePin(world: World) {
  if (world.pin) world.pin.isGivenUp = true;
  world.pin = undefined;
}

export function exclusive(world: World, step: Where & { reloadable?: boolean; force?: boolean }) {
  const place = placeOf(world, step);
  const method = step.reloadable ? 'clearReloadableConnections' : 'disconnect';
  const force = step.force === true;
  const call = () => world.pool[method]({ force });
  world.story?.step(`${place} calls ${method}({ force: ${force} })`);
  if (place.block && !place.block.hasReturned) {
    const judge = (result: unknown) =>
      world.check('exclusive', result instanceof UsageError, method, 'ran in a block');
    return void place.run(call).then(judge, judge);
  }
  const isFirst = world.exclusives.every((each) => each.hasSettled);
  const exclusive: Exclusive = {
    method,
    force,
    caller: place.worker,
    targets: world.server.live.filter((socket) => !step.reloadable || socket.needsReloading),
    id: world.nextId(),
    deadline: isFirst ? world.now + twiceCheckoutTimeout(world.config) : Infinity,
    hasSettled: false,
    isOld: false,
  };
  world.exclusives.push(exclusive);
  world.keepsMinSize &&= step.reloadable === true;
  if (force) losePin(world);
  expectReaped(world);
  place.run(call).then(
    () => exclusiveSettled(world, exclusive, undefined),
    (error) => exclusiveSettled(world, exclusive, error),
  );
}

export function close(world: World, step: Where & { timeoutMs?: number }) {
  const place = placeOf(world, step);
  const { timeoutMs } = step;
  world.story?.step(`${place} calls close({ timeoutMs: ${timeoutMs} })`);
  world.shutdown ??= {
    deadline: world.now + (timeoutMs ?? twiceCheckoutTimeout(world.config)),
    hasSettled: false,
  };
  world.shutdown.deadline = Math.min(world.shutdown.deadline, world.now + (timeoutMs ?? Infinity));
  losePin(world);
  unstick(place.worker);
  place
    .run(() =>
      timeoutMs === undefined ? world.pool[Symbol.asyncDispose]() : world.pool.close({ timeoutMs }),
    )
    .then(
      () => shutdownSettled(world),
      (error) => world.check('operationsFinish', false, 'close()', `was rejected with ${error}`),
    );
}

function pinRejected(world: World, tenancy: Tenancy, error: unknown) {
  if (tenancy.state === 'waiting') return refused(world, tenancy, error);
  const isKnown = [ServerError, UsageError, PoolClosedError, LeaseEndedError].some(
    (Kind) => error instanceof Kind,
  );
  world.check('pin', isKnown, tenancy, `was rejected with ${error}`);
}

export function pin(world: World, step: Where) {
  const place = placeOf(world, step);
  const call = () => world.pool.pin();
  if (isBlindUnderPin(world) && world.workers.some((worker) => worker.fate === 'dead')) return;
  // What a pin within a pin does shows in the rows, and so is for borrowers.test.ts.
  if (world.pin) return;
  // A listener could check out between the two halves of pin(), and the oracle would mistake their order.
  if (world.reactions.length > 0 && place.worker?.sticky) return;
  unstick(place.worker);
  const tenancy = arrive(world, 'pin', undefined, waitOf(world, {}, world.config.checkoutTimeoutMs));
  world.story?.step(`${place} calls pin() for ${tenancy}`);
  place
    .run(() => running.run(tenancy, call))
    .then(
      (handle) => {
        world.story?.tell(`${tenancy} holds the pool`);
        tenancy.handle = handle;
        tenancy.pinnedAtId = world.nextId();
        world.hasPinned = true;
        world.pin = tenancy;
        // A close or a forced operation may have come between the pinning and this news of it.
        if (world.shutdown || world.exclusives.some((each) => each.force && !each.hasSettled)) losePin(world);
      },
      (error) => pinRejected(world, tenancy, error),
    );
}

export function unpin(world: World) {
  const { pin } = world;
  if (!pin) return;
  world.story?.step(`${pin} is released`);
  losePin(world);
  errand(
    world,
    'pin.release()',
    pin.handle!.release(),
    () => hasWork(world) || pin.socket!.queries.length > 0,
  );
}
