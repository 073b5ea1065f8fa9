// Runs the installed package under the tools that applications load it with.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { promisify } from 'node:util';
import { install, run, runWith, tool } from './shell.js';

/** Kept out of package.json, since an install from a Git URL fetches every devDependency. */
const TOOLS = ['jest@30.5.2', 'webpack@5.114.1'];

export async function installTools(folder) {
  fs.mkdirSync(folder);
  fs.writeFileSync(path.join(folder, 'package.json'), '{ "private": true }');
  await install(folder, '--ignore-scripts', ...TOOLS);
}

function copyProgram(name, app, as = name) {
  fs.cpSync(path.join(import.meta.dirname, 'programs', name), path.join(app, as));
  return path.join(app, as);
}

async function assertServes(DATABASE_URL, program, file) {
  assert.equal(await runWith({ DATABASE_URL }, path.dirname(file), program, file), 'served\n');
}

export async function checkJest({ app, tools, url, entries }) {
  copyProgram('jest.cjs', app, 'app.test.js');
  const jest = path.join(tools, 'node_modules/jest/bin/jest.js');
  const variables = { DATABASE_URL: url, ENTRIES: entries.join(' ') };
  const flags = ['--detectOpenHandles', '--json', '--cacheDirectory', path.join(tools, 'cache')];
  const { numPassedTests, openHandles } = JSON.parse(
    await runWith(variables, app, process.execPath, jest, ...flags),
  );
  assert.ok(numPassedTests > 0);
  // node-redis leaves one of its own as it loads.
  const handles = openHandles.map(({ stack }) => stack).filter((stack) => !stack.includes('@redis'));
  assert.deepEqual(handles, []);
}

/** The bundle runs in a folder with no node_modules, so it must hold all that it needs. */
export async function checkWebpack({ app, tools, url }) {
  const webpack = createRequire(`${tools}/`)('webpack');
  const output = { path: path.join(app, '../webpack'), filename: 'service.cjs' };
  const entry = copyProgram('service.mjs', app, 'for-webpack.mjs');
  const config = {
    mode: 'production',
    target: 'node20',
    context: app,
    entry,
    output,
    externals: 'pg-native',
  };
  const stats = await promisify(webpack)(config);
  assert.ok(!stats.hasErrors() && !stats.hasWarnings(), stats.toString('errors-warnings'));
  await assertServes(url, process.execPath, path.join(output.path, output.filename));
}

/** Such a bundle has no `require`, so it fails if the bundler was given CommonJS. */
export async function checkEsmBundle({ app }) {
  const file = path.join(app, '../esbuild/main.mjs');
  const flags = ['--bundle', '--minify', '--platform=node', '--format=esm', `--outfile=${file}`];
  await run(app, tool('esbuild'), copyProgram('without-driver.mjs', app), ...flags);
  await assertServes(undefined, process.execPath, file);
}

/** As Next.js does it: one copy in a bundle, and one that is loaded from node_modules. */
export async function checkTwoCopies({ app }) {
  const flags = ['--bundle', '--minify', '--platform=node', '--outfile=dist/bundled.cjs'];
  fs.writeFileSync(
    path.join(app, 'to-bundle.mjs'),
    "export * from 'leasehold'; export const forget = (pool) => pool.checkout();",
  );
  await run(app, tool('esbuild'), 'to-bundle.mjs', ...flags);
  await assertServes(undefined, process.execPath, copyProgram('copies.mjs', app));
}

export const hasBun = () => spawnSync('bun', ['--version']).status === 0;

export const checkBun = ({ app, url }) => assertServes(url, 'bun', copyProgram('service.mjs', app));
