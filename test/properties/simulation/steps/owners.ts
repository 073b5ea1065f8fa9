import type { Tenancy, Worker } from '../borrowers.js';
import type { World } from '../world.js';
import { pick } from './places.js';

/** A share of a pin that has no fence gives the oracle no sign of having been stolen. */
export const isBlindUnderPin = (world: World) => !world.setup.fenced;

function expectLeakReports(world: World, worker: Worker) {
  const isLeak = (each: Tenancy) => each.worker === worker && each.lease && each.forgottenAt === Infinity;
  const due = world.events.leak + world.held.filter((each) => isLeak(each) && !each.isOwnerInDoubt).length;
  if (due === world.events.leak) return;
  world.expect(() =>
    world.check('leaks', world.events.leak >= due, worker, 'left a lease that was not reported'),
  );
}

export function endWorker(world: World, worker: Worker) {
  world.story?.step(`${worker} ends`);
  expectLeakReports(world, worker);
  if (worker.fate === 'dead') worker.isBuried = true;
  if (worker.fate === 'alive') {
    worker.fate = 'ended';
    if (worker.sticky) worker.sticky.isSticky = false;
    worker.sticky = undefined;
  }
  worker.owner.end();
}

export function endOwner(world: World, step: { which?: number; how?: 'aborts' | 'dies' }) {
  const worker = pick(world.workers.slice(-4), step.which);
  if (!worker) return;
  if (!step.how) return endWorker(world, worker);
  if (worker.fate !== 'alive') return;
  const isPinning = world.pin || [...world.held, ...world.waiting].some((each) => each.kind === 'pin');
  if (step.how === 'dies' && worker.isPolled && !(isPinning && isBlindUnderPin(world))) {
    world.story?.step(`${worker} dies silently`);
    worker.fate = 'dead';
    worker.diedAt = world.now;
    return;
  }
  world.story?.step(`${worker} is aborted`);
  expectLeakReports(world, worker);
  worker.fate = 'aborted';
  worker.controller!.abort(new Error(`${worker} was aborted`));
}
