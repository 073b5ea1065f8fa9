import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { serverProgram } from './programs.js';

export { findBinary, hasServer, reportMissing } from './programs.js';

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** A scratch folder, and the account to run a server as: some refuse to run as root. */
export function serverHome(name) {
  const folder = mkdtempSync(join(tmpdir(), `leasehold-${name}-`));
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  const account = process.getuid?.() === 0 ? { uid: id('-u'), gid: id('-g') } : {};
  if (account.uid !== undefined) chownSync(folder, account.uid, account.gid);
  const remove = () => rmSync(folder, { recursive: true, force: true });
  return { folder, spawnOptions: { ...account, cwd: folder }, remove };
}

/** Starts a server and waits for the log line that says it is ready. Gives the function that ends it. */
async function launch(name, args, home, ready) {
  const child = spawn(serverProgram(name), args, { ...home.spawnOptions, stdio: ['ignore', 'pipe', 'pipe'] });
  const killNow = () => child.kill('SIGKILL');
  process.once('exit', killNow);
  const exited = once(child, 'close').finally(() => process.off('exit', killNow));
  let log = '';
  await new Promise((resolve, reject) => {
    const read = (chunk) => {
      log = (log + chunk).slice(-8000);
      if (ready.test(log)) resolve(undefined);
    };
    child.stdout.on('data', read);
    child.stderr.on('data', read);
    exited.then(() => reject(new Error(`${name} did not start:\n${log}`)), reject);
  });
  return async () => {
    killNow();
    await exited;
  };
}

/** Runs a server on a free loopback port. `restart` is a crash: the server gets no chance to tidy up. */
export async function runServer(name, { home, argsFor, ready }) {
  for (let attempt = 1; ; attempt++) {
    const port = await freePort();
    const start = () => launch(name, argsFor(port), home, ready);
    try {
      let kill = await start();
      return {
        port,
        async restart() {
          await kill();
          kill = await start();
        },
        async stop() {
          await kill();
          home.remove();
        },
      };
    } catch (error) {
      // Another process can take the port between our finding it and the server binding it.
      if (attempt < 3 && /already in use/i.test(error.message)) continue;
      home.remove();
      throw error;
    }
  }
}
