import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { homedir } from 'node:os';
import path from 'node:path';

interface Server {
  readonly title: string;
  readonly install: string;
  /** Its package on conda-forge, if it has one. */
  readonly conda?: string;
  /** Where else it may be, if not on the PATH. */
  readonly folders?: () => string[];
  readonly accepts?: (file: string) => boolean;
}

const outputOf = (program: string, ...args: string[]): string =>
  spawnSync(program, args, { encoding: 'utf8' }).stdout?.trim() ?? '';

/** Debian keeps these programs off the PATH, in a folder for each version. */
function postgresFolders(): string[] {
  const versions = outputOf('pg_lsclusters', '--no-header').match(/^[\d.]+/gm) ?? [];
  return [outputOf('pg_config', '--bindir'), ...versions.map((each) => `/usr/lib/postgresql/${each}/bin`)];
}

const SERVERS = {
  postgres: {
    title: 'PostgreSQL',
    install: 'apt-get install postgresql, or brew install postgresql',
    conda: 'postgresql',
    folders: postgresFolders,
  },
  mariadbd: { title: 'MariaDB', install: 'apt-get install mariadb-server, or brew install mariadb' },
  mysqld: {
    title: "Oracle's MySQL",
    install: 'brew install mysql',
    conda: 'mysql-server',
    // MariaDB answers to this name too.
    accepts: (file) => /^(?!.*MariaDB).*\bVer\b/.test(outputOf(file, '--version')),
  },
  'redis-server': {
    title: 'Redis',
    install: 'apt-get install redis-server, or brew install redis',
    conda: 'redis-server',
  },
  pgbouncer: { title: 'PgBouncer', install: 'apt-get install pgbouncer, or brew install pgbouncer' },
  prometheus: {
    title: 'Prometheus',
    install: 'apt-get install prometheus, or brew install prometheus',
    conda: 'prometheus',
  },
} satisfies Record<string, Server>;

export type ServerName = keyof typeof SERVERS;

const serverNamed = (name: string): Server | undefined => SERVERS[name as ServerName];

/** Root runs its servers under another account, which cannot read root's home. */
function cacheFolder(): string {
  const caches = process.getuid?.() === 0 ? '/var/cache' : path.join(homedir(), '.cache');
  return path.join(process.env.XDG_CACHE_HOME || caches, 'leasehold');
}

/** `LEASEHOLD_HIDE=pgbouncer,chromium` runs the tests as on a machine that lacks those programs. */
const isHidden = (name: string): boolean => (process.env.LEASEHOLD_HIDE ?? '').split(',').includes(name);

/** An installed program, or one that was fetched before. */
export function findBinary(name: string): string | undefined {
  if (isHidden(name)) return undefined;
  const { conda, folders, accepts = () => true } = serverNamed(name) ?? {};
  const lookIn = (places: string[]): string | undefined =>
    places
      .filter(Boolean)
      .map((folder) => path.join(folder, process.platform === 'win32' ? `${name}.exe` : name))
      .find((file) => fs.existsSync(file) && accepts(file));
  const onPath = (process.env.PATH ?? '').split(path.delimiter);
  // Debian puts servers in /usr/sbin, which is not on a plain user's PATH.
  const besidePath = onPath.map((folder) => folder.replace(/\/bin$/, '/sbin'));
  return (
    lookIn([...onPath, ...besidePath]) ??
    lookIn(folders?.() ?? []) ??
    lookIn(conda ? [path.join(cacheFolder(), conda, 'bin')] : [])
  );
}

/** The link is made last, so neither a fetch that was cut short nor two at once leave half a server in use. */
function fetchFromConda(micromamba: string, conda: string): void {
  process.stderr.write(`Fetching ${conda} from conda-forge into ${cacheFolder()}.\n`);
  const folder = path.join(cacheFolder(), `${conda}-${process.pid}`);
  try {
    fs.mkdirSync(cacheFolder(), { recursive: true });
    const args = ['create', '-y', '-q', '-p', folder, '--override-channels', '-c', 'conda-forge', conda];
    const { status, stderr } = spawnSync(micromamba, args, { encoding: 'utf8' });
    if (status !== 0) throw new Error(stderr);
    fs.symlinkSync(folder, path.join(cacheFolder(), conda));
  } catch (error) {
    fs.rmSync(folder, { recursive: true, force: true });
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') process.stderr.write(`That failed. ${error}\n`);
  }
}

function findOrFetch(name: ServerName): string | undefined {
  const found = findBinary(name);
  const { conda } = serverNamed(name)!;
  const micromamba = findBinary('micromamba');
  if (found || !conda || !micromamba || isHidden(name)) return found;
  fetchFromConda(micromamba, conda);
  return findBinary(name);
}

function howToGet(name: ServerName): string {
  const { install, conda } = serverNamed(name)!;
  return conda ? `${install}, or put micromamba on the PATH to have it fetched` : install;
}

/** The program of a server, fetched if need be. Throws if there is none to be had. */
export function serverProgram(name: ServerName): string {
  const found = findOrFetch(name);
  if (!found) throw new Error(`${SERVERS[name].title} is missing. To get it: ${howToGet(name)}`);
  return found;
}

const reported = new Set<string>();

/** Says once what is skipped and how to get it, or fails where nothing may be skipped. */
export function reportMissing(what: string, fix: string): void {
  if (process.env.LEASEHOLD_REQUIRE_SERVERS === '1') {
    throw new Error(`${what} is missing, and LEASEHOLD_REQUIRE_SERVERS is set. To get it: ${fix}`);
  }
  if (!reported.has(what)) process.stderr.write(`Skipping the tests that need ${what}. To get it: ${fix}\n`);
  reported.add(what);
}

/** For `describe.runIf(hasServer('mariadbd'))`. Fetches the server if it can. */
export function hasServer(name: ServerName): boolean {
  if (findOrFetch(name)) return true;
  reportMissing(SERVERS[name].title, howToGet(name));
  return false;
}
