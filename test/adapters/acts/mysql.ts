import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { numbers } from '../databases/mysql.js';

const ECHO = 'select ? as text, database() as place';
/** These differ from one statement or connection to the next. */
const VOLATILE =
  /^(timestamp|rand_seed.|statement_id|pseudo_thread_id|identity|last_insert_id|last_gtid|(warning|error)_count)$/;

const STATEMENTS = [
  'begin',
  'commit',
  'rollback',
  'savepoint mine',
  'set autocommit = 0',
  'set transaction read only',
  'set session transaction isolation level serializable',
  'set @setting = 7',
  'select @setting := 8',
  'select 9 into @setting',
  `set time_zone = '+05:00'`,
  `set sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES'`,
  'set names latin1',
  'use other',
  'use app',
  `do get_lock('mine', 0)`,
  `select get_lock('mine', 0)`,
  'lock tables app.items read',
  'handler app.items open',
  'create temporary table app.scratch (a int)',
  'create table app.items (a int)',
  `prepare mine from 'select 1'`,
  `xa start 'mine'`,
  'call app.give_up()',
  'call app.begin_and_fail()',
  'insert into app.items values (uuid())',
  'select * from missing',
  'do 1; begin; select nothing',
];

const succeeds = (db, sql) =>
  db.query(sql).then(
    () => true,
    () => false,
  );

export const mysqlActs = {
  adapterFor: (server, options) => mysql2Adapter({ ...server.options, multipleStatements: true }, options),

  acts: {
    ...Object.fromEntries(STATEMENTS.map((sql) => [sql, (db) => db.query(sql)])),
    execute: (db) => db.execute(ECHO, ['first']),
    'execute elsewhere': (db) => Promise.all([db.query('use other'), db.execute(ECHO, ['first'])]),
    'execute a SET': (db) => db.execute('set @setting = ?', [7]),
    'execute with a bad value': (db) => db.execute(ECHO, [undefined]),
    prepare: async (db) => (await db.prepare(ECHO)).execute(['first']),
    'prepare and close': async (db) => (await db.prepare(ECHO)).close(),
    unprepare: (db) => db.unprepare(ECHO),
    beginTransaction: (db) => db.beginTransaction(),
    ping: (db) => db.ping(),
    reset: (db) => db.reset(),
    changeUser: (db) => db.changeUser({ database: 'other' }),
    'changeUser, refused': (db) => db.changeUser({ user: 'nobody', password: 'wrong' }),
    callback: (db) => new Promise((done) => db.connection.query(ECHO, ['first'], done)),
    stream: (db) => db.connection.query(numbers(100)).stream().toArray(),
    'stream, half read': (db) =>
      db.connection.query(numbers(1000)).stream({ highWaterMark: 1 })[Symbol.asyncIterator]().next(),
    timeout: (db) => db.query({ sql: 'do sleep(0.02)', timeout: 1 }),
    'a typeCast that throws': (db) => db.query({ sql: 'select 1', typeCast: () => JSON.parse('{') }),
    'a setting of the driver': (db) => void (db.config.dateStrings = true),
    pause: (db) => db.pause(),
    end: (db) => db.end(),
    destroy: (db) => db.destroy(),
  },

  async echo(db, text) {
    const answers = await Promise.all([db.query(ECHO, [text]), db.execute(ECHO, [text])]);
    return answers.map(([[row]]) => (row.place === 'app' ? row.text : row));
  },

  async sessionOf(db) {
    const [variables] = await db.query('show session variables');
    const [[facts]] = await db.query(
      `select @setting, current_user(), is_used_lock('mine') <=> connection_id(), date('2000-01-01')`,
    );
    return {
      ...Object.fromEntries(variables.filter((row) => !VOLATILE.test(row.Variable_name)).map(Object.values)),
      ...facts,
      hasScratch: await succeeds(db, 'select * from scratch'),
      hasHandler: await succeeds(db, 'handler items read first'),
      hasStatement: await succeeds(db, 'deallocate prepare mine'),
    };
  },
};
