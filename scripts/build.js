// Builds into an empty dist/, so that a deleted source file is never published.
//
//   dist/*.cjs         the code, as CommonJS
//   dist/*.mjs         what `import` loads: the same code, so that a process that does both has one copy
//   dist/module/*.js   the code as ES modules, which bundlers take for `import` and `require` alike
//   dist/types/        one set of declarations, so that a class is the same type however it was loaded
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { rolldown } from 'rolldown';
import { isForLater, quickToLoad } from './quick-to-load.js';

const manifest = JSON.parse(fs.readFileSync('package.json', 'utf8'));
const COMPILED = 'dist/compiled';
const TYPES = 'dist/types';
const PAGE_FILES = 'inspect/dashboard/page-files.js';

/** The source of each entry in package.json, by the name of its bundle. */
const entries = Object.fromEntries(
  Object.values(manifest.exports)
    .filter((entry) => entry.require)
    .map(({ require }) => [
      path.basename(require.default, '.cjs'),
      path.relative(TYPES, require.types).replace(/\.d\.ts$/, ''),
    ]),
);

function compile() {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '--outDir', COMPILED, '--declarationDir', TYPES], {
    stdio: 'inherit',
  });
}

/** Puts the dashboard's page into the code, where an application's bundler cannot leave it behind. */
async function embedPage() {
  fs.cpSync('src/inspect/dashboard/page', `${COMPILED}/inspect/dashboard/page`, { recursive: true });
  const { PAGE } = await import(pathToFileURL(`${COMPILED}/${PAGE_FILES}`));
  fs.writeFileSync(`${COMPILED}/${PAGE_FILES}`, `export const PAGE = ${JSON.stringify(PAGE, null, 2)};`);
}

/**
 * Node scans imported CommonJS for its exports, which costs more than running it. It does not see through this.
 * It is a function because Node 20 reports a module that throws, as for a missing peer, as an unhandled rejection too.
 */
const relayTo = ({ fileName }) => `module.exports = () => {
  try {
    return require('../${fileName}');
  } catch (error) {
    // As an import would have it.
    if (error?.code === 'MODULE_NOT_FOUND') error.code = 'ERR_MODULE_NOT_FOUND';
    throw error;
  }
};
`;

function importWrapper({ name, exports }) {
  const names = exports.filter((each) => each !== 'default');
  return [
    `import load from './for-import/${name}.cjs';`,
    'const entry = load();',
    `export const { ${names.join(', ')} } = entry;`,
    exports.includes('default') ? 'export default entry.default;\n' : '',
  ].join('\n');
}

/** A module, and all that it imports. */
function importsOf(entry) {
  const files = new Set([entry]);
  for (const file of files) {
    for (const [, name] of fs
      .readFileSync(file, 'utf8')
      .matchAll(/^(?:import|export|\}).*["'](\.[^"']+)["'];$/gm))
      files.add(path.resolve(path.dirname(file), name));
  }
  return files;
}

async function bundle() {
  const build = await rolldown({
    input: Object.fromEntries(
      Object.entries(entries).map(([name, file]) => [name, `${COMPILED}/${file}.js`]),
    ),
    external: (id) => !id.startsWith('.') && !id.startsWith(COMPILED) && !path.isAbsolute(id),
    platform: 'node',
    tsconfig: false,
    preserveEntrySignatures: 'allow-extension',
  });
  const forPg = importsOf(path.resolve(`${COMPILED}/${entries.pg}.js`));
  const fileOf = (id) => path.relative(COMPILED, id).replaceAll(path.sep, '/');
  const isShared = (id) => forPg.has(id) && !/^(adapters\/pg|integrations\/pg-pool)\//.test(fileOf(id));
  // Each file costs time to load, and so does code that a drop-in never runs.
  const groups = [
    { name: 'leasehold-machines', test: (id) => fileOf(id) === 'machines/index.js', minShareCount: 2 },
    { name: 'leasehold-core', test: isShared },
    { name: 'leasehold-more', test: (id) => !fileOf(id).includes('mysql2'), minShareCount: 2 },
    // What the two entries for mysql2 share must not make any other need that driver.
    { name: 'leasehold-mysql2', minShareCount: 2 },
  ];
  // A bundler for the browser may take the charts, which need nothing of Node.
  const charts = {
    name: 'leasehold-charts',
    test: (id) => /^machines\/(?!index)/.test(fileOf(id)),
    minShareCount: 2,
  };
  const later = { name: 'leasehold-later', test: (id) => isShared(id) && isForLater(fileOf(id)) };
  const shared = { minifyInternalExports: false, keepNames: true, comments: false };
  await build.write({
    ...shared,
    codeSplitting: { groups: [charts, ...groups] },
    format: 'esm',
    dir: 'dist/module',
    chunkFileNames: '[name].js',
  });
  const { output } = await build.write({
    ...shared,
    codeSplitting: { groups: [later, ...groups], includeDependenciesRecursively: false },
    format: 'cjs',
    plugins: [quickToLoad],
    dir: 'dist',
    entryFileNames: '[name].cjs',
    chunkFileNames: '[name].cjs',
    strict: true,
    exports: 'named',
    // As with pg, a default import then gives the whole module under every tool.
    esModule: false,
  });
  fs.mkdirSync('dist/for-import');
  for (const chunk of output.filter(({ isEntry }) => isEntry)) {
    fs.writeFileSync(`dist/for-import/${chunk.fileName}`, relayTo(chunk));
    fs.writeFileSync(`dist/${chunk.name}.mjs`, importWrapper(chunk));
  }
}

function finishTypes() {
  fs.writeFileSync(`${TYPES}/package.json`, '{ "type": "commonjs" }\n');
  for (const name of fs.readdirSync(TYPES, { recursive: true }).filter((each) => each.endsWith('.d.ts'))) {
    const file = path.join(TYPES, name);
    // Without esModuleInterop, a default import of a driver would make its drop-in `any`.
    const text = fs
      .readFileSync(file, 'utf8')
      .replace(/^(import (?:type )?)(\w+ from '(?:pg|mysql2|mysql2\/promise)')/gm, '$1* as $2');
    fs.writeFileSync(file, text);
  }
  // An entry only re-exports, so its copy names the same declarations.
  for (const file of Object.values(entries)) fs.cpSync(`${TYPES}/${file}.d.ts`, `${TYPES}/${file}.d.mts`);
}

fs.rmSync('dist', { recursive: true, force: true });
compile();
await embedPage();
await bundle();
finishTypes();
fs.rmSync(COMPILED, { recursive: true });
