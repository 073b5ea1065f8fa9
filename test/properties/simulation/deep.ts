import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { explore } from './explore.js';
import { THEMES } from './themes.js';

const BATCH = 2000;
/** By batch. Most faults take few steps, and short schedules are cheap. */
const MOST_STEPS = [16, 16, 24, 16, 16, 24, 70];
const USAGE = 'Usage: npm run test:deep -- [--runs <count>] [--replay <ticket>]';

async function replay(ticket: string): Promise<number> {
  const [, theme, mostSteps, seed, run] = /^(\w+):(\d+):(\d+):(\d+)$/.exec(ticket) ?? [];
  if (!Object.hasOwn(THEMES, theme)) throw new Error('--replay takes what a failure prints after that word.');
  const failure = await explore({
    theme,
    mostSteps: Number(mostSteps),
    seed: Number(seed),
    from: Number(run),
    runs: 1,
  });
  console.log(failure?.report ?? 'That schedule keeps every promise.');
  return failure ? 1 : 0;
}

/** Goes on after a failure, so that one run finds every fault that it can. */
async function search(total: number): Promise<number> {
  if (!Number.isInteger(total) || total < 1) throw new Error('--runs takes a whole number from 1.');
  const themes = Object.keys(THEMES);
  let failures = 0;
  for (let batch = 0, done = 0; done < total; batch++) {
    const runs = Math.min(BATCH, total - done);
    const mostSteps = MOST_STEPS[batch % MOST_STEPS.length];
    const failure = await explore({
      theme: themes[batch % themes.length],
      mostSteps,
      seed: randomInt(2 ** 31),
      runs,
    });
    done += failure ? failure.run + 1 : runs;
    if (failure) console.log(`\n${failure.report}\n`);
    if (failure) failures++;
    if (batch % 25 === 24 || done === total) {
      console.log(`${done} schedules in ${Math.round(process.uptime())} s; ${failures} broke a promise`);
    }
  }
  return failures;
}

try {
  const { values } = parseArgs({ options: { runs: { type: 'string' }, replay: { type: 'string' } } });
  const failures = await (values.replay === undefined
    ? search(Number(values.runs ?? 1_000_000))
    : replay(values.replay));
  process.exitCode = failures === 0 ? 0 : 1;
} catch (error) {
  console.error(`${(error as Error).message}\n${USAGE}`);
  process.exitCode = 2;
}
