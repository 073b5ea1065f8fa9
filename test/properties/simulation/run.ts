import type { Scheduler } from 'fast-check';
import { scriptCollector } from './collector.js';
import { windDown } from './ending.js';
import type { Options, Setup } from './setup.js';
import { needsRest, perform, type Step } from './steps/index.js';
import { Story } from './story.js';
import { World } from './world.js';

/** All that there is to one run. */
export interface Schedule {
  readonly setup?: Partial<Setup>;
  readonly options?: Partial<Options>;
  readonly steps: readonly Step[];
}

/** Answers every call that is waiting, in the order that fast-check's scheduler chooses, or else oldest first. */
async function catchUp(world: World, scheduler: Scheduler | undefined) {
  const { server } = world;
  const calls = [...server.unanswered];
  let order = calls;
  if (scheduler && calls.length > 1) {
    order = [];
    for (const call of calls) void scheduler.schedule(Promise.resolve()).then(() => order.push(call));
    await scheduler.waitIdle();
  }
  if (calls.length > 0) world.story?.step('the server catches up');
  for (const call of order) {
    world.steps++;
    if (server.unanswered.includes(call)) server.answer(call, 'ok');
  }
}

export async function takeStep(world: World, step: Step, scheduler?: Scheduler) {
  const { ticks } = step;
  const waitsForRest = ticks === undefined || step.do === 'catchUp' || needsRest(step);
  if (waitsForRest && world.steps > 0) await world.rest();
  else if (ticks && world.steps > 0) for (let tick = 0; tick < ticks; tick++) await undefined;
  if (world.violation) return;
  if (step.do === 'catchUp') return catchUp(world, scheduler);
  if (step.do === 'wait' || step.do === 'linger') return world.advance(step.ms);
  if (world.steps++ > 0) world.story?.step(`${ticks} ticks later:`);
  perform(world, step);
}

/** Runs `play` and the ending, and holds whatever escapes to the process against the pool. */
export async function simulate(world: World, play: () => Promise<void>) {
  const { emitWarning } = process;
  const escaped = (error: unknown) =>
    world.check('process', false, 'an error', `escaped: ${(error as Error)?.stack ?? error}`);
  process.on('unhandledRejection', escaped);
  // A listener for "error" that fails is reported as a warning.
  process.emitWarning = () => {};
  try {
    await play();
    if (!world.violation) await windDown(world);
  } catch (error) {
    escaped(error);
  }
  await new Promise(setImmediate);
  process.emitWarning = emitWarning;
  process.off('unhandledRejection', escaped);
}

export async function withScriptedCollector<T>(work: () => Promise<T>): Promise<T> {
  scriptCollector(true);
  try {
    return await work();
  } finally {
    scriptCollector(false);
  }
}

/** Runs one schedule that was written down, and throws its story if a promise is broken. */
export function replay({ setup = {}, options = {}, steps }: Schedule): Promise<World> {
  return withScriptedCollector(async () => {
    const world = new World(setup, options, new Story());
    await simulate(world, async () => {
      await undefined;
      for (const step of steps) await takeStep(world, step);
    });
    if (world.violation)
      throw new Error(`Broken promise: ${world.violation.promise}\n${world.story!.lines.join('\n')}`);
    return world;
  });
}
