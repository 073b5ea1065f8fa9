// A copy of the project in which faults are planted, and the tests that are run on it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
const COPIED = ['src', 'models', 'test', 'bench', 'docs', 'scripts', 'package.json', 'tsconfig.json'];

/** The files run in the order given, until a test fails. */
const CONFIG = `
import { readFileSync } from 'node:fs';
import { BaseSequencer } from 'vitest/node';
const stage = JSON.parse(readFileSync(process.env.LEASEHOLD_STAGE, 'utf8'));
const include = stage.files;
const placeOf = ({ moduleId }) => include.findIndex((file) => moduleId.endsWith(file));
class InOrder extends BaseSequencer {
  sort = async (files) => files.toSorted((a, b) => placeOf(a) - placeOf(b));
}
export default {
  oxc: { target: 'es2022' },
  cacheDir: 'cache',
  test: {
    include,
    bail: stage.runner ? 0 : 1,
    runner: stage.runner,
    disableConsoleIntercept: true,
    testNamePattern: stage.pattern,
    maxWorkers: 1,
    sequence: { sequencer: InOrder },
    experimental: { fsModuleCache: true, fsModuleCachePath: 'cache/modules' },
    execArgv: ['--expose-gc', '--max-old-space-size=1024'],
    testTimeout: stage.testTimeout ?? (stage.share < 1 ? 15_000 : 60_000),
    hookTimeout: 60_000,
  },
};`;

export const copy = mkdtempSync(join(tmpdir(), 'leasehold-mutants-'));
const children = new Set();

/** Its worker may be in an endless loop, so the whole group of processes has to go. */
function stop(child) {
  try {
    if (children.delete(child)) process.kill(-child.pid, 'SIGKILL');
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
}

process.on('exit', () => {
  children.forEach(stop);
  rmSync(copy, { recursive: true, force: true, maxRetries: 3 });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
for (const path of COPIED) cpSync(join(root, path), join(copy, path), { recursive: true });
symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'), 'junction');
writeFileSync(join(copy, 'vitest.config.js'), CONFIG);
// Servers may run as another user.
chmodSync(copy, 0o755);
const templates = mkdtempSync(join(copy, 'templates'));

export function fail(message) {
  console.error(message);
  process.exit(1);
}

export function sourceOf(file) {
  return existsSync(join(copy, file)) ? readFileSync(join(copy, file), 'utf8') : '';
}

/** Those whose paths begin with one of `beginnings`, in that order. */
export function filesUnder(beginnings, ending) {
  const all = ['src', 'test'].flatMap((top) =>
    readdirSync(join(copy, top), { recursive: true }).map((name) => `${top}/${name}`),
  );
  return beginnings.flatMap((start) => all.filter((file) => file.startsWith(start) && file.endsWith(ending)));
}

/** Runs vitest on a stage until it exits or `isOverdue`. Gives its exit code, null if it was stopped, and its report. */
export async function runVitest({ share = 1, ...stage }, isOverdue) {
  // The folders of servers that are killed go with it.
  const scratch = mkdtempSync(join(copy, 't'));
  chmodSync(scratch, 0o755);
  const [input, output] = [join(scratch, 'stage.json'), join(scratch, 'result.json')];
  writeFileSync(input, JSON.stringify({ ...stage, share }));
  const variables = { LEASEHOLD_STAGE: input, LEASEHOLD_SHARE: share, LEASEHOLD_TEMPLATES: templates };
  const env = { ...process.env, ...variables, TMPDIR: scratch };
  const vitest = join(root, 'node_modules/vitest/vitest.mjs');
  const args = [vitest, 'run', '--configLoader=native', '--reporter=json', `--outputFile=${output}`];
  const child = spawn(process.execPath, args, { cwd: copy, env, stdio: 'ignore', detached: true });
  children.add(child);
  const timer = setInterval(() => isOverdue() && stop(child), 250);
  const [code] = await once(child, 'exit');
  clearInterval(timer);
  stop(child);
  const { testResults = [] } = code && existsSync(output) ? JSON.parse(readFileSync(output, 'utf8')) : {};
  await rm(scratch, { recursive: true, force: true, maxRetries: 10 });
  return { code, testResults };
}

async function runTests({ timeoutMs = 900_000, ...stage }) {
  const deadline = Date.now() + timeoutMs;
  const { code, testResults } = await runVitest(stage, () => Date.now() > deadline);
  if (code === 0) return undefined;
  if (code === null) return { how: 'timeout', where: 'a test', message: 'The tests did not finish.' };
  const test = testResults.flatMap((file) => file.assertionResults).find(({ status }) => status === 'failed');
  if (test) return { how: 'test', where: test.title, message: test.failureMessages[0] };
  const file = testResults.find(({ status }) => status === 'failed');
  return { how: 'crash', where: file?.name.slice(copy.length + 1) ?? 'the run', message: file?.message };
}

/** Does `work` while these files, `{ name, content }`, stand in for those of the copy. */
export async function withFiles(files, work) {
  const write = ({ name, content }) => writeFileSync(join(copy, name), content);
  const originals = files.map(({ name }) => ({ name, content: sourceOf(name) }));
  files.forEach(write);
  return work().finally(() => originals.forEach(write));
}

/** Runs a stage of tests with these faults, `{ file, start, end, replacement }`. Gives the first failure, if any. */
export function runWith(faults, stage) {
  const plant = (source, { start, end, replacement }) =>
    source.slice(0, start) + replacement + source.slice(end);
  const lastFirst = faults.toSorted((a, b) => b.start - a.start);
  const files = [...new Set(faults.map(({ file }) => file))].map((name) => ({
    name,
    content: lastFirst.filter(({ file }) => file === name).reduce(plant, sourceOf(name)),
  }));
  return withFiles(files, () => runTests(stage));
}
