// The warm stage: each file of tests starts its servers once, and mutants are switched on and off as it runs.
import { existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { copy, runVitest } from './copy.js';
import { Journal } from './journal.js';

/** The quick tests go first, so that few mutants are left for the slow ones, and for those that mutants spoil. */
const ROUNDS = [
  { mostMs: 300, mostDeaths: 2 },
  { mostMs: 4000, mostDeaths: 6 },
];
/** Of each seeded series. */
export const WARM_SHARE = 0.05;
const START_MS = 120_000;

/** Runs a file until it gets through, and notes each time what it died of. */
async function runFile(file, journal, stage) {
  for (;;) {
    const pulse = join(mkdtempSync(join(copy, 'pulse')), 'pulse.json');
    const startDeadline = Date.now() + START_MS;
    const read = () =>
      existsSync(pulse) ? JSON.parse(readFileSync(pulse, 'utf8')) : { deadline: startDeadline };
    await runVitest({ ...stage, files: [file], pulse }, () => Date.now() > read().deadline);
    journal.catchUp();
    const { key, blamed } = read();
    if (!key) return;
    if (!journal.tests.has(key)) journal.write({ key, met: { file, name: key, reach: [], ms: 0 } });
    if (!blamed) journal.write({ key, isDone: true });
    else if (blamed.length > 1) journal.write({ key, died: true, suspects: blamed });
    // With more proofs to give, it is left to the cold stage.
    else
      journal.write({
        key,
        died: true,
        ...(stage.proofs > 1 ? { survived: blamed } : { killed: blamed[0] }),
      });
  }
}

/** Gives the journal. The copy must have the switches of these mutants. */
export async function warmStage(mutants, { files, workers, proofs }) {
  const path = join(mkdtempSync(join(copy, 'journal')), 'journal.jsonl');
  const journal = new Journal(path);
  journal.catchUp();
  const ids = 1 + mutants.reduce((most, { id }) => Math.max(most, id), 0);
  const stage = { runner: './scripts/mutants/runner.js', journal: path, share: WARM_SHARE, ids, proofs };
  for (const round of ROUNDS) {
    const isDue = (test) => test.ms <= round.mostMs && journal.leftFor(test).length > 0;
    const hasWork = (file) =>
      round === ROUNDS[0] || [...journal.tests.values()].some((test) => test.file === file && isDue(test));
    const queue = [...files];
    const work = async () => {
      for (let file; (file = queue.shift());) {
        if (hasWork(file)) await runFile(file, journal, { ...stage, ...round, leastMs: 500 * proofs });
        process.stderr.write(
          `${Math.round(process.uptime())} s: ${journal.killers.size} killed, after ${file}\n`,
        );
      }
    };
    await Promise.all(Array.from({ length: workers }, work));
  }
  return journal;
}
