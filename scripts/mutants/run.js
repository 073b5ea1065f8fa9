// Plants one fault at a time in a copy of the source, and fails unless the random schedules catch each.
// Words after the command choose the faults whose description has one of them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { machineFaults } from './machine-faults.js';
import { runtimeFaults } from './runtime-faults.js';

const SUITE = 'test/properties/promises.test.ts';
const TIMEOUT_MS = 900_000;

const root = fileURLToPath(new URL('../..', import.meta.url));
const copy = mkdtempSync(join(tmpdir(), 'leasehold-mutants-'));
let child;
process.on('exit', () => {
  child?.kill();
  rmSync(copy, { recursive: true, force: true, maxRetries: 3 });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

function fail(message) {
  console.error(message);
  process.exit(1);
}

/** Reads every patch before any is tried, so that a stale one is reported at once. */
function readFaults() {
  const faults = Object.entries({ ...machineFaults, ...runtimeFaults }).flatMap(([file, patches]) => {
    const path = join(copy, file);
    const source = existsSync(path) ? readFileSync(path, 'utf8') : '';
    return patches.map(([name, text, replacement]) => ({ name, file, path, source, text, replacement }));
  });
  const stale = faults.filter(({ source, text }) => source.split(text).length !== 2);
  const lines = stale.map(
    ({ name, file, text }) => `  ${name}: ${file} must have ${JSON.stringify(text)} once`,
  );
  if (stale.length > 0)
    fail(`These faults no longer apply. Update them in scripts/mutants.\n${lines.join('\n')}`);
  return faults;
}

/** Only the oracle's verdict counts as a catch: not a crash, a timeout, or a file that does not load. */
async function runSuite() {
  const output = join(copy, 'result.json');
  rmSync(output, { force: true });
  const vitest = join(root, 'node_modules/vitest/vitest.mjs');
  child = spawn(process.execPath, [vitest, 'run', SUITE, '--reporter=json', `--outputFile=${output}`], {
    cwd: copy,
    env: { ...process.env, LEASEHOLD_SHRINK: 'false' },
    stdio: 'ignore',
    timeout: TIMEOUT_MS,
  });
  const [code] = await once(child, 'exit');
  if (!existsSync(output)) return { passed: false, trouble: 'the suite did not finish' };
  const { testResults } = JSON.parse(readFileSync(output, 'utf8'));
  const failed = testResults
    .flatMap((file) => file.assertionResults)
    .filter((test) => test.status === 'failed');
  const broken = failed.find((test) => test.failureMessages[0].includes('Broken promise'));
  const trouble = failed[0]?.failureMessages[0] ?? (testResults[0]?.message || 'the suite crashed');
  return { passed: code === 0, promise: broken?.title, trouble: code === 0 ? 'every test passed' : trouble };
}

for (const path of ['src', 'test/properties', 'package.json', 'tsconfig.json', 'vitest.config.ts']) {
  cpSync(join(root, path), join(copy, path), { recursive: true });
}
symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'), 'junction');

const words = process.argv.slice(2);
const faults = readFaults().filter(
  ({ name }) => words.length === 0 || words.some((word) => name.includes(word)),
);
if (faults.length === 0) fail(`No fault's description has ${words.join(' or ')}.`);

const baseline = await runSuite();
if (!baseline.passed) fail(`The suite fails with no fault planted:\n${baseline.trouble}`);

let caught = 0;
for (const { name, path, source, text, replacement } of faults) {
  writeFileSync(path, source.split(text).join(replacement));
  const { promise, trouble } = await runSuite();
  writeFileSync(path, source);
  if (promise) caught++;
  console.log(promise ? `caught  ${name}\n        by "${promise}"` : `MISSED  ${name}\n        ${trouble}`);
}
console.log(`\n${caught} of ${faults.length} faults were caught, in ${Math.round(process.uptime())} s.`);
process.exit(caught === faults.length ? 0 : 1);
