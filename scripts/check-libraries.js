// Runs other people's libraries, and the code of the manual's pages, on the packed package. The libraries are too
// many to be devDependencies, which an install from a Git URL fetches, so each folder of checks has its own.
// Arguments choose the checks whose paths contain them.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { tsImport } from 'tsx/esm/api';
import { install, root, run, runWith, step, tool } from './check-package/shell.js';
import { PAGES_RUN_IN, saveFiles } from './manual/pages.js';

const TSC_FLAGS = `--strict --skipLibCheck --target es2022 --module nodenext --types node
  --experimentalDecorators --emitDecoratorMetadata`.split(/\s+/);

/** Imports a file of the project, TypeScript or not. */
const load = (file) => tsImport(`../${file}`, import.meta.url);

const { startPostgres } = await load('test/support/postgres.ts');
const { makeCertificates } = await load('test/support/certificates.ts');

const scratch = fs.mkdtempSync(path.join(tmpdir(), 'leasehold-libraries-'));
process.on('exit', () => {
  // After a failure, another check may still be writing there. To throw would skip the listeners that stop the servers.
  try {
    fs.rmSync(scratch, { recursive: true, force: true });
  } catch (error) {
    console.error(`${scratch} was not removed: ${error.message}`);
  }
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

const words = process.argv.slice(2);
const isChosen = (file) => words.length === 0 || words.some((word) => file.includes(word));
const checksIn = (folder) =>
  fs
    .readdirSync(path.join(root, folder))
    .filter((name) => name.endsWith('.check.js') && isChosen(`${folder}/${name}`));

/** A server that offers TLS, and what a check needs to reach it. A client with no address reaches nothing. */
async function startServer() {
  const { file, remove } = makeCertificates();
  process.on('exit', remove);
  const { url, socketFolder, query, restart, stop } = await startPostgres();
  const { uid, gid } = fs.statSync(socketFolder);
  for (const name of ['server.crt', 'server.key']) {
    fs.cpSync(file(name), path.join(socketFolder, 'data', name));
    fs.chownSync(path.join(socketFolder, 'data', name), uid, gid);
  }
  await query('alter system set ssl = on');
  await restart();
  return { stop, variables: { DATABASE_URL: url, CERTIFICATES: file(''), PGHOST: scratch } };
}

/** A folder that needs other servers starts them in its `servers.js`. */
async function startServersOf(folder) {
  const file = `${folder}/servers.js`;
  if (!fs.existsSync(path.join(root, file))) return startServer();
  return (await load(file)).start({ load, scratch, startPostgres: startServer });
}

async function check(folder, packed) {
  const name = path.basename(folder);
  const app = path.join(scratch, name);
  fs.cpSync(path.join(root, folder), app, { recursive: true });
  await step(`${name}: the dependencies install`, () => install(app, '--ignore-scripts'));
  const tarball = await packed;
  await step(`${name}: the package installs beside them`, () => install(app, '--ignore-scripts', tarball));
  await step(`${name}: what it generates is generated`, () =>
    run(app, 'npm', 'run', '--if-present', 'generate'),
  );
  await step(`${name}: the pages' code compiles`, () => {
    const files = PAGES_RUN_IN[folder].flatMap((page) =>
      saveFiles(page, path.join(app, path.basename(page, '.md'))),
    );
    return run(app, tool('tsc'), ...TSC_FLAGS, ...files.filter((file) => file.endsWith('.ts')));
  });
  const { variables, stop } = await startServersOf(folder);
  for (const file of checksIn(folder)) {
    await step(`${name}: ${file}`, () =>
      runWith({ ...variables, TARBALL: tarball }, app, process.execPath, file),
    );
  }
  await stop();
}

async function pack() {
  await step('it builds and packs', () => run(root, 'npm', 'pack', '--pack-destination', scratch));
  return path.join(
    scratch,
    fs.readdirSync(scratch).find((name) => name.endsWith('.tgz')),
  );
}

const folders = Object.keys(PAGES_RUN_IN).filter((folder) => checksIn(folder).length > 0);
if (folders.length === 0) throw new Error(`No check's path contains ${words.join(' or ')}.`);
const packed = pack();
await Promise.all(folders.map((folder) => check(folder, packed)));
