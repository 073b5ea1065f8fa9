// Finds the tests that run each mutant's code, as no other test can kill it.
import { existsSync, readFileSync, rmSync } from 'node:fs';
import ts from 'typescript';
import { fail, REACHED, runWith, sourceOf } from './copy.js';

/** Insertions that call `reached` just before the code at this place runs. */
function probesFor({ file, start, end }, id) {
  const call = `globalThis.reached?.(${id})`;
  const insert = (at, replacement) => ({ file, start: at, end: at, replacement });
  let probes = [insert(0, `${call};`)];
  const visit = (node) => {
    if (node.getStart() > start || node.end < end) return;
    const { parent } = node;
    if (ts.isBlock(node) && node.getStart() === start && !ts.isConstructorDeclaration(parent))
      probes = [insert(start + 1, `${call};`)];
    else if (ts.isStatement(node) && (ts.isBlock(parent) || ts.isCaseClause(parent)))
      probes = [insert(node.getStart(), `${call};`)];
    else if (ts.isArrowFunction(parent) && parent.body === node && !ts.isBlock(node))
      probes = [insert(node.getStart(), `(${call}, `), insert(node.end, ')')];
    node.forEachChild(visit);
  };
  ts.createSourceFile(file, sourceOf(file), ts.ScriptTarget.Latest, true).forEachChild(visit);
  return probes;
}

/** For each mutant, its tests by file, the quickest file first. A file without `names` reaches it outside any test. */
export async function reachOf(mutants, stage) {
  rmSync(REACHED, { force: true });
  const failure = await runWith(mutants.flatMap(probesFor), { ...stage, notesReach: true });
  if (failure) fail(`The tests fail with no mutant, in ${failure.where}:\n${failure.message}`);
  const notes = (existsSync(REACHED) ? readFileSync(REACHED, 'utf8') : '')
    .split('\n')
    .filter(Boolean)
    .map(JSON.parse);
  const sum = (each) => each.reduce((total, { ms }) => total + ms, 0);
  return mutants.map((_, id) =>
    stage.files
      .map((file) => {
        const all = notes.filter((note) => note.file.endsWith(file));
        const own = all.filter(({ ids }) => ids.includes(id));
        const isWhole = own.some(({ name }) => name === undefined);
        return {
          file,
          names: isWhole ? undefined : own.map(({ name }) => name),
          ms: sum(isWhole ? all : own),
        };
      })
      .filter(({ names }) => names?.length !== 0)
      .sort((a, b) => a.ms - b.ms),
  );
}
