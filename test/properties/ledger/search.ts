import { inspect } from 'node:util';
import fc from 'fast-check';
import { Programs } from './generate.js';
import type { Program } from './program.js';
import type { Check, Record } from './record.js';

export interface Search {
  readonly seed: number;
  readonly runs: number;
  readonly mostSteps: number;
  readonly shrink?: boolean;
  /** Counts how often each check was made. */
  readonly tally?: Map<Check, number>;
  run(program: Program): Promise<Record>;
}

export interface Failure {
  readonly check: Check;
  /** How many programs passed before it. */
  readonly run: number;
  readonly program: Program;
  readonly report: string;
}

export function reportOf(program: Program, { violation, story }: Record) {
  return [
    `Broken promise: ${violation!.check}: ${violation!.detail}`,
    story.map((line) => `  ${line}`).join('\n'),
    `To keep it, in ledger/once-broken.ts: ${inspect(program, { depth: null, breakLength: 110, compact: 9 })}`,
  ].join('\n\n');
}

/** Runs random programs until one breaks a promise, and shrinks it for as long as it breaks the same one. */
export async function search({
  seed,
  runs,
  mostSteps,
  shrink = true,
  tally,
  run,
}: Search): Promise<Failure | undefined> {
  let smallest: Omit<Failure, 'run'> | undefined;
  const property = fc.asyncProperty(new Programs(mostSteps), async (program) => {
    const record = await run(program);
    for (const each of record.checked) tally?.set(each, (tally.get(each) ?? 0) + 1);
    const check = record.violation?.check;
    if (!check || (smallest && check !== smallest.check)) return true;
    smallest = { check, program, report: reportOf(program, record) };
    return false;
  });
  const result = await fc.check(property, { seed, numRuns: runs, endOnFailure: !shrink });
  if (result.failed && !smallest) throw result.errorInstance;
  return smallest && { ...smallest, run: result.numRuns - 1 };
}
