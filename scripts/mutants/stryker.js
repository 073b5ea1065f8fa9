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

function faultOf({ fileName: file, location, mutatorName, replacement }) {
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
    name,
    file,
    start,
    end,
    replacement: mutatorName === 'LogicalOperator' ? `(${replacement})` : replacement,
  };
}

/** Every mutant that Stryker's default mutators make of these files, shuffled. */
export async function shuffledMutants(names, seed) {
  const files = names.map((name) => ({ name, content: sourceOf(name), mutate: true }));
  const instrumenter = await loadInstrumenter();
  const { mutants } = await instrumenter.instrument(files, {
    plugins: null,
    excludedMutations: [],
    ignorers: [],
  });
  const lotOf = ({ name }) => createHash('sha256').update(`${seed} ${name}`).digest('hex');
  return mutants
    .map(faultOf)
    .map((fault) => ({ ...fault, lot: lotOf(fault) }))
    .sort((a, b) => (a.lot < b.lot ? -1 : 1));
}
