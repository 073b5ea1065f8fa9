import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { expect, onTestFinished } from 'vitest';

const root = path.resolve(import.meta.dirname, '../..');
const { scripts } = JSON.parse(readFileSync(path.join(root, 'package.json'), 'utf8'));

const eventually = (read) => expect.poll(read, { timeout: 50_000, interval: 20 });

/** Runs one of package.json's `node …` scripts in a process group of its own, as a terminal would. */
export function runScript(name, { args = [], url = '', hasOnlyNode = false } = {}) {
  const scratch = mkdtempSync(path.join(tmpdir(), 'leasehold-example-'));
  chmodSync(scratch, 0o755);
  const bare = hasOnlyNode ? { PATH: scratch, XDG_CACHE_HOME: scratch } : {};
  const child = spawn(process.execPath, [...scripts[name].split(' ').slice(1), ...args], {
    cwd: root,
    detached: true,
    env: { ...process.env, ...bare, DATABASE_URL: url, PORT: '', TMPDIR: scratch },
  });
  const run = {
    output: '',
    exitCode: once(child, 'close').then(([code]) => code),
    pressCtrlC: () => process.kill(-child.pid, 'SIGINT'),
    serverFolders: () => readdirSync(scratch).filter((entry) => entry.startsWith('leasehold-')),
    async printed(pattern) {
      await eventually(() => run.output).toMatch(pattern);
      return pattern.exec(run.output)[0];
    },
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (run.output += chunk));
  onTestFinished(async () => {
    if (child.exitCode === null && child.signalCode === null) run.pressCtrlC();
    await run.exitCode;
    rmSync(scratch, { recursive: true, force: true });
  });
  return run;
}
