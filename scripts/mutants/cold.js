// The cold stage: mutants are written into the source, and each run of a file of tests is a new process.
import { runWith } from './copy.js';
import { WARM_SHARE } from './warm.js';

/** A run that takes this many times as long as it does with no mutant is taken to hang. */
const PATIENCE = 5;
/** Several times what the slowest file takes. */
const LONGEST_RUN_MS = 160_000;

const TEST_MS = 15_000;

const overlaps = (a, b) => a !== b && a.file === b.file && a.start < b.end && b.start < a.end;
const escaped = (text) => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');

/** The tests of a file that may yet kill a mutant. Only a seeded series has more to give than it gave when warm. */
function testsFor({ id }, file, journal) {
  const tests = [...journal.tests.values()].filter((test) => test.file === file);
  if (journal.loads.get(file)?.has(id)) return tests;
  return tests.filter(({ reach, tried }) => reach.includes(id) && (isSeeded(file) || !tried.has(id)));
}

const isSeeded = (file) => file.startsWith('test/properties');

function stageFor(mutants, file, journal) {
  const tests = [...new Set(mutants.flatMap((mutant) => testsFor(mutant, file, journal)))];
  const testsMs = tests.reduce((sum, { ms }) => sum + ms, 0) / (isSeeded(file) ? WARM_SHARE : 1);
  const pattern = tests.map(({ name }) => escaped(name)).join('|');
  return {
    files: [file],
    pattern,
    testTimeout: isSeeded(file) ? undefined : TEST_MS,
    timeoutMs: 20_000 + Math.min(PATIENCE * testsMs, LONGEST_RUN_MS),
  };
}

/** Since most that get this far survive, they are planted together, and split up on a failure. */
async function sift(mutants, file, journal) {
  if (mutants.length === 0) return;
  if (!mutants.some((a) => mutants.some((b) => overlaps(a, b)))) {
    const stage = stageFor(mutants, file, journal);
    const failure = await runWith(mutants, stage);
    if (!failure) return;
    if (mutants.length === 1) {
      const alone = await runWith([], stage);
      if (alone) return console.error(`This fails with no mutant too, and kills none: ${alone.where}`);
      return void journal.killers.set(mutants[0].id, failure.where);
    }
  }
  const half = Math.ceil(mutants.length / 2);
  await sift(mutants.slice(0, half), file, journal);
  await sift(mutants.slice(half), file, journal);
}

/** Tries what the warm stage could not: code that runs as a module loads, tests that run only once, and whole series. */
export async function coldStage(mutants, files, journal) {
  for (const file of files) {
    const isLeft = (mutant) => !journal.killers.has(mutant.id) && testsFor(mutant, file, journal).length > 0;
    await sift(mutants.filter(isLeft), file, journal);
  }
}
