// Draws mutants at random from each floor, runs that floor's tests on them, and lists those that survive.
import { existsSync, readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { coldStage } from './cold.js';
import { fail, filesUnder, withFiles } from './copy.js';
import { FLOORS } from './floors.js';
import { mutantsOf } from './stryker.js';
import { warmStage } from './warm.js';

const USAGE = `Usage: npm run test:stryker -- --seed <text> [--count 150] [--floor <name>] [--quick] [--workers 3]
  [--only <text>] [--again <an earlier output>] [--tests <the beginning of a path>]
The floors are ${Object.keys(FLOORS).join(', ')}.`;

function readOptions() {
  const text = { type: 'string' };
  const options = {
    seed: text,
    count: { ...text, default: '150' },
    workers: { ...text, default: '3' },
    only: { ...text, multiple: true },
    again: text,
    tests: { ...text, multiple: true },
    floor: { ...text, multiple: true, default: Object.keys(FLOORS) },
    quick: { type: 'boolean' },
  };
  try {
    const { values } = parseArgs({ options });
    if (!values.seed || ![values.count, values.workers].every((each) => /^[1-9]\d*$/.test(each)))
      throw new Error('Give a seed, and a count and workers from 1.');
    const unknown = values.floor.find((name) => !Object.hasOwn(FLOORS, name));
    if (unknown) throw new Error(`There is no floor "${unknown}".`);
    if (values.again && !existsSync(values.again)) throw new Error(`There is no file "${values.again}".`);
    return values;
  } catch (error) {
    return fail(`${error.message}\n${USAGE}`);
  }
}

function verdictOf({ id }, journal) {
  const isLoaded = [...journal.loads.values()].some((ids) => ids.has(id));
  if (isLoaded && isQuick) return 'UNTRIED  ';
  return isLoaded || [...journal.tests.values()].some(({ reach }) => reach.includes(id))
    ? 'SURVIVED '
    : 'UNREACHED';
}

const { seed, count, workers, only, again, tests, floor: names, quick: isQuick } = readOptions();
const earlier = again && readFileSync(again, 'utf8');
const scores = [];
for (const name of names) {
  const { all, switched } = await mutantsOf(filesUnder(FLOORS[name].sources, '.ts'), seed);
  const drawn = all
    .slice(0, Number(count))
    .filter((each) => only?.some((text) => each.name.includes(text)) ?? true)
    .filter((each) => earlier?.includes(`${each.name}\n`) ?? true);
  console.log(`\n${name}: drew ${drawn.length} of ${all.length} mutants with the seed ${seed}.`);
  if (drawn.length === 0) continue;
  const files = filesUnder(tests ?? FLOORS[name].tests, '.test.ts');
  const options = { files, workers: Number(workers), isQuick };
  const journal = await withFiles(switched(drawn), () => warmStage(drawn, options));
  if (!isQuick) await coldStage(drawn, files, journal);
  for (const { id, name } of drawn.filter(({ id }) => journal.killers.has(id)))
    console.error(`killed    ${name}\n          by ${journal.killers.get(id)}`);
  const alive = drawn.filter(({ id }) => !journal.killers.has(id));
  for (const each of alive.toSorted((a, b) => a.file.localeCompare(b.file) || a.start - b.start))
    console.log(`${verdictOf(each, journal)} ${each.name}`);
  scores.push(`${name}: ${drawn.length - alive.length} of ${drawn.length} were killed.`);
}
console.log(`\n${scores.join('\n')}\nThat took ${Math.round(process.uptime())} s.`);
