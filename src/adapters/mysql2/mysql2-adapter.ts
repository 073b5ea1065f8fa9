import mysql from 'mysql2';
import type { Connection, ConnectionOptions } from 'mysql2/promise';
import type { Adapter } from '../../runtime/adapter.js';
import { checkingOptions } from '../shared/invalid-url.js';
import { checkAdapterOptions, type AdapterOptions } from '../shared/options.js';
import { connectOrAbandon } from '../shared/socket.js';
import { sourceResolver, type ConnectionSource } from '../shared/source.js';
import { disconnect, sameServer } from './disconnect.js';
import type { Core } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { isPermanent } from './permanent.js';
import { loginOf, resetSession } from './reset.js';
import { Session, sessionOf } from './session.js';
import { spelling } from './spelling.js';
import { transactions } from './transactions.js';

/** Kept apart from the connections, since they hold passwords. */
const credentials = new WeakMap<
  Connection,
  { login: ConnectionOptions; killWith: ConnectionOptions | undefined }
>();

async function open(
  options: ConnectionOptions,
  signal: AbortSignal,
  broken: (error: unknown) => void,
): Promise<Connection> {
  // A copy, because mysql2 writes the parts of a `uri` into its options.
  const opening = checkingOptions('mysql2Adapter', options.uri, () => mysql.createConnection({ ...options }));
  const core = opening as unknown as Core;
  const { connection } = await connectOrAbandon(
    signal,
    () => core.stream.destroy(),
    () =>
      new Promise<Session>((resolve, reject) => {
        // Stays on if the connect fails: a socket can still fail while it is being abandoned.
        opening.on('error', reject);
        opening.once('connect', () => {
          const session = new Session(core, broken);
          // The first status that counts, since the server's `init_connect` runs after the login.
          session.connection.ping().then(() => resolve(session), reject);
          opening.off('error', reject);
        });
      }),
  );
  credentials.set(connection, { login: loginOf(core), killWith: sameServer(core, options) });
  return connection;
}

/**
 * The adapter for MySQL and MariaDB, through the promise API of the `mysql2` package. It is fenced, prepared
 * statements, streams and the inner callback connection included.
 *
 * A connection that comes back in a transaction, with a query in flight, with autocommit off, with tables
 * locked or in another database is cleaned or closed before anyone else gets it. A clean one costs no round trip.
 *
 * @param source - A URL, mysql2's options, or a function giving either, called for each connect.
 *
 * @example
 * ```ts
 * import { createPool } from 'leasehold';
 * import { mysql2Adapter } from 'leasehold/mysql2';
 *
 * const pool = createPool({ adapter: mysql2Adapter(process.env.DATABASE_URL), size: 10 });
 * const [rows] = await pool.withConnection((db) => db.query('select now()'));
 * ```
 */
export function mysql2Adapter(
  source: ConnectionSource<ConnectionOptions> | undefined,
  options?: AdapterOptions,
): Adapter<Connection> {
  const resolveSource = sourceResolver<ConnectionOptions>(spelling, source);
  const wipes = checkAdapterOptions('mysql2Adapter', options).resetSession;

  return {
    async connect({ signal, broken }) {
      const config = await resolveSource(signal);
      signal.throwIfAborted();
      return open(config, signal, broken);
    },
    disconnect: (connection) =>
      disconnect(sessionOf(connection)!.core, credentials.get(connection)!.killWith),
    ping: (connection) => connection.ping(),
    isDirty(connection) {
      const session = sessionOf(connection)!;
      return session.isDirty || (wipes && session.used);
    },
    reset: (connection) => resetSession(sessionOf(connection)!, credentials.get(connection)!.login, wipes),
    established: (connection) => sessionOf(connection)!.establish(),
    // A borrowed `stream` need not have these two.
    ref: (connection) => void sessionOf(connection)!.core.stream.ref?.(),
    unref: (connection) => void sessionOf(connection)!.core.stream.unref?.(),
    detach: (connection) => sessionOf(connection)!.detach(),
    isPermanent,
    fenced: true,
    fenceRules,
    transactions,
  };
}
