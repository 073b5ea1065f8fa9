import { existsSync, readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';

const TESTS = path.resolve(import.meta.dirname, '..');

function importsOf(file: string): string[] {
  return [...readFileSync(file, 'utf8').matchAll(/ from '(\.[^']*)\.js'/g)]
    .map(([, name]) => path.resolve(path.dirname(file), `${name}.ts`))
    .filter((each) => each.startsWith(TESTS) && existsSync(each));
}

/** The test files that import a file of `test/`, directly or not. All paths are from `test/`. */
export function testsImporting(module: string): string[] {
  return readdirSync(TESTS, { recursive: true, encoding: 'utf8' }).filter((name) => {
    if (!name.endsWith('.test.ts')) return false;
    const reached = new Set([path.join(TESTS, name)]);
    for (const file of reached) for (const each of importsOf(file)) reached.add(each);
    return reached.has(path.join(TESTS, module));
  });
}
