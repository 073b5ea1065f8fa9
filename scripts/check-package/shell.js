import { execFile } from 'node:child_process';
import path from 'node:path';
import { promisify } from 'node:util';

export const root = path.resolve(import.meta.dirname, '../..');

/** So that a program that hangs fails its check. */
const LONGEST_RUN_MS = 300_000;

export const tool = (name) => path.join(root, 'node_modules', '.bin', name);

/** Gives what the program printed. If it fails, so does this, with that output as the message. */
export async function runWith(variables, cwd, program, ...args) {
  // `npm run` passes its own folder on, which would make an inner npm work there.
  const env = { ...process.env, npm_config_local_prefix: undefined, NODE_PATH: undefined, ...variables };
  try {
    return (
      await promisify(execFile)(program, args, { cwd, env, maxBuffer: Infinity, timeout: LONGEST_RUN_MS })
    ).stdout;
  } catch (error) {
    error.message += error.stdout ?? '';
    throw error;
  }
}

export const run = (...args) => runWith({}, ...args);

export const install = (folder, ...packages) =>
  run(folder, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...packages);

/** Reports one check, and ends the script if it fails. */
export async function step(claim, check) {
  const began = performance.now();
  try {
    await check();
    console.log(`ok      ${claim} (${((performance.now() - began) / 1000).toFixed(1)} s)`);
  } catch (error) {
    console.error(`FAILED  ${claim}\n\n${error.message}`);
    process.exit(1);
  }
}
