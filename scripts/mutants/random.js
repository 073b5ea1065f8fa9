// Draws mutants at random from each floor, runs that floor's tests on them, and lists those that survive.
import { parseArgs } from 'node:util';
import { fail, filesUnder, runWith } from './copy.js';
import { FLOORS } from './floors.js';
import { reachOf } from './reach.js';
import { shuffledMutants } from './stryker.js';

const USAGE = `Usage: npm run test:stryker -- --seed <text> [--count 150] [--only <text>] [--quick] [--floor <name>]
The floors are ${Object.keys(FLOORS).join(', ')}.`;
/** A run that takes this many times as long as it does with no mutant is taken to hang. */
const PATIENCE = 5;
/** Several times what the slowest file takes. */
const LONGEST_RUN_MS = 160_000;
/** Of each seeded series, in the first stage. Most mutants die there. */
const FIRST_SHARE = 0.05;
/** That stage stops at the file after which the tests would have taken this long. */
const FIRST_STAGE_MS = 4000;

const overlaps = (a, b) => a !== b && a.file === b.file && a.start < b.end && b.start < a.end;
const escaped = (text) => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');

/** Runs the tests that reach any of these mutants. A stage takes those of one `file`, or the quickest up to `mostMs`. */
function runFor(mutants, { share, file, mostMs = Infinity }) {
  let ms = 0;
  const reach = mutants
    .flatMap((mutant) => mutant.reach)
    .filter((each) => each.file === (file ?? each.file))
    .filter((each) => ms <= mostMs && (ms += each.ms + 2000));
  if (reach.length === 0) return undefined;
  const isWhole = reach.some(({ names }) => names === undefined);
  const pattern = isWhole ? '' : [...new Set(reach.flatMap(({ names }) => names))].map(escaped).join('|');
  const files = [...new Set(reach.map(({ file }) => file))];
  const testsMs = Math.max(...reach.map((each) => each.ms)) * files.length * (share / FIRST_SHARE);
  const timeoutMs = 20_000 + Math.min(PATIENCE * testsMs, LONGEST_RUN_MS);
  return runWith(mutants, { files, pattern, share, timeoutMs });
}

/**
 * Gives the survivors. Since most that get this far survive, they are planted together, and split up on a failure.
 * One mutant may hide another, which lowers the score, but none counts as killed unless it fails alone.
 */
async function sift(mutants, stage) {
  if (mutants.length === 0) return [];
  if (!mutants.some((a) => mutants.some((b) => overlaps(a, b)))) {
    const failure = await runFor(mutants, stage);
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
    floor: { ...text, multiple: true, default: Object.keys(FLOORS) },
    quick: { type: 'boolean' },
  };
  try {
    const { values } = parseArgs({ options });
    if (!values.seed || !/^[1-9]\d*$/.test(values.count)) throw new Error('Give a seed, and a count from 1.');
    const unknown = values.floor.find((name) => !Object.hasOwn(FLOORS, name));
    if (unknown) throw new Error(`There is no floor "${unknown}".`);
    return values;
  } catch (error) {
    return fail(`${error.message}\n${USAGE}`);
  }
}

const { seed, count, only, floor: names, quick: isQuick } = readOptions();
const scores = [];
for (const name of names) {
  const { sources, tests } = FLOORS[name];
  const all = await shuffledMutants(filesUnder(sources, '.ts'), seed);
  const drawn = all
    .slice(0, Number(count))
    .filter((each) => only?.some((text) => each.name.includes(text)) ?? true);
  console.log(`\n${name}: drew ${drawn.length} of ${all.length} mutants with the seed ${seed}.`);
  if (drawn.length === 0) continue;
  const files = filesUnder(tests, '.test.ts');
  const reach = await reachOf(drawn, { files, share: FIRST_SHARE });
  drawn.forEach((mutant, index) => (mutant.reach = reach[index]));
  let alive = [];
  for (const mutant of drawn)
    alive.push(...(await sift([mutant], { share: FIRST_SHARE, mostMs: FIRST_STAGE_MS })));
  for (const file of isQuick ? [] : files) {
    const reaching = alive.filter((mutant) => mutant.reach.some((each) => each.file === file));
    const left = await sift(reaching, { share: 1, file });
    alive = alive.filter((mutant) => !reaching.includes(mutant) || left.includes(mutant));
  }
  for (const each of alive.toSorted((a, b) => a.name.localeCompare(b.name)))
    console.log(`SURVIVED  ${each.name}`);
  scores.push(`${name}: ${drawn.length - alive.length} of ${drawn.length} were killed.`);
}
console.log(`\n${scores.join('\n')}\nThat took ${Math.round(process.uptime())} s.`);
