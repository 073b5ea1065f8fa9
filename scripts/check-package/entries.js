import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { run } from './shell.js';

/** Every other entry must load with nothing else installed. */
const PEERS = {
  'leasehold/pg': 'pg',
  'leasehold/mysql2': 'mysql2',
  'leasehold/mysql2/promise': 'mysql2',
  'leasehold/redis': 'redis',
  'leasehold/otel': '@opentelemetry/api',
};

/** Loads the entries in a new process, and gives the names that each exports, or its error. */
async function load(app, entries, how) {
  const program = `(async () => {
    const outcomes = {};
    for (const entry of ${JSON.stringify(entries)}) {
      try {
        outcomes[entry] = { names: Object.keys(await ${how}(entry)).sort() };
      } catch (error) {
        outcomes[entry] = { error: error.message, code: error.code };
      }
    }
    console.log(JSON.stringify(outcomes));
  })()`;
  return JSON.parse(await run(app, process.execPath, '--no-experimental-require-module', '--eval', program));
}

function assertLoaded(entry, how, { names, error }) {
  assert.ok(names?.length > 0, `${how}('${entry}') failed: ${error ?? 'it exports nothing'}`);
}

export async function checkMissingPeers(app, entries) {
  const installed = fs.readdirSync(path.join(app, 'node_modules')).filter((name) => !name.startsWith('.'));
  assert.deepEqual(installed, ['leasehold', 'xstate']);
  for (const how of ['import', 'require']) {
    for (const [entry, outcome] of Object.entries(await load(app, entries, how))) {
      if (entry in PEERS) {
        assert.match(`${outcome.error}`, RegExp(`^Cannot find (module|package) '${PEERS[entry]}'`));
        assert.equal(outcome.code, how === 'import' ? 'ERR_MODULE_NOT_FOUND' : 'MODULE_NOT_FOUND');
      } else assertLoaded(entry, how, outcome);
    }
  }
}

export async function checkEntriesLoad(app, entries) {
  const [imported, required] = [await load(app, entries, 'import'), await load(app, entries, 'require')];
  for (const entry of entries) assertLoaded(entry, 'import', imported[entry]);
  assert.deepEqual(required, imported);

  const program = `
    import { createRequire } from 'node:module';
    const require = createRequire(import.meta.url);
    for (const entry of ${JSON.stringify(entries)}) {
      for (const [name, value] of Object.entries(await import(entry))) {
        if (value !== require(entry)[name]) console.log(entry, name);
      }
    }`;
  const twice = await run(app, process.execPath, '--input-type=module', '--eval', program);
  assert.equal(twice, '', `These differ between import and require:\n${twice}`);

  const coldStart = `require('pg');
    const ofNode = process.moduleLoadList.length;
    const { Pool } = require('leasehold/pg');
    void new Pool().end().then(() => {
      const loaded = [...Object.keys(require.cache), ...process.moduleLoadList.slice(ofNode)];
      console.log(loaded.join('\\n'));
    });`;
  const loaded = await run(app, process.execPath, '--eval', coldStart);
  assert.match(loaded, /leasehold-core/);
  assert.doesNotMatch(
    loaded,
    /xstate|leasehold-later|rolldown-runtime|NativeModule (perf_hooks|os)$/m,
    'A cold start has loaded code that it does not run.',
  );
}
