// Runs the random schedules with fresh seeds, on a compiled snapshot, so that the tree can be edited meanwhile.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const entry = 'test/properties/simulation/deep';
const snapshot = mkdtempSync(join(tmpdir(), 'leasehold-deep-'));
process.on('exit', () => rmSync(snapshot, { recursive: true, force: true }));

const compiler = join(root, 'node_modules/typescript/bin/tsc');
const flags = '--ignoreConfig --noCheck --module nodenext --target es2022 --rootDir .'.split(' ');
const compiled = spawnSync(process.execPath, [compiler, ...flags, '--outDir', snapshot, `${entry}.ts`], {
  cwd: root,
  stdio: 'inherit',
});
if (compiled.status !== 0) process.exit(2);
writeFileSync(join(snapshot, 'package.json'), '{ "type": "module" }');
symlinkSync(join(root, 'node_modules'), join(snapshot, 'node_modules'), 'junction');

// One thread, the collector's included, and room enough that it seldom runs.
const nodeFlags = ['--single-threaded-gc', '--max-semi-space-size=64'];
const child = spawn(
  process.execPath,
  [...nodeFlags, join(snapshot, `${entry}.js`), ...process.argv.slice(2)],
  {
    stdio: 'inherit',
  },
);
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal));
const [code] = await once(child, 'exit');
process.exit(code ?? 2);
