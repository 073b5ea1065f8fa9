// Draws mutants at random, runs test/properties on them, and lists those that survive.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { fail, root, runWith } from './copy.js';
import { shuffledMutants } from './stryker.js';

const USAGE = 'Usage: npm run test:stryker -- --seed <text> [--count 150] [--only <text>] [--quick]';
const FOLDER = 'test/properties';
/** A stage that takes this many times as long as it does with no mutant is taken to hang. */
const PATIENCE = 5;

const named = (...names) => names.map((name) => `${FOLDER}/${name}.test.ts`);
const tests = readdirSync(join(root, FOLDER), { recursive: true })
  .filter((name) => name.endsWith('.test.ts'))
  .map((name) => `${FOLDER}/${name}`);
const seeded = named('transactions', 'promises');
const slow = tests.filter((file) => /interleavings|tla|real|borrowers|shrinking/.test(file));
const quick = tests.filter((file) => !slow.includes(file) && !seeded.includes(file));
const [models, examples] = [true, false].map((is) =>
  quick.filter((file) => file.includes('/models/') === is),
);

/** Most mutants die in the first stage. Its schedules are the first of those that the last ones run. */
const STAGES = [
  {
    files: [...named('regressions'), ...seeded, ...examples.filter((file) => !file.includes('regressions'))],
    share: 0.02,
  },
  { files: models },
  { files: seeded, share: 0.15 },
  ...[...seeded, ...named('races'), ...slow].map((file) => ({ files: [file] })),
];

const overlaps = (a, b) => a !== b && a.file === b.file && a.start < b.end && b.start < a.end;

/**
 * Gives the survivors. Since most that get this far survive, they are planted together, and split up on a failure.
 * One mutant may hide another, which lowers the score, but none counts as killed unless it fails alone.
 */
async function sift(mutants, stage) {
  if (mutants.length === 0) return [];
  if (!mutants.some((a) => mutants.some((b) => overlaps(a, b)))) {
    const failure = await runWith(mutants, stage);
    if (!failure) return mutants;
    if (mutants.length === 1) {
      console.log(`killed    ${mutants[0].name}\n          by ${failure.how}: ${failure.where}`);
      return [];
    }
  }
  const half = Math.ceil(mutants.length / 2);
  return [...(await sift(mutants.slice(0, half), stage)), ...(await sift(mutants.slice(half), stage))];
}

function readOptions() {
  const text = { type: 'string' };
  const options = {
    seed: text,
    count: { ...text, default: '150' },
    only: { ...text, multiple: true },
    quick: { type: 'boolean' },
  };
  try {
    const { values } = parseArgs({ options });
    if (!values.seed || !/^[1-9]\d*$/.test(values.count)) throw new Error('Give a seed, and a count from 1.');
    return values;
  } catch (error) {
    return fail(`${error.message}\n${USAGE}`);
  }
}

const { seed, count, only, quick: isQuick } = readOptions();
const all = await shuffledMutants(seed);
const drawn = all
  .slice(0, Number(count))
  .filter(({ name }) => only?.some((text) => name.includes(text)) ?? true);
console.log(`Drew ${drawn.length} of ${all.length} mutants with the seed ${seed}.`);

let alive = drawn;
for (const [index, { files, share }] of STAGES.slice(0, isQuick ? 3 : undefined).entries()) {
  const startedAt = performance.now();
  const failure = await runWith([], { files, share });
  if (failure) fail(`The tests fail with no mutant, in ${failure.where}:\n${failure.message}`);
  const stage = { files, share, timeoutMs: 10_000 + PATIENCE * (performance.now() - startedAt) };
  const groups = index === 0 ? alive.map((mutant) => [mutant]) : [alive];
  alive = [];
  for (const group of groups) alive.push(...(await sift(group, stage)));
  console.log(`After stage ${index + 1} of ${STAGES.length}, ${alive.length} are alive.`);
}
for (const { name } of alive.toSorted((a, b) => a.name.localeCompare(b.name)))
  console.log(`SURVIVED  ${name}`);
console.log(
  `\n${drawn.length - alive.length} of ${drawn.length} were killed, in ${Math.round(process.uptime())} s.`,
);
