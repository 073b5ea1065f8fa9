import pg from 'pg';
import type { Adapter, Link } from '../../runtime/adapter.js';
import { ConfigError } from '../../runtime/errors.js';
import { hidingInvalidUrl } from '../shared/config/invalid-url.js';
import type { AdapterSettings } from '../shared/config/options.js';
import { Connector, type FreshOptions, type Plan } from '../shared/config/plan.js';
import { sourceReader, type ConnectionSource, type Given } from '../shared/config/source.js';
import { withKeys } from '../shared/config/with-keys.js';
import { connectOrAbandon } from '../shared/socket.js';
import { behindView } from '../../views/index.js';
import { forFirstHost, hostListOf, type HostOptions } from './config/host-list.js';
import { keepaliveOf } from './config/keepalive.js';
import { dialect } from './config/rails-entry.js';
import { cancelRequester } from './connect/cancel-request.js';
import { assertKind, chooseHost, shuffleAddresses, type HostLink } from './connect/choose-host.js';
import { useOneReadBuffer } from './connect/dial.js';
import { isPermanent } from './connect/permanent.js';
import { Conversation, conversationOf } from './conversation.js';
import { assertDriverIsHeard, assertDriverIsKnown } from './driver-check.js';
import { socketOf } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { checkPgAdapterOptions, type PgAdapterOptions } from './options.js';
import { resetSession } from './reset.js';
import { StatementCache } from './statements/cache.js';
import { findRoute } from './statements/route.js';
import { SeenStatements } from './statements/seen.js';
import { transactions } from './transactions.js';
import { connectUntraced, tracedLinks } from './untraced.js';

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

const of = (client: pg.Client): Conversation => conversationOf(client)!;
const close = (client: pg.Client): Promise<void> => of(client).close();
const ignore = (): void => {};

function logIn(conversation: Conversation, link: Link): Promise<void> {
  const { client } = conversation;
  return new Promise((resolve, reject) => {
    // A callback, because the server's next message may be in the same packet, and be a fatal one.
    const done = (error: Error | null): void => {
      if (error) return reject(error);
      try {
        assertDriverIsKnown(client);
        conversation.connected();
        resolve();
      } catch (refusal) {
        reject(refusal);
      }
    };
    if (tracedLinks.has(link)) client.connect(done);
    else connectUntraced(client, done);
  });
}

async function open(
  config: PgOptions,
  link: HostLink,
  fresh: FreshOptions<PgOptions> | undefined,
  settings: AdapterSettings,
  seen: SeenStatements | undefined,
): Promise<pg.Client> {
  const keepalive = keepaliveOf(config);
  // pg would call `setKeepAlive` on a borrowed `stream`, which need not have it.
  const client = createClient(config.stream ? config : withKeys(config, keepalive));
  if (!config.stream && client.constructor === pg.Client) useOneReadBuffer(client);
  if (link.isRandom && !config.stream) shuffleAddresses(client);
  const conversation = new Conversation(client, link, settings);
  // A socket can still fail while it is being abandoned.
  client.on('error', ignore);
  const drop = (): void => void socketOf(client).destroy();
  await connectOrAbandon(link.signal, drop, () =>
    logIn(conversation, link).then(() => assertDriverIsHeard(client, conversation.intake)),
  );
  client.off('error', ignore);
  if (config.stream && keepalive.keepAlive) {
    socketOf(client).setKeepAlive?.(true, keepalive.keepAliveInitialDelayMillis);
  }
  const { queue, session } = conversation;
  queue.canceller.requestCancel = cancelRequester(client, config.stream, fresh);
  const hangUp = (): void => void close(client).catch(ignore);
  if (link.target) await connectOrAbandon(link.signal, hangUp, () => assertKind(conversation, link));
  if (seen === undefined) return client;
  const route = await connectOrAbandon(link.signal, hangUp, () => findRoute(queue));
  if (route === 'blind pooler') seen.warnOfPooler();
  else session.cache = new StatementCache(session, seen, route === 'tracking pooler');
  return client;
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
    reader.plan(forFirstHost(await reader.fetch(signal)));
  const { settings, maxPrepared } = checkPgAdapterOptions(options);
  const seen = maxPrepared > 0 ? new SeenStatements(maxPrepared) : undefined;
  const connector = new Connector<PgOptions, pg.Client>(resolveSource, {
    open: (config, link, fresh) => open(config, link, fresh, settings, seen),
    run: (client, sql) => of(client).query(sql),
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
    ping(client) {
      // A block that may be retried pings through its view.
      const conversation = of(behindView(client));
      return conversation.role.ping((sql) => conversation.query(sql));
    },
    isDirty: (client) => of(client).isDirty,
    reset: (client, how) => connector.afterReset(client, resetSession(of(client), how?.wipe === true)),
    established: (client) => of(client).establish(),
    // A borrowed `stream` need not have these two.
    ref: (client) => void socketOf(client).ref?.(),
    unref: (client) => void socketOf(client).unref?.(),
    detach: (client) => of(client).detach(),
    activity: (client) => of(client).activity,
    takesSettings: true,
    isPermanent,
    fenced: true,
    fenceRules,
    transactions,
  };
}
