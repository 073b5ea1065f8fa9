import pg from 'pg';
import type { Adapter, Link } from '../../runtime/adapter.js';
import { ConfigError } from '../../runtime/errors.js';
import { hidingInvalidUrl } from '../shared/config/invalid-url.js';
import type { AdapterSettings } from '../shared/config/options.js';
import { Connector, type Plan } from '../shared/config/plan.js';
import { queryTimeoutOf } from '../shared/query-timeout.js';
import { withKeys } from '../shared/config/with-keys.js';
import { connectOrAbandon } from '../shared/socket.js';
import { sourceReader, type ConnectionSource, type Given } from '../shared/config/source.js';
import { cancelRequester } from './connect/cancel-request.js';
import { assertKind, chooseHost, shuffleAddresses, type HostLink } from './connect/choose-host.js';
import { disconnect } from './connect/disconnect.js';
import { socketOf } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { forFirstHost, hostListOf, type HostOptions } from './config/host-list.js';
import { heedImpatientCallers } from './impatient-callers.js';
import { keepaliveOf } from './config/keepalive.js';
import { checkPgAdapterOptions, type PgAdapterOptions } from './options.js';
import { isPermanent } from './connect/permanent.js';
import { Repertoire } from './prepared/repertoire.js';
import { QueryClock } from './query-clock.js';
import { dialect } from './config/rails-entry.js';
import { resetSession } from './reset.js';
import { Session, sessionOf } from './session.js';
import { transactions } from './transactions.js';
import { callUntraced, tracedLinks } from './untraced.js';

/** pg's options for a client, libpq's for several hosts, and, as `pg.Pool` takes it, a subclass of `pg.Client`. */
export type PgOptions = pg.ClientConfig & Pick<pg.PoolConfig, 'Client'> & HostOptions;

function createClient(config: PgOptions): pg.Client {
  const Client = (config.Client || pg.Client) as typeof pg.Client;
  const client = hidingInvalidUrl('pgAdapter', () => new Client(config));
  if (typeof (client.connection as pg.Connection | undefined)?.prependListener !== 'function') {
    throw new ConfigError(
      'pgAdapter: this Client does not show what the server says, so a dirty connection could not be told ' +
        'from a clean one. Use pg.Client or a subclass of it, not pg-native.',
    );
  }
  return client;
}

async function open(config: PgOptions, link: HostLink, settings: AdapterSettings): Promise<pg.Client> {
  const { signal, broken } = link;
  const keepalive = keepaliveOf(config);
  // pg would call `setKeepAlive` on a borrowed `stream`, which need not have it.
  const client = createClient(config.stream ? config : withKeys(config, keepalive));
  if (link.isRandom && !config.stream) shuffleAddresses(client);
  const session = new Session(client, settings, broken);
  // A socket can still fail while it is being abandoned.
  const ignore = (): void => {};
  client.on('error', ignore);
  await connectOrAbandon(
    signal,
    () => socketOf(client).destroy(),
    () =>
      new Promise<void>((resolve, reject) => {
        // A callback, because the server's next message may be in the same packet, and be a fatal one.
        const done = (error: Error | null): void => {
          if (error) return reject(error);
          session.connected();
          client.off('error', ignore);
          resolve();
        };
        if (tracedLinks.has(link)) client.connect(done);
        else callUntraced(client, 'connect', done);
      }),
  );
  if (config.stream && keepalive.keepAlive) {
    socketOf(client).setKeepAlive?.(true, keepalive.keepAliveInitialDelayMillis);
  }
  session.canceller.request = cancelRequester(client, config.stream);
  if (link.target) {
    const hangUp = (): void => void close(client).catch(ignore);
    await connectOrAbandon(signal, hangUp, () => assertKind(session, link));
  }
  heedImpatientCallers(session, session.taps);
  const limitMs = queryTimeoutOf(settings, link);
  if (limitMs !== Infinity) new QueryClock(session, limitMs, session.taps);
  return client;
}

function close(client: pg.Client): Promise<void> {
  const session = sessionOf(client);
  const cancel = session?.runningOwnQuery ? undefined : session?.canceller.request;
  return disconnect(client, cancel, session?.wire.unanswered ?? 0);
}

/**
 * The adapter for PostgreSQL, through the `pg` package. It is fenced, cursors and COPY streams included.
 *
 * A connection that comes back in a transaction, with a query in flight or listening to a channel is cleaned
 * or closed before anyone else gets it. A clean one costs no round trip.
 *
 * @param source - A URL, pg's options, an entry of `database.yml`, or a function giving one of them, called for
 * each connect. Without it, pg reads the `PG*` environment variables.
 *
 * @example
 * ```ts
 * import { createPool } from 'leasehold';
 * import { pgAdapter } from 'leasehold/pg';
 *
 * const pool = createPool({ adapter: pgAdapter(process.env.DATABASE_URL), size: 10 });
 * const { rows } = await pool.withConnection((db) => db.query('select now()'));
 * ```
 */
export function pgAdapter(
  source?: ConnectionSource<PgOptions>,
  options?: PgAdapterOptions,
): Adapter<pg.Client> {
  const reader = sourceReader<PgOptions>(dialect, source ?? {}, forFirstHost);
  const resolveSource = async (signal: AbortSignal): Promise<Plan<PgOptions>> =>
    reader.plan(await reader.fetch(signal));
  const { settings, maxPrepared } = checkPgAdapterOptions(options);
  const repertoire = maxPrepared > 0 ? new Repertoire(maxPrepared) : undefined;
  const connector = new Connector<PgOptions, pg.Client>(resolveSource, {
    async open(config, link) {
      const client = await open(config, link, settings);
      const prepare = (): Promise<void> => sessionOf(client)!.prepareRepeats(repertoire!);
      if (repertoire) await connectOrAbandon(link.signal, () => socketOf(client).destroy(), prepare);
      return client;
    },
    run: (client, sql) => sessionOf(client)!.query(sql),
    disconnect: close,
  });
  const connect = (given: Given, link: Link): Promise<pg.Client> =>
    connector.connect(link, reader.plan(given));

  return {
    async connect(link) {
      const given = await reader.fetch(link.signal);
      const list = hostListOf(given);
      return list ? chooseHost(list, link, { connect, disconnect: close }) : connect(given, link);
    },
    disconnect: close,
    ping: (client) => sessionOf(client)!.query('-- ping'),
    isDirty: (client) => sessionOf(client)!.isDirty,
    reset: (client, how) =>
      connector.afterReset(client, resetSession(sessionOf(client)!, how?.wipe === true)),
    established: (client) => sessionOf(client)!.establish(),
    // A borrowed `stream` need not have these two.
    ref: (client) => void socketOf(client).ref?.(),
    unref: (client) => void socketOf(client).unref?.(),
    detach: (client) => sessionOf(client)!.detach(),
    activity(client) {
      const session = sessionOf(client)!;
      return session.activity.report(session.transaction.isBegun);
    },
    isPermanent,
    fenced: true,
    fenceRules,
    transactions,
  };
}
