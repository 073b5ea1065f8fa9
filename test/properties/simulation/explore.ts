import { inspect } from 'node:util';
import fc from 'fast-check';
import { OPTIONS, recordOf, SETUPS, stepsOf } from './arbitraries.js';
import type { Coverage } from '../shared/coverage.js';
import { simulate, takeStep, withScriptedCollector } from './run.js';
import { DEFAULT_OPTIONS, DEFAULT_SETUP } from './setup.js';
import type { Step } from './steps/index.js';
import { Story } from './story.js';
import { THEMES } from './themes.js';
import type { PromiseName, Tally, Violation } from './verdict.js';
import { World } from './world.js';

interface Stage {
  readonly world: World;
  readonly scheduler: fc.Scheduler;
  readonly taken: Step[];
}

class Command implements fc.AsyncCommand<World, Stage> {
  readonly #step: Step;

  constructor(step: Step) {
    this.#step = step;
  }

  check(world: World) {
    return world.violation === undefined;
  }

  run(world: World, { scheduler, taken }: Stage) {
    taken.push(this.#step);
    return takeStep(world, this.#step, scheduler);
  }
}

export interface Search {
  readonly theme: string;
  readonly seed: number;
  readonly runs: number;
  readonly mostSteps: number;
  /** Starts at this run, as a failure's report gives it. */
  readonly from?: number;
  readonly shrink?: boolean;
  readonly tally?: Tally;
  readonly coverage?: Coverage;
}

export interface Failure extends Violation {
  /** How many schedules passed before it. */
  readonly run: number;
  readonly report: string;
}

function propertyOf(
  { theme, mostSteps, tally, coverage }: Search,
  judge: (stage: Stage) => boolean,
  isTold: boolean,
) {
  const { weights, setup, options, opening = [] } = THEMES[theme];
  const commands = fc.commands([stepsOf(weights).map((step) => new Command(step))], {
    maxCommands: mostSteps,
    size: 'max',
  });
  return fc.asyncProperty(
    commands,
    recordOf({ ...SETUPS, ...setup }),
    recordOf({ ...OPTIONS, ...options }),
    fc.scheduler(),
    async (steps, setup, options, scheduler) => {
      const world = isTold
        ? new World(setup, options, new Story())
        : new World(setup, options, undefined, tally);
      const stage = { world, scheduler, taken: [] };
      const all = [...opening.map((step) => new Command(step)), ...steps];
      coverage?.watch(world.pool);
      await simulate(world, () => fc.asyncModelRun(() => ({ model: world, real: stage }), all));
      return judge(stage);
    },
  );
}

function unusual(given: object, usual: Record<string, unknown>) {
  return Object.fromEntries(
    Object.entries(given).filter(([key, value]) => String(value) !== String(usual[key])),
  );
}

function reportOf({ world, taken }: Stage, ticket: string): string {
  const schedule = {
    setup: unusual(world.setup, DEFAULT_SETUP),
    options: unusual(world.config, DEFAULT_OPTIONS),
    steps: taken,
  };
  return [
    `Broken promise: ${world.violation!.promise}: ${world.violation!.detail}`,
    world.story!.lines.join('\n'),
    `To see it again: npm run test:deep -- --replay ${ticket}`,
    `To keep it, in regressions.test.ts: replay(${inspect(schedule, { depth: 4, breakLength: 110 })})`,
  ].join('\n\n');
}

/** Runs the failing schedule again, with its story, and shrinks it for as long as it breaks the same promise. */
async function explain(search: Search, run: number, promise: PromiseName): Promise<Failure> {
  const { theme, mostSteps, seed, shrink = true } = search;
  const ticket = `${theme}:${mostSteps}:${seed}:${run}`;
  let smallest: Stage | undefined;
  const judge = (stage: Stage) => stage.world.violation?.promise !== promise || !(smallest = stage);
  await fc.check(propertyOf(search, judge, true), {
    seed,
    path: String(run),
    numRuns: 1,
    unbiased: true,
    endOnFailure: !shrink,
  });
  if (!smallest) throw new Error(`Schedule ${ticket} broke "${promise}" once, and not when replayed.`);
  return { ...smallest.world.violation!, run, report: reportOf(smallest, ticket) };
}

/** Runs random schedules until one breaks a promise. */
export function explore(search: Search): Promise<Failure | undefined> {
  return withScriptedCollector(async () => {
    const { seed, runs, from } = search;
    let violation: Violation | undefined;
    const property = propertyOf(search, ({ world }) => !(violation = world.violation), false);
    // Stack traces would take a third of the time. The second run of a failure has them.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    const result = await fc
      .check(property, { seed, numRuns: runs, path: from?.toString(), unbiased: true, endOnFailure: true })
      .finally(() => (Error.stackTraceLimit = stackTraceLimit));
    if (!result.failed) return undefined;
    if (!violation) throw result.errorInstance;
    return explain(search, Number(result.counterexamplePath), violation.promise);
  });
}
