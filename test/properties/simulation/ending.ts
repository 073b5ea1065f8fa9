import { getEventListeners } from 'node:events';
import { isRunning } from './steps/blocks.js';
import { checkout, giveBack } from './steps/leases.js';
import { close, unpin } from './steps/operations.js';
import { endWorker } from './steps/owners.js';
import { chore, configure } from './steps/upkeep.js';
import type { World } from './world.js';

/** Longer than any backoff. */
const RECOVERY_MS = 1001;
const MOST_ROUNDS = 200;

/** Everyone finishes what they are doing. False if nobody had anything to finish. */
function finishRound(world: World): boolean {
  const { unanswered } = world.server;
  const blocks = world.blocks.filter(isRunning);
  const leases = world.held.filter((each) => each.lease);
  const workers = world.workers.filter(
    ({ fate, isBuried }) => fate === 'alive' || (fate === 'dead' && !isBuried),
  );
  const hasForgotten = world.config.reclaimForgotten && leases.some((each) => each.forgottenAt < Infinity);
  if (unanswered.length + blocks.length + leases.length + workers.length === 0 && !world.pin) return false;
  world.steps += 2;
  if (unanswered.length > 0) while (unanswered.length > 0) world.server.answer(unanswered[0], 'ok');
  else if (blocks.length > 0) for (const block of blocks) block.finish!(false);
  else if (world.pin) unpin(world);
  else if (hasForgotten) chore(world, { method: 'reap' });
  else if (leases.length > 0) for (const lease of leases) giveBack(world, lease, 'dispose');
  else for (const worker of workers) endWorker(world, worker);
  return true;
}

async function finishAll(world: World) {
  for (let round = 0; round < MOST_ROUNDS && !world.violation; round++) {
    if (finishRound(world)) await world.rest();
    else if (world.waiting.length + world.errands.length === 0) break;
    else
      await world.advance(
        RECOVERY_MS,
        () => world.held.length > 0 || world.waiting.length + world.errands.length === 0,
      );
  }
  const unsettled = world.waiting[0] ?? world.blocks.find((block) => !block.hasSettled);
  world.check('settles', !unsettled, unsettled, 'never settles');
  world.check('comesBack', world.held.length === 0, world.held[0], 'never comes back');
  world.check(
    'operationsFinish',
    world.exclusives.length + world.errands.length === 0,
    'an operation',
    'never ends',
  );
}

/** No slot has been lost, and no failure is held against the server for good. */
async function fillPool(world: World) {
  world.steps += 2;
  const count = Math.min(world.config.size, 3);
  const callers = Array.from({ length: count }, () => checkout(world, { timeoutMs: 2 * RECOVERY_MS }));
  await world.advance(RECOVERY_MS, () => world.waiting.length === 0);
  for (const caller of callers)
    world.check('recovers', caller.state === 'held', caller, 'is not served by a healthy server');
  await finishAll(world);
}

/** How every schedule ends: the server mends, the borrowers finish, the pool is filled once more, and closed. */
export async function windDown(world: World) {
  if (world.steps > 0) await world.rest();
  world.story?.step('the server mends, and everyone finishes');
  world.server.manners = {};
  world.server.isMended = true;
  world.reactions.length = 0;
  if (!world.config.automaticReconnect) {
    world.steps++;
    configure(world, { automaticReconnect: true });
    await world.rest();
  }
  await finishAll(world);
  if (!world.shutdown && !world.violation) await fillPool(world);
  world.steps++;
  close(world, {});
  await world.rest();

  const { events, server } = world;
  world.check('operationsFinish', world.shutdown!.hasSettled, 'close()', 'never resolves');
  world.check('nothingLeft', server.live.length === 0, server.live[0], 'is left after close()');
  const signals = [...world.controllers, ...world.workers.map((worker) => worker.controller!)];
  const isHeard = signals.some(({ signal }) => getEventListeners(signal, 'abort').length > 0);
  world.check('nothingLeft', !isHeard, 'a listener', 'is left on a signal');
  world.check(
    'leaseEnds',
    events.checkout === events.checkin,
    'checkout events',
    'and checkin events differ in number',
  );
  world.check(
    'closedOnce',
    events.close === world.closes,
    'close events',
    'and closed connections differ in number',
  );
}
