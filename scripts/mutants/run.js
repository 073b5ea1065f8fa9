// Plants one fault at a time in a copy of the source, and fails unless the random schedules or programs catch each.
// Words after the command choose the faults whose description has one of them.
import { fail, runWith, sourceOf } from './copy.js';
import { machineFaults } from './machine-faults.js';
import { runtimeFaults } from './runtime-faults.js';

const files = ['promises', 'transactions'].map((name) => `test/properties/${name}.test.ts`);
/** Most faults show in the first few of each seeded series. */
const SHARES = [0.05, 1];

/** Reads every patch before any is tried, so that a stale one is reported at once. */
function readFaults() {
  const faults = [machineFaults, runtimeFaults].flatMap(Object.entries).flatMap(([file, patches]) =>
    patches.map(([name, text, replacement]) => {
      const start = sourceOf(file).indexOf(text);
      return { name, file, text, start, end: start + text.length, replacement };
    }),
  );
  const lines = faults
    .filter(({ file, text }) => sourceOf(file).split(text).length !== 2)
    .map(({ name, file, text }) => `  ${name}: ${file} must have ${JSON.stringify(text)} once`);
  if (lines.length > 0)
    fail(`These faults no longer apply. Update them in scripts/mutants.\n${lines.join('\n')}`);
  return faults;
}

async function firstFailure(faults) {
  for (const share of SHARES) {
    const failure = await runWith(faults, { files, share });
    if (failure) return failure;
  }
}

const words = process.argv.slice(2);
const faults = readFaults().filter(
  ({ name }) => words.length === 0 || words.some((word) => name.includes(word)),
);
if (faults.length === 0) fail(`No fault's description has ${words.join(' or ')}.`);

const baseline = await firstFailure([]);
if (baseline) fail(`The suite fails with no fault planted, in ${baseline.where}:\n${baseline.message}`);

let caught = 0;
for (const fault of faults) {
  const { where, message = 'every test passed' } = (await firstFailure([fault])) ?? {};
  // Only an oracle's verdict counts as a catch: not a crash, a timeout, or a file that does not load.
  const isCaught = message.includes('Broken promise');
  if (isCaught) caught++;
  console.log(
    isCaught ? `caught  ${fault.name}\n        by "${where}"` : `MISSED  ${fault.name}\n        ${message}`,
  );
}
console.log(`\n${caught} of ${faults.length} faults were caught, in ${Math.round(process.uptime())} s.`);
process.exit(caught === faults.length ? 0 : 1);
