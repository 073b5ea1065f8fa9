import type { Occasion, World } from '../world.js';
import { block, connection, finish, releaseConnection } from './blocks.js';
import { abortSignal, checkout, forget, release, remove, use } from './leases.js';
import { close, exclusive, pin, unpin } from './operations.js';
import { endOwner } from './owners.js';
import type { Where } from './places.js';
import { answer, behave, breakConnection, freeze, outdate } from './server.js';
import { chore, configure, look, ready, resize } from './upkeep.js';

/** Has the next listener for an event throw, reject, or take a step from inside the pool's call. */
function listen(world: World, { on, then }: { on: Occasion; then: 'throw' | 'reject' | object }) {
  // The driver may report a break at any time, but an adapter has no business calling the pool.
  const reaction = on === 'isDirty' ? { do: 'breakConnection' } : then;
  const run = () => {
    world.story?.step(`inside ${on === 'isDirty' ? on : `a listener for "${on}"`}:`);
    if (reaction === 'throw') throw new Error('a listener failed');
    if (reaction === 'reject') return Promise.reject(new Error('a listener failed'));
    perform(world, reaction as Step);
  };
  world.reactions.push({ on, run });
}

const STEPS = {
  ...{ checkout, release, use, forget, remove, abortSignal },
  ...{ block, twinBlocks, finish, connection, releaseConnection, endOwner },
  ...{ exclusive, close, pin, unpin, chore, resize, ready, configure, look, listen },
  ...{ answer, behave, breakConnection, freeze, outdate },
};

type Fields<Name extends keyof typeof STEPS> =
  Parameters<(typeof STEPS)[Name]> extends [World, infer F] ? F : object;
type Action = { [Name in keyof typeof STEPS]: { do: Name } & Fields<Name> }[keyof typeof STEPS];

/** One line of a schedule. With `ticks`, it comes that many promise ticks after the last, and not at rest. */
export type Step = (Action | { do: 'wait' | 'linger'; ms: number } | { do: 'catchUp' }) & { ticks?: number };

/** Starts the same block twice in one tick, as `Promise.all` would. */
function twinBlocks(world: World, step: Parameters<typeof block>[1]) {
  block(world, step);
  world.steps++;
  block(world, step);
}

export function perform(world: World, step: Step) {
  (STEPS[step.do as keyof typeof STEPS] as (world: World, step: Step) => void)(world, step);
}

const AT_REST = new Set([
  'remove',
  'forget',
  'configure',
  'look',
  'freeze',
  'pin',
  'releaseConnection',
  'connection',
]);
const BY_PLACE = new Set(['block', 'twinBlocks', 'exclusive', 'close']);

/** Whether the oracle could not say what the step must do, if it came in the middle of a burst. */
export function needsRest(step: Step): boolean {
  const { owner, inside } = step as Where;
  return AT_REST.has(step.do) || (BY_PLACE.has(step.do) && (owner !== undefined || inside !== undefined));
}
