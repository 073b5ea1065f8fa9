import mysql from 'mysql2';
import type { Connection, ConnectionOptions } from 'mysql2/promise';
import type { Adapter, Link } from '../../runtime/adapter.js';
import { checkingOptions } from '../shared/config/invalid-url.js';
import { checkAdapterOptions, type AdapterOptions, type AdapterSettings } from '../shared/config/options.js';
import { Connector, type FreshOptions } from '../shared/config/plan.js';
import { queryTimeoutOf } from '../shared/query-timeout.js';
import { connectOrAbandon, KEEPALIVE_DELAY_MS } from '../shared/socket.js';
import { sourceResolver, type ConnectionSource } from '../shared/config/source.js';
import { needsWipe } from '../shared/wiping.js';
import { disconnect } from './disconnect.js';
import type { Core } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { killerOf, type Killer } from './kill.js';
import { takeStacksOnFailure } from './late-stacks.js';
import { readOrigin, type Origin } from './origin.js';
import { isPermanent } from './permanent.js';
import { QueryLimit } from './query-limit.js';
import { dialect } from './config/rails-entry.js';
import { resetSession } from './reset.js';
import { Session, sessionOf } from './session.js';
import { transactions } from './transactions.js';

/** Kept apart from the connections, since they hold passwords. */
const logins = new WeakMap<Connection, { origin: Origin; kill: Killer | undefined }>();
const limits = new WeakMap<Connection, QueryLimit>();

/** Older versions of mysql2 look up `[::1]` as a name. A copy in any case, as all write into their options. */
function withIpv6Host(options: ConnectionOptions): ConnectionOptions {
  const [, host] = (options.uri && /^\[(.*)\]$/.exec(new URL(options.uri).hostname)) || [];
  return host && !options.host ? { ...options, host } : { ...options };
}

async function open(
  options: ConnectionOptions,
  link: Link,
  freshOptions: FreshOptions<ConnectionOptions>,
  settings: AdapterSettings,
): Promise<Connection> {
  const { signal, broken } = link;
  const opening = checkingOptions('mysql2Adapter', options.uri, () =>
    mysql.createConnection(withIpv6Host(options)),
  );
  const core = opening as unknown as Core;
  // mysql2 turns keepalive on once the socket has connected, but leaves the first probe to the system: two hours.
  core.config.keepAliveInitialDelay ??= KEEPALIVE_DELAY_MS;
  const [session, origin] = await connectOrAbandon(
    signal,
    () => core.stream.destroy(),
    () =>
      new Promise<[Session, Origin]>((resolve, reject) => {
        // Stays on if the connect fails: a socket can still fail while it is being abandoned.
        opening.on('error', reject);
        opening.once('connect', () => {
          const session = new Session(core, broken, settings.onlyIfChanged);
          readOrigin(session).then((found) => resolve([session, found]), reject);
          opening.off('error', reject);
        });
      }),
  );
  const { connection } = session;
  if (options.trace === undefined) takeStacksOnFailure(connection);
  const kill = killerOf(core, origin.serverRun, options, freshOptions);
  const limitMs = queryTimeoutOf(settings, link);
  logins.set(connection, { origin, kill });
  if (limitMs < Infinity) limits.set(connection, new QueryLimit(session, limitMs, kill, broken));
  return connection;
}

function close(connection: Connection): Promise<void> {
  return disconnect(sessionOf(connection)!.core, logins.get(connection)!.kill);
}

/**
 * The adapter for MySQL and MariaDB, through the promise API of the `mysql2` package. It is fenced, prepared
 * statements, streams and the inner callback connection included.
 *
 * A connection that comes back in a transaction, with a query in flight, with autocommit off, with tables
 * locked or in another database is cleaned or closed before anyone else gets it. A clean one costs no round trip.
 *
 * @param source - A URL, mysql2's options, an entry of `database.yml`, or a function giving one of them, called
 * for each connect.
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
  const resolveSource = sourceResolver<ConnectionOptions>(dialect, source);
  const settings = checkAdapterOptions('mysql2Adapter', options);
  const connector = new Connector<ConnectionOptions, Connection>(resolveSource, {
    open: (config, link, fresh) => open(config, link, fresh, settings),
    run: (connection, sql) => connection.query(sql),
    disconnect: close,
  });

  return {
    connect: (link) => connector.connect(link),
    disconnect: close,
    ping: (connection) => connection.ping(),
    isDirty(connection) {
      const session = sessionOf(connection)!;
      return session.isDirty || needsWipe(settings, session);
    },
    reset(connection, asked) {
      const session = sessionOf(connection)!;
      const wipes = (): boolean => needsWipe(settings, session, asked);
      return connector.afterReset(connection, resetSession(session, logins.get(connection)!.origin, wipes));
    },
    established: (connection) => sessionOf(connection)!.establish(),
    // A borrowed `stream` need not have these two.
    ref: (connection) => void sessionOf(connection)!.core.stream.ref?.(),
    unref: (connection) => void sessionOf(connection)!.core.stream.unref?.(),
    detach(connection) {
      limits.get(connection)?.detach();
      sessionOf(connection)!.detach();
    },
    activity(connection) {
      const { last, inTransaction } = sessionOf(connection)!;
      return last.activity(inTransaction);
    },
    isPermanent,
    fenced: true,
    fenceRules,
    transactions,
  };
}
