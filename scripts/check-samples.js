// Type-checks each ts block of the README, the docs and the TSDoc, as a user's module against the built package.
import { readdirSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import ts from 'typescript';
import { PAGES_RUN_IN } from './manual/pages.js';

const filesIn = (folder, extension) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(extension) && !name.startsWith('api'))
    .map((name) => join(folder, name));

// These need other people's libraries, and check-libraries.js compiles and runs them.
const isRun = (page) =>
  Object.values(PAGES_RUN_IN)
    .flat()
    .some((each) => join(each) === page);
const pages = ['README.md', 'CONTRIBUTING.md', ...filesIn('docs', '.md').filter((page) => !isRun(page))];

const samples = new Map();
for (const file of [...pages, ...filesIn('src', '.ts')]) {
  const text = readFileSync(file, 'utf8');
  const prose = file.endsWith('.ts') ? text.replace(/^ *\* ?/gm, '') : text;
  for (const { 1: code, index } of prose.matchAll(/^ *```(?:ts|typescript|js)\n([^]*?)^ *```/gm)) {
    const line = prose.slice(0, index).split('\n').length;
    samples.set(resolve(`sample-${samples.size}.ts`), { file, line, code: `${code}\nexport {};` });
  }
}

const options = {
  strict: true,
  noEmit: true,
  skipLibCheck: true,
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.NodeNext,
  lib: ['lib.es2023.d.ts', 'lib.esnext.disposable.d.ts'],
  types: ['node'],
};
const host = ts.createCompilerHost(options);
const { readFile } = host;
host.readFile = (name) => samples.get(resolve(name))?.code ?? readFile(name);

const problems = ts.getPreEmitDiagnostics(ts.createProgram([...samples.keys()], options, host));
for (const { file, start, messageText } of problems) {
  const sample = file && samples.get(resolve(file.fileName));
  const place = sample
    ? `${sample.file}:${sample.line + 1 + file.getLineAndCharacterOfPosition(start).line}`
    : file?.fileName;
  console.error(`${place}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`);
}
console.log(`${samples.size} samples checked, ${problems.length} problems.`);
process.exitCode = problems.length > 0 || samples.size === 0 ? 1 : 0;
