// Builds the package at its installation. From a Git URL, npm, pnpm and Yarn first install the devDependencies
// that the build needs. Bun does not, so there the build is done in a copy that has them.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';

const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, stdio: 'inherit' });
const build = (folder) => run(folder, process.execPath, 'scripts/build.js');

if (fs.existsSync('node_modules/typescript') || !process.env.npm_config_user_agent?.startsWith('bun/')) {
  build('.');
} else {
  const copy = fs.mkdtempSync(path.join(tmpdir(), 'leasehold-build-'));
  try {
    fs.cpSync('.', copy, { recursive: true });
    run(copy, process.env.npm_execpath, 'install', '--ignore-scripts');
    build(copy);
    fs.cpSync(path.join(copy, 'dist'), 'dist', { recursive: true });
  } finally {
    fs.rmSync(copy, { recursive: true, force: true });
  }
}
