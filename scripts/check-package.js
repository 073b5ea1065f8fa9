// Checks the package as a user gets it: packed from a copy of the tree, and installed in an empty folder.
// With --git it installs from a git+file: URL instead, which takes minutes, because npm then builds it.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { tsImport } from 'tsx/esm/api';
import { checkEntriesLoad, checkMissingPeers } from './check-package/entries.js';
import { checkExampleRuns, firstExample } from './check-package/example.js';
import { checkManual } from './check-package/manual.js';
import { install, root, run, step, tool } from './check-package/shell.js';
import {
  checkBun,
  checkEsmBundle,
  checkJest,
  checkTwoCopies,
  checkWebpack,
  hasBun,
  installTools,
} from './check-package/tools.js';
import { checkTypes } from './check-package/types.js';

const { git } = parseArgs({ options: { git: { type: 'boolean' } } }).values;
const manifest = JSON.parse(fs.readFileSync(path.join(root, 'package.json'), 'utf8'));
const scratch = fs.mkdtempSync(path.join(tmpdir(), 'leasehold-package-'));
const [copy, app, tools] = ['copy', 'app', 'tools'].map((name) => path.join(scratch, name));
process.on('exit', () => fs.rmSync(scratch, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

async function copyTree() {
  const listed = await run(root, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const file of listed.split('\0').filter((each) => each && fs.existsSync(path.join(root, each)))) {
    fs.cpSync(path.join(root, file), path.join(copy, file));
  }
}

async function asTarball() {
  fs.symlinkSync(path.join(root, 'node_modules'), path.join(copy, 'node_modules'), 'junction');
  const tarball = path.join(scratch, `${manifest.name}-${manifest.version}.tgz`);
  await step('it builds and packs', () => run(copy, 'npm', 'pack', '--pack-destination', scratch));
  await Promise.all([
    step('publint finds nothing', () => run(copy, tool('publint'), 'run', tarball, '--strict')),
    step('attw finds nothing', () => run(copy, tool('attw'), tarball)),
  ]);
  return tarball;
}

async function asGitUrl() {
  const author = ['-c', 'user.name=check', '-c', 'user.email=check@localhost', '-c', 'commit.gpgsign=false'];
  await run(copy, 'git', 'init');
  await run(copy, 'git', 'add', '.');
  await run(copy, 'git', ...author, 'commit', '--no-verify', '-m', 'Copy the tree');
  return `git+${pathToFileURL(copy)}`;
}

/** At the version that the tests use, so that a new release of a peer cannot fail this check. */
function pinned(name) {
  const { version } = JSON.parse(fs.readFileSync(path.join(root, 'node_modules', name, 'package.json')));
  return `${name}@${version}`;
}

const toolsInstalled = step('Jest and webpack install', () => installTools(tools));
await copyTree();
const source = await (git ? asGitUrl() : asTarball());
fs.mkdirSync(app);
fs.writeFileSync(path.join(app, 'package.json'), '{ "private": true }');
const entries = Object.keys(manifest.exports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => path.posix.join(manifest.name, subpath));

await step(`it installs from ${git ? 'a git URL' : 'the tarball'}`, () => install(app, source));
await step('with no peer, the core loads, and each other entry names the peer it needs', () =>
  checkMissingPeers(app, entries),
);
await step('every link of the installed manual leads somewhere', () => checkManual(app));
await step('its peers install beside it', () =>
  install(app, ...[...Object.keys(manifest.peerDependencies), '@types/node'].map(pinned)),
);
const example = firstExample();
const { startPostgres } = await tsImport('../test/support/postgres.ts', import.meta.url);
const { startMysql } = await tsImport('../test/support/mysql.ts', import.meta.url);
const { hasServer } = await tsImport('../test/support/programs.ts', import.meta.url);
const [postgres, mysql] = await Promise.all([
  startPostgres(),
  hasServer('mariadbd') && startMysql('mariadbd'),
]);
// The programs that run under Jest, webpack and Bun use it if it is there.
process.env.MYSQL_URL = mysql ? mysql.url : '';
const setting = { app, tools, entries, url: postgres.url };
await Promise.all([
  step('every entry loads by import and by require, as one copy', () => checkEntriesLoad(app, entries)),
  step('the first example runs on PostgreSQL by import and by require', () =>
    checkExampleRuns(setting, example),
  ),
  step('it runs in an ES module that esbuild bundled', () => checkEsmBundle(setting)),
  step('two copies share owners and errors, and a leak points at its caller', () => checkTwoCopies(setting)),
  toolsInstalled,
]);
await Promise.all([
  step('it runs in a default Jest project, under fake timers too, and leaves no handle open', () =>
    checkJest(setting),
  ),
  step('the first example and every declaration file type-check', () => checkTypes(app, entries, example)),
]);
await step('it runs in a bundle that webpack minified', () => checkWebpack(setting));
if (hasBun() || process.env.LEASEHOLD_REQUIRE_BUN) await step('it runs on Bun', () => checkBun(setting));
else console.log('skipped it runs on Bun (put bun on the PATH)');
await Promise.all([postgres.stop(), mysql && mysql.stop()]);
