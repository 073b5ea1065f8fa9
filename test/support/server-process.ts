import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

const PACKAGES = {
  mariadbd: { apt: 'mariadb-server', brew: 'mariadb' },
  'redis-server': { apt: 'redis-server', brew: 'redis' },
  pgbouncer: { apt: 'pgbouncer', brew: 'pgbouncer' },
};

/** Debian puts servers in /usr/sbin, which is not on a plain user's PATH. */
export function findBinary(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

const reported = new Set();

/** Says once what is skipped and how to get it, or fails where nothing may be skipped. */
export function reportMissing(what, fix) {
  if (process.env.LEASEHOLD_REQUIRE_SERVERS === '1') {
    throw new Error(`${what} is missing, and LEASEHOLD_REQUIRE_SERVERS is set. To get it: ${fix}`);
  }
  if (!reported.has(what)) process.stderr.write(`Skipping the tests that need ${what}. To get it: ${fix}\n`);
  reported.add(what);
}

/** For `describe.runIf(hasServer('mariadbd'))`. */
export function hasServer(name: keyof typeof PACKAGES) {
  if (findBinary(name)) return true;
  reportMissing(name, `apt-get install ${PACKAGES[name].apt}, or brew install ${PACKAGES[name].brew}`);
  return false;
}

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
  const child = spawn(findBinary(name), args, { ...home.spawnOptions, stdio: ['ignore', 'pipe', 'pipe'] });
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
