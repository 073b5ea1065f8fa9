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
import { isOff, type Origin } from './connect/origin.js';
import { isPermanent } from './connect/permanent.js';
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
  readonly link: Link;
  readonly kill: Killer | undefined;
  readonly limit: QueryLimit | undefined;
  isIdle: boolean;
}

/** A server that has become read-only will refuse a write on each of its connections. A new one may reach the new primary. */
function retireFromServerOf(demoted: Pooled, all: Iterable<Pooled>, error: Error): void {
  for (const { session, origin, link, isIdle } of all) {
    if (origin.serverRun !== demoted.origin.serverRun) continue;
    session.spoiled = true;
    if (isIdle) link.broken(error);
  }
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
  const pooled = new Map<Connection, Pooled>();
  /** Until then it may be meant for a replica, where a refused write says nothing of the other connections. */
  let hasFoundPrimary = false;

  async function open(
    config: ConnectionOptions,
    link: Link,
    fresh: FreshOptions<ConnectionOptions>,
  ): Promise<Connection> {
    let own: Pooled | undefined;
    const [session, origin] = await opener.open(config, {
      link,
      looksForChanges: settings.onlyIfChanged,
      onReadOnly: (error) => own && hasFoundPrimary && retireFromServerOf(own, pooled.values(), error),
    });
    const { connection, core } = session;
    hasFoundPrimary ||= origin.wasWritable;
    if (config.trace === undefined) takeStacksOnFailure(connection);
    const kill = killerOf(core, origin.serverRun, config, fresh);
    const limitMs = queryTimeoutOf(settings, link);
    const limit = limitMs < Infinity ? new QueryLimit(session, limitMs, kill, link.broken) : undefined;
    pooled.set(connection, (own = { session, origin, link, kill, limit, isIdle: false }));
    return connection;
  }

  function close(connection: Connection): Promise<void> {
    const kill = pooled.get(connection)?.kill;
    pooled.delete(connection);
    return disconnect(sessionOf(connection)!.core, kill);
  }

  function setIdle(connection: Connection, isIdle: boolean): void {
    const own = pooled.get(connection)!;
    own.isIdle = isIdle;
    // A borrowed `stream` need not have these two.
    own.session.core.stream[isIdle ? 'unref' : 'ref']?.();
  }

  const connector = new Connector<ConnectionOptions, Connection>(resolveSource, {
    open,
    run: (connection, sql) => ask(sessionOf(connection)!.core, sql),
    disconnect: close,
  });

  return {
    connect: (link) => connector.connect(link),
    disconnect: close,
    async ping(connection) {
      // Within a lease, a query would replace what the borrower may want to read of its last. A view is not in the map.
      const own = pooled.get(connection);
      if (!own?.origin.wasWritable) return connection.ping();
      const [row] = await ask(own.session.core, 'SELECT @@read_only');
      return isOff(row?.[0]);
    },
    isDirty(connection) {
      const session = sessionOf(connection)!;
      session.tookNamedLock = false;
      return session.isDirty || needsWipe(settings, session);
    },
    reset(connection, asked) {
      const { session, origin } = pooled.get(connection)!;
      const wipes = (): boolean => needsWipe(settings, session, asked);
      return connector.afterReset(connection, resetSession(session, origin, wipes));
    },
    established: (connection) => sessionOf(connection)!.establish(),
    ref: (connection) => setIdle(connection, false),
    unref: (connection) => setIdle(connection, true),
    detach(connection) {
      pooled.get(connection)?.limit?.detach();
      pooled.delete(connection);
      sessionOf(connection)!.detach();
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
