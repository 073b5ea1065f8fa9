const COMMANDS = [
  'MULTI',
  'EXEC',
  'DISCARD',
  'WATCH watched',
  'SELECT 3',
  'SET echo first',
  'CLIENT SETNAME 7',
  'CLIENT NO-EVICT ON',
  'CLIENT TRACKING OFF',
  'CLIENT REPLY SKIP',
  'CLIENT REPLY OFF',
  'HELLO 2',
  'AUTH default admin-secret',
  'RESET',
  'SUBSCRIBE news',
  'BLPOP nothing 0',
  'NONSENSE',
];

export const redisActs = {
  adapterFor: (server, options) => server.cachingAdapter(options),

  acts: {
    ...Object.fromEntries(COMMANDS.map((command) => [command, (db) => db.sendCommand(command.split(' '))])),
    get: (db) => db.get('echo'),
    'get elsewhere': (db) => Promise.all([db.select(4), db.set('echo', 'first'), db.get('echo')]),
    select: (db) => db.select(2),
    watch: (db) => db.watch('watched'),
    multi: (db) => db.multi().incr('count').select(5).exec(),
    'multi, never run': (db) => void db.multi().incr('count'),
    pipeline: (db) => db.multi().echo('first').addCommand(['MULTI']).execAsPipeline(),
    script: (db) => db.eval(`redis.call('select', 6); return 'first'`),
    scan: (db) => db.scanIterator().next(),
    'a bad argument': (db) => db.sendCommand(['ECHO', {}]),
    'an aborted command': (db) => db.withAbortSignal(AbortSignal.abort()).echo('first'),
    'a type mapping': (db) => db.withTypeMapping({ 36: Buffer }).get('echo'),
    asap: (db) => db.asap().sendCommand(['SELECT', '1']),
    subscribe: (db) => db.subscribe('news', () => {}),
    unsubscribe: (db) => db.unsubscribe(),
    monitor: (db) => db.monitor(() => {}),
    reset: (db) => db.reset(),
    quit: (db) => db.quit(),
    destroy: (db) => db.destroy(),
  },

  async echo(db, text) {
    await db.set('watched', text);
    // A WATCH left on would make this fail.
    const [, queued] = await db.multi().set('echo', text).echo(text).exec();
    return [queued, await db.echo(text), await db.get('echo')];
  },

  async sessionOf(db) {
    const { name, db: database, flags, user, resp, multi, sub, redir } = await db.clientInfo();
    return { name, database, flags, user, resp, multi, sub, redir, tracking: await db.clientTrackingInfo() };
  },
};
