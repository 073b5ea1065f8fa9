// The warm stage: each file of tests starts its servers once, and mutants are switched on and off as it runs.
import { existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { copy, runVitest } from './copy.js';
import { Journal } from './journal.js';
import { likeliest } from './likely.js';

/** For each round, how many of a mutant's likeliest tests try it, of those that take no longer than this. */
const ROUNDS = [
  { count: 3, mostMs: 1500 },
  { count: 12, mostMs: 1500 },
  { count: Infinity, mostMs: 4000 },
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
    const { key, blamed, isRestart } = read();
    if (!key) return;
    if (isRestart) continue;
    if (!journal.tests.has(key)) journal.write({ key, met: { file, name: key, reach: [], ms: 0 } });
    if (blamed) journal.blame(key, blamed, stage.proofs);
    else journal.write({ key, isDone: true });
  }
}

/** Gives the journal. The copy must have the switches of these mutants. */
export async function warmStage(mutants, { files, workers, isQuick }) {
  const path = join(mkdtempSync(join(copy, 'journal')), 'journal.jsonl');
  const journal = new Journal(path);
  journal.catchUp();
  const ids = 1 + mutants.reduce((most, { id }) => Math.max(most, id), 0);
  const proofs = isQuick ? 1 : 2;
  const runner = './scripts/mutants/runner.js';
  const stage = { runner, journal: path, share: WARM_SHARE, ids, proofs, leastMs: 500 * proofs };
  async function runAll(queue) {
    const work = async () => {
      for (let file; (file = queue.shift());) {
        await runFile(file, journal, stage);
        process.stderr.write(
          `${Math.round(process.uptime())} s: ${journal.killers.size} killed, after ${file}\n`,
        );
      }
    };
    await Promise.all(Array.from({ length: workers }, work));
  }
  // The first run of each test only finds what it reaches.
  await runAll([...files]);
  for (const { count, mostMs } of isQuick ? ROUNDS.slice(0, -1) : ROUNDS) {
    const wanted = likeliest(journal, count, mostMs);
    for (const key of journal.tests.keys()) journal.write({ key, wanted: wanted.get(key) ?? [] });
    await runAll([...new Set([...wanted.keys()].map((key) => journal.tests.get(key).file))]);
  }
  return journal;
}
