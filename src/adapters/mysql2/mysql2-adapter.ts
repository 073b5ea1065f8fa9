import type { Connection, ConnectionOptions } from 'mysql2/promise';
import type { Adapter, Link } from '../../runtime/adapter.js';
import { checkAdapterOptions, type AdapterOptions } from '../shared/config/options.js';
import { Connector, type FreshOptions } from '../shared/config/plan.js';
import { sourceResolver, type ConnectionSource } from '../shared/config/source.js';
import { queryTimeoutOf } from '../shared/query-timeout.js';
import { needsWipe } from '../shared/wiping.js';
import { dialect } from './config/rails-entry.js';
import { disconnect } from './connect/disconnect.js';
import { killerOf, type Killer } from './connect/kill.js';
import { Opener } from './connect/open.js';
import type { Origin } from './connect/origin.js';
import { isPermanent } from './connect/permanent.js';
import { ServerRole, type Refusals } from './connect/server-role.js';
import { ask } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { takeStacksOnFailure } from './late-stacks.js';
import { QueryLimit } from './query-limit.js';
import { resetSession } from './reset.js';
import { sessionOf, type Session } from './session.js';
import { transactions } from './transactions.js';

/** What the adapter keeps of one connection. It holds passwords, so it is not put on the connection. */
interface Pooled {
  readonly session: Session;
  readonly origin: Origin;
  readonly role: ServerRole;
  readonly kill: Killer | undefined;
  readonly limit: QueryLimit | undefined;
}

const pooled = new WeakMap<Connection, Pooled>();

function close(connection: Connection): Promise<void> {
  const { session, kill } = pooled.get(connection)!;
  return disconnect(session.core, kill);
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
  const opener = new Opener();
  const refusals: Refusals = { hasFoundPrimary: false, count: 0 };

  async function open(
    config: ConnectionOptions,
    link: Link,
    fresh: FreshOptions<ConnectionOptions>,
  ): Promise<Connection> {
    const [session, origin] = await opener.open(config, { link, looksForChanges: settings.onlyIfChanged });
    const { connection, core } = session;
    if (config.trace === undefined) takeStacksOnFailure(connection);
    const role = new ServerRole(core, link, origin.wasWritable, refusals);
    session.onReadOnly = () => role.onRefusal();
    const kill = killerOf(core, origin.serverRun, config, fresh);
    const limitMs = queryTimeoutOf(settings, link);
    const limit = limitMs < Infinity ? new QueryLimit(session, limitMs, kill, link.broken) : undefined;
    pooled.set(connection, { session, origin, role, kill, limit });
    return connection;
  }

  const connector = new Connector<ConnectionOptions, Connection>(resolveSource, {
    open,
    run: (connection, sql) => ask(sessionOf(connection)!.core, sql),
    disconnect: close,
  });

  return {
    connect: (link) => connector.connect(link),
    disconnect: close,
    ping(connection) {
      // A view is not in the map. Within a lease, a query would replace the warnings of the borrower's last.
      const role = pooled.get(connection)?.role;
      return role?.isWorthAsking ? role.isWritable() : connection.ping();
    },
    isDirty(connection) {
      const { session, role } = pooled.get(connection)!;
      session.tookNamedLock = false;
      return session.isDirty || role.isInDoubt || needsWipe(settings, session);
    },
    async reset(connection, asked) {
      const { session, origin, role } = pooled.get(connection)!;
      const wipes = (): boolean => needsWipe(settings, session, asked);
      const outcome = await connector.afterReset(connection, resetSession(session, origin, wipes));
      return outcome && (!role.isInDoubt || (await role.isWritable())) && outcome;
    },
    established: (connection) => sessionOf(connection)!.establish(),
    // A borrowed `stream` need not have these two.
    ref: (connection) => void sessionOf(connection)!.core.stream.ref?.(),
    unref: (connection) => void sessionOf(connection)!.core.stream.unref?.(),
    detach(connection) {
      const { session, limit } = pooled.get(connection)!;
      if (limit) limit.detach(session.detach);
      else session.detach();
    },
    activity(connection) {
      const { last, state } = sessionOf(connection)!;
      return last.activity(state.inTransaction);
    },
    isPermanent,
    fenced: true,
    fenceRules,
    transactions,
  };
}
