// Runs other people's libraries on the packed drop-in. They are too many to be devDependencies, which an install
// from a Git URL fetches, so they go into a folder of their own.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { tsImport } from 'tsx/esm/api';
import { install, root, run, runWith, step } from './check-package/shell.js';

const app = fs.mkdtempSync(path.join(tmpdir(), 'leasehold-libraries-'));
process.on('exit', () => fs.rmSync(app, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
fs.cpSync(path.join(root, 'test/pg-pool/libraries'), app, { recursive: true });
const filesEndingIn = (ending) => fs.readdirSync(app).filter((name) => name.endsWith(ending));

await Promise.all([
  step('the libraries install', () => install(app, '--ignore-scripts')),
  step('it builds and packs', () => run(root, 'npm', 'pack', '--pack-destination', app)),
]);
await step('it installs beside them', () => install(app, '--ignore-scripts', ...filesEndingIn('.tgz')));

const { startPostgres } = await tsImport('../test/support/postgres.ts', import.meta.url);
const postgres = await startPostgres();
for (const file of filesEndingIn('.check.js')) {
  await step(file, () => runWith({ DATABASE_URL: postgres.url }, app, process.execPath, file));
}
await postgres.stop();
