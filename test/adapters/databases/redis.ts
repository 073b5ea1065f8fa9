import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { startRedis } from '../../support/redis.js';

export const redis = {
  name: 'Redis',
  hasTransactions: false,
  makeAdapter: redisAdapter,
  entry: ['redis', 'redisAdapter'],

  async start() {
    const server = await startRedis({ args: ['--maxclients', '11'] });
    const { admin, url } = server;
    const idsOf = async (pattern) =>
      String(await admin('CLIENT', 'LIST'))
        .split('\n')
        .filter((line) => pattern.test(line))
        .map((line) => Number(/^id=(\d+)/.exec(line)[1]));
    return {
      ...server,
      socketUrl: `unix://app:app-secret@${server.socketPath}`,
      missingDatabaseUrl: `${url}/99`,
      adapter: (options?) => redisAdapter(url, options),
      cachingAdapter: (options?) => redisAdapter({ url, RESP: 3, clientSideCache: {} }, options),
      clear: () => admin('FLUSHALL'),
      stored: () => admin('ZRANGE', 'items', 0, -1),
      connectionIds: () => idsOf(/ user=app /),
      slowQueries: () => idsOf(/ flags=b /),
      kill: (id) => admin('CLIENT', 'KILL', 'ID', id),
      addUser: (name, password) => admin('ACL', 'SETUSER', name, 'on', `>${password}`, '~*', '+@all'),
      // Its own replica, so that no other port is touched. It has no password for itself, and never syncs.
      setDemoted: (isDemoted) =>
        admin('REPLICAOF', ...(isDemoted ? ['127.0.0.1', server.port] : ['NO', 'ONE'])),
    };
  },

  add: (db, name) => db.zAdd('items', { score: 0, value: name }),
  addThroughProxy: (db, name) => redis.add(db, name),
  read: (db) => db.zRange('items', 0, -1),
  begin: (db) => db.sendCommand(['MULTI']),
  fail: (db) => db.sendCommand(['NO-SUCH-COMMAND']),
  failWith: (db, value) => db.sendCommand([`SET key ${value}`]),
  shown: { add: 'ZADD', fail: undefined, slow: 'BLPOP' },
  runSlowly: (db) => db.blPop('nothing', 0),
  idOf: (db) => db.clientId(),
  userOf: (db) => db.aclWhoAmI(),
  goElsewhere: async (db) => (await db.sendCommand(['SELECT', '3']), redis.add(db, 'elsewhere')),
  readThroughCache: (db) => redis.read(db),
  setSetting: (db, value) => db.clientSetName(String(value)),
  getSetting: async (db) => Number(await db.clientGetName()),
};
