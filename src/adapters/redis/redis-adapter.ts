import type {
  RedisClientOptions,
  RedisClientType,
  RedisFunctions,
  RedisModules,
  RedisScripts,
  RespVersions,
  TypeMapping,
} from 'redis';
import type { Adapter } from '../../runtime/adapter.js';
import { checkAdapterOptions, type AdapterOptions } from '../shared/config/options.js';
import { queryTimeoutOf } from '../shared/query-timeout.js';
import { sourceResolver, type ConnectionSource } from '../shared/config/source.js';
import { needsWipe } from '../shared/wiping.js';
import { CommandTable } from './command-table.js';
import { connect, destroy, ping } from './connect.js';
import type { Client } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { isPermanent } from './permanent.js';
import { dialect } from './config/rails-entry.js';
import { resetSession } from './reset.js';
import { sessionOf } from './session.js';

/**
 * The adapter for Redis, through the `redis` package, with the driver's own reconnecting and offline queue
 * turned off. It is fenced, `multi()`, iterators and modules included.
 *
 * A connection that comes back in a MULTI, watching, in another database, subscribed or blocked is cleaned or
 * closed before anyone else gets it. A clean one costs no round trip.
 *
 * @param source - A URL, the options of `createClient`, an entry of Rails' `cable.yml`, or a function giving one of
 * them, called for each connect.
 *
 * @example
 * ```ts
 * import { createPool } from 'leasehold';
 * import { redisAdapter } from 'leasehold/redis';
 *
 * const pool = createPool({ adapter: redisAdapter(process.env.REDIS_URL), size: 10 });
 * const job = await pool.withConnection((redis) => redis.blPop('jobs', 5));
 * ```
 */
export function redisAdapter<
  Modules extends RedisModules = Record<never, never>,
  Functions extends RedisFunctions = Record<never, never>,
  Scripts extends RedisScripts = Record<never, never>,
  Resp extends RespVersions = 3,
  Mapping extends TypeMapping = Record<never, never>,
>(
  source: ConnectionSource<RedisClientOptions<Modules, Functions, Scripts, Resp, Mapping>> | undefined,
  options?: AdapterOptions,
): Adapter<RedisClientType<Modules, Functions, Scripts, Resp, Mapping>> {
  const resolveSource = sourceResolver<object>(dialect, source);
  const settings = checkAdapterOptions('redisAdapter', options);
  const table = new CommandTable();

  const adapter: Adapter<Client> = {
    async connect(link) {
      return connect((await resolveSource(link.signal)).options, link, queryTimeoutOf(settings, link), table);
    },
    // Not at once: after reporting a lost socket, the driver gives its error to the commands in flight.
    disconnect: (client) => Promise.resolve(client).then(destroy),
    ping,
    isDirty(client) {
      const session = sessionOf(client)!;
      return session.isDirty || needsWipe(settings, session);
    },
    reset(client, asked) {
      const session = sessionOf(client)!;
      return resetSession(session, needsWipe(settings, session, asked));
    },
    established: (client) => sessionOf(client)!.establish(),
    ref: (client) => client.ref(),
    unref: (client) => client.unref(),
    detach: (client) => sessionOf(client)!.detach(),
    activity(client) {
      const { last, inMulti, serverId } = sessionOf(client)!;
      return { ...last.activity, inTransaction: inMulti, serverId };
    },
    isPermanent,
    fenced: true,
    fenceRules,
  };
  return adapter as unknown as Adapter<RedisClientType<Modules, Functions, Scripts, Resp, Mapping>>;
}
