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
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
const COPIED = ['src', 'models', 'test', 'bench', 'docs', 'package.json', 'tsconfig.json'];

/** The files run in the order given, until a test fails. */
const CONFIG = `
import { BaseSequencer } from 'vitest/node';
import stage from './stage.json';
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
    bail: 1,
    testNamePattern: stage.pattern,
    setupFiles: stage.notesReach ? ['note-reach.js'] : [],
    maxWorkers: 1,
    sequence: { sequencer: InOrder },
    experimental: { fsModuleCache: true, fsModuleCachePath: 'cache/modules' },
    execArgv: ['--expose-gc', '--max-old-space-size=1024'],
    testTimeout: stage.share < 1 ? 15_000 : 60_000,
    hookTimeout: 60_000,
  },
};`;

/** Writes down which probes each test has reached. */
const NOTE_REACH = `
import { appendFileSync } from 'node:fs';
import { afterAll, beforeEach, expect } from 'vitest';
const [now, path] = [performance.now.bind(performance), new URL('reached.jsonl', import.meta.url)];
let [ids, since] = [new Set(), now()];
globalThis.reached = (id) => ids.add(id);
function note(name) {
  const file = expect.getState().testPath;
  appendFileSync(path, JSON.stringify({ file, name, ids: [...ids], ms: now() - since }) + '\\n');
  [ids, since] = [new Set(), now()];
}
beforeEach(({ task, onTestFinished }) => (note(), onTestFinished(() => note(task.name))));
afterAll(() => note());`;

const copy = mkdtempSync(join(tmpdir(), 'leasehold-mutants-'));
export const REACHED = join(copy, 'reached.jsonl');
let child;

/** Its worker may be in an endless loop, so the whole group of processes has to go. */
function stop() {
  try {
    if (child) process.kill(-child.pid, 'SIGKILL');
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
  child = undefined;
}

process.on('exit', () => {
  stop();
  rmSync(copy, { recursive: true, force: true, maxRetries: 3 });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
for (const path of COPIED) cpSync(join(root, path), join(copy, path), { recursive: true });
symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'), 'junction');
writeFileSync(join(copy, 'vitest.config.js'), CONFIG);
writeFileSync(join(copy, 'note-reach.js'), NOTE_REACH);
// The folders of servers that are killed go with the copy. The servers may run as another user.
const scratch = mkdtempSync(join(copy, 't'));
for (const folder of [copy, scratch]) chmodSync(folder, 0o755);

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

async function runTests({ share = 1, timeoutMs = 900_000, ...stage }) {
  writeFileSync(join(copy, 'stage.json'), JSON.stringify({ ...stage, share }));
  const output = join(copy, 'result.json');
  rmSync(output, { force: true });
  const vitest = join(root, 'node_modules/vitest/vitest.mjs');
  const env = { ...process.env, LEASEHOLD_SHARE: share, LEASEHOLD_TEMPLATES: scratch, TMPDIR: scratch };
  const options = { cwd: copy, env, stdio: 'ignore', detached: true };
  child = spawn(process.execPath, [vitest, 'run', '--reporter=json', `--outputFile=${output}`], options);
  const timer = setTimeout(stop, timeoutMs);
  const [code] = await once(child, 'exit');
  clearTimeout(timer);
  stop();
  if (code === 0) return undefined;
  if (code === null) return { how: 'timeout', where: 'a test', message: 'The tests did not finish.' };
  const { testResults = [] } = existsSync(output) ? JSON.parse(readFileSync(output, 'utf8')) : {};
  const test = testResults.flatMap((file) => file.assertionResults).find(({ status }) => status === 'failed');
  if (test) return { how: 'test', where: test.title, message: test.failureMessages[0] };
  const file = testResults.find(({ status }) => status === 'failed');
  return { how: 'crash', where: file?.name.slice(copy.length + 1) ?? 'the run', message: file?.message };
}

/** Runs a stage of tests with these faults, `{ file, start, end, replacement }`. Gives the first failure, if any. */
export async function runWith(faults, stage) {
  const originals = new Map(faults.map(({ file }) => [file, sourceOf(file)]));
  for (const { file, start, end, replacement } of faults.toSorted((a, b) => b.start - a.start)) {
    const source = sourceOf(file);
    writeFileSync(join(copy, file), source.slice(0, start) + replacement + source.slice(end));
  }
  const failure = await runTests(stage);
  for (const [file, source] of originals) writeFileSync(join(copy, file), source);
  return failure;
}
