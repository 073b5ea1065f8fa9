import { connect } from 'node:net';
import mysql, { type ConnectionOptions } from 'mysql2';
import type { FreshOptions } from '../../shared/config/plan.js';
import { connectOrAbandon } from '../../shared/socket.js';
import { disconnect } from './disconnect.js';
import { ask, type Core, type ServerError } from '../driver.js';
import { SERVER_RUN } from './origin.js';
import { prepareTls } from './tls.js';

const KILL_TIMEOUT_MS = 2000;
/** A balancer may lead to another server each time. */
const ATTEMPTS = 5;
const NO_SUCH_THREAD = 1094;

/** Options that lead to the very address that this connection reached, whatever DNS says by now. */
function routeOf(core: Core, options: ConnectionOptions): ConnectionOptions | undefined {
  // A borrowed stream cannot be opened twice.
  if (options.stream)
    return typeof options.stream === 'function' ? { stream: options.stream as unknown } : undefined;
  const { remoteAddress: host, remotePort: port } = core.stream;
  return host && port ? { stream: () => connect({ host, port }) } : {};
}

/** Ends a connection's thread, or only its query, and tells whether the server has acknowledged that. */
export type Killer = (what: 'CONNECTION' | 'QUERY') => Promise<boolean>;

/** Sends a KILL if these options lead to its server, and tells whether they did. */
async function killOn(
  serverRun: string,
  statement: string,
  options: ConnectionOptions,
  signal: AbortSignal,
): Promise<boolean> {
  const core = mysql.createConnection(options).on('error', () => {}) as unknown as Core;
  prepareTls(core);
  const kill = async (): Promise<boolean> => {
    const [row] = await ask(core, `SELECT ${SERVER_RUN}`);
    // Within one run of one server, an id is never given twice.
    if (row?.[0] === serverRun) await ask(core, statement);
    return row?.[0] === serverRun;
  };
  try {
    return await connectOrAbandon(signal, () => {}, kill);
  } finally {
    await disconnect(core);
  }
}

/**
 * Gives the function that does it from a connection of its own. Where that proves impossible, the server notices a
 * closed socket when the query ends.
 */
export function killerOf(
  core: Core,
  serverRun: string | undefined,
  options: ConnectionOptions,
  freshOptions: FreshOptions<ConnectionOptions>,
): Killer | undefined {
  const route = routeOf(core, options);
  if (serverRun === undefined || route === undefined) return undefined;
  return (what) => {
    const signal = AbortSignal.timeout(KILL_TIMEOUT_MS);
    // A borrower may have changed the user, and only a thread's own user may kill it.
    const { user, password, passwordSha1 } = core.config;
    const tryWith = async (login: ConnectionOptions): Promise<boolean> => {
      for (let attempt = 0; attempt < ATTEMPTS; attempt++)
        if (await killOn(serverRun, `KILL ${what} ${core.threadId}`, { ...login, ...route }, signal))
          return true;
      return false;
    };
    const todaysLogin = (): Promise<ConnectionOptions> =>
      connectOrAbandon(
        signal,
        () => {},
        () => freshOptions(signal),
      );
    // The password or a certificate may have been replaced since, and a server may refuse one by just hanging up.
    return tryWith({ ...options, user, password, passwordSha1 })
      .catch(async ({ errno }: ServerError) => errno !== NO_SUCH_THREAD && tryWith(await todaysLogin()))
      .catch(() => false);
  };
}
