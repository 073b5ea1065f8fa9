// Stryker makes the mutants. It is large, and only this command needs it, so it is installed on first use.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { root, sourceOf } from './copy.js';

const INSTRUMENTER = '@stryker-mutator/instrumenter';

async function loadInstrumenter() {
  const prefix = join(root, 'node_modules/.cache/stryker');
  const entry = join(prefix, 'node_modules', INSTRUMENTER, 'dist/src/index.js');
  if (!existsSync(entry)) {
    const flags = ['--prefix', prefix, '--no-save', '--no-audit', '--no-fund'];
    execFileSync('npm', ['install', ...flags, `${INSTRUMENTER}@9.6`], { stdio: 'inherit' });
  }
  const { Instrumenter } = await import(pathToFileURL(entry));
  return new Instrumenter({ info() {}, debug() {}, isDebugEnabled: () => false });
}

function faultOf({ id, fileName: file, location, mutatorName, replacement }) {
  const source = sourceOf(file);
  const lines = source.split('\n');
  const [start, end] = [location.start, location.end].map(
    ({ line, column }) => lines.slice(0, line).reduce((sum, text) => sum + text.length + 1, 0) + column,
  );
  const brief = (text) => text.replace(/\s+/g, ' ').slice(0, 90);
  const place = `${file}:${location.start.line + 1}:${location.start.column + 1}`;
  const name = `${place}  ${brief(source.slice(start, end))}  ->  ${brief(replacement)}`;
  // `||` in place of `&&` binds less tightly.
  return {
    id: Number(id),
    name,
    file,
    start,
    end,
    replacement: mutatorName === 'LogicalOperator' ? `(${replacement})` : replacement,
  };
}

/** Another process, such as one that a test starts, has no switches. */
const SWITCHES = 'const mutants_ = globalThis.mutants ?? { on: [], seen: [] };\n';

/** Stryker's code has one mutant on at a time, and counts each step. This has any number on, and is quicker. */
function withSwitches({ name, content }, ids) {
  const isOn = (id) => (ids.has(Number(id)) ? `(mutants_.on[${id}] && mutants_.hit())` : 'false');
  const see = (list) => JSON.parse(`[${list}]`).filter((id) => ids.has(Number(id)));
  const code = content
    .replace(/stryMutAct_\w+\("(\d+)"\)/g, (_, id) => isOn(id))
    .replace(
      /stryCov_\w+\(("[\d", ]+)\)/g,
      (_, list) =>
        `(${see(list)
          .map((id) => `mutants_.seen[${id}] = `)
          .join('')}1)`,
    );
  return { name, content: SWITCHES + code };
}

/** Every mutant that Stryker's default mutators make of these files, shuffled, and the files with switches for some. */
export async function mutantsOf(names, seed) {
  const instrumenter = await loadInstrumenter();
  const { mutants, files } = await instrumenter.instrument(
    names.map((name) => ({ name, content: sourceOf(name), mutate: true })),
    { plugins: null, excludedMutations: [], ignorers: [] },
  );
  const lotOf = ({ name }) => createHash('sha256').update(`${seed} ${name}`).digest('hex');
  return {
    all: mutants
      .map(faultOf)
      .map((fault) => ({ ...fault, lot: lotOf(fault) }))
      .sort((a, b) => (a.lot < b.lot ? -1 : 1)),
    switched(drawn) {
      const ids = new Set(drawn.map(({ id }) => id));
      const touched = new Set(drawn.map(({ file }) => file));
      return files.filter(({ name }) => touched.has(name)).map((file) => withSwitches(file, ids));
    },
  };
}
