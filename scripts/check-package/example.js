import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import ts from 'typescript';
import { root, runWith } from './shell.js';

/** The README's first TypeScript block that needs nothing but the package, or else that of `createPool`. */
export function firstExample() {
  const read = (file) => fs.readFileSync(path.join(root, file), 'utf8');
  const text = read('README.md') + read('src/pool/create-pool.ts').replace(/^ \* ?/gm, '');
  const blocks = [...text.matchAll(/^```ts\r?\n(.*?)^```/gms)].map(([, code]) => code);
  return blocks.find(
    (code) => /^import /m.test(code) && !/^declare |^import [^;]* from '(?!leasehold)/m.test(code),
  );
}

function compile(example, module) {
  return ts.transpileModule(example, { compilerOptions: { module, target: 'es2022' } }).outputText;
}

export async function checkExampleRuns({ app, url }, example) {
  const programs = {
    'example.mjs': compile(example, 'esnext'),
    // CommonJS has no top-level await.
    'example.cjs': `(async () => {\n${compile(example, 'commonjs')}})();`,
  };
  for (const [file, program] of Object.entries(programs)) {
    fs.writeFileSync(path.join(app, file), program);
    const runOn = (DATABASE_URL) => runWith({ DATABASE_URL }, app, process.execPath, file);
    await runOn(url);
    // An example that never reached the server would pass the line above too.
    await assert.rejects(runOn(`${url}_missing`), /does not exist/);
  }
}
