import { connect, type Socket } from 'node:net';
import mysql from 'mysql2';
import type { ConnectionOptions } from 'mysql2/promise';
import { checkingOptions } from '../../shared/config/invalid-url.js';
import { isNode, withOneReadBuffer } from '../../shared/read-buffer.js';
import { connectOrAbandon, KEEPALIVE_DELAY_MS } from '../../shared/socket.js';
import { checkDriver, isAtRest, unsupportedDriverError, type Core } from '../driver.js';
import { Session, type SessionOptions } from '../session.js';
import { afterFirstLogin, type Origin } from './origin.js';
import { connectByTcp } from './tcp.js';
import { prepareTls, tlsSharer } from './tls.js';

/** mysql2 keeps 16,000 for each connection, and by default the server has room for 16,382 in all. */
const MAX_PREPARED_STATEMENTS = 256;

/** Opens the socket that mysql2 would, but with one buffer for its reads. */
function dial({ config }: Pick<Core, 'config'>): Socket {
  const { socketPath: path, host } = config;
  // A borrower finds the settings as they were given.
  config.stream = undefined;
  return withOneReadBuffer((onread) =>
    path ? connect({ path, onread }) : connectByTcp(host, config, onread),
  );
}

/** mysql2 gives each write a callback, which costs a tick. An open socket of Node's emits the same error. */
function writeWithoutCallbacks(core: Core): void {
  const { write } = core;
  core.write = (bytes) => {
    const { stream } = core;
    if (!stream.writable) write.call(core, bytes);
    // An upload of a local file listens for this.
    else if (!stream.write(bytes)) stream.emit('pause');
  };
}

/** A copy in any case, as mysql2 writes into its options. What is set here would win over the URL. */
function withDefaults(options: ConnectionOptions): ConnectionOptions {
  const url = options.uri ? new URL(options.uri) : undefined;
  const copy = { ...options };
  // Older versions of mysql2 look up `[::1]` as a name.
  if (url?.hostname.startsWith('[')) copy.host ||= url.hostname.slice(1, -1);
  if (!url?.searchParams.has('maxPreparedStatements')) copy.maxPreparedStatements ??= MAX_PREPARED_STATEMENTS;
  if (!copy.stream && !copy.ssl && !url?.searchParams.has('ssl') && isNode()) copy.stream = dial;
  return copy;
}

/** Sends a command by the driver's own way, to see that the session hears it go and come back. */
async function checkHearing(session: Session): Promise<void> {
  const { core, exchanges } = session;
  const answered = session.connection.ping();
  const wasBusy = !isAtRest(core);
  await answered;
  // The login has been followed by a query with rows and one without.
  if (wasBusy && isAtRest(core) && exchanges >= 2 && session.exchanges === exchanges + 1) return;
  throw unsupportedDriverError(
    core,
    'its commands and their answers no longer pass where the adapter listens',
  );
}

/** Opens the connections of one adapter. */
export class Opener {
  readonly #shareTls = tlsSharer();
  #hasHeardDriver = false;

  open(options: ConnectionOptions, sessionOptions: SessionOptions): Promise<[Session, Origin]> {
    const completed = checkingOptions('mysql2Adapter', options.uri, () => withDefaults(options));
    const opening = checkingOptions('mysql2Adapter', options.uri, () => mysql.createConnection(completed));
    const core = opening as unknown as Core;
    const logIn = (): Promise<[Session, Origin]> =>
      new Promise((resolve, reject) => {
        // Stays on if the connect fails: a socket can still fail while it is being abandoned.
        opening.on('error', reject);
        checkDriver(core);
        if (completed.stream === dial) writeWithoutCallbacks(core);
        // mysql2 turns keepalive on once the socket has connected, but leaves the first probe to the system: two hours.
        core.config.keepAliveInitialDelay ??= KEEPALIVE_DELAY_MS;
        this.#shareTls(core);
        prepareTls(core);
        opening.once('connect', () => {
          this.#setUp(new Session(core, sessionOptions)).then(resolve, reject);
          opening.off('error', reject);
        });
      });
    return connectOrAbandon(sessionOptions.link.signal, () => core.stream?.destroy(), logIn);
  }

  async #setUp(session: Session): Promise<[Session, Origin]> {
    const origin = await afterFirstLogin(session);
    if (!this.#hasHeardDriver) await checkHearing(session);
    this.#hasHeardDriver = true;
    return [session, origin];
  }
}
