import { one } from '../databases/sqlite.js';

const INSERT = 'insert into main.items values (random()) returning name';
const MANY_ROWS =
  'with recursive n (i) as (values (1) union all select i + 1 from n where i < 500) select * from n left join items';
const PRAGMAS = 'cache_size foreign_keys recursive_triggers defer_foreign_keys temp_store busy_timeout'.split(
  ' ',
);

const STATEMENTS = [
  'begin',
  'begin immediate',
  'commit',
  'rollback',
  'savepoint mine',
  'release mine',
  'pragma cache_size = 7',
  'pragma recursive_triggers = 1',
  'pragma case_sensitive_like(1)',
  'create temp table scratch (a)',
  'create view "temp".mine as select 1',
  `attach ':memory:' as extra`,
  `insert or rollback into items values ('twin'), ('twin')`,
  'select * from missing',
  INSERT,
];

/** Keeps the statements, as the garbage collector would otherwise end them by chance. */
const kept = [];
const prepare = (db, sql) => kept[kept.push(db.prepare(sql)) - 1];

const underLock =
  (lock, use) =>
  (db, { outside }) => {
    outside.exec(lock);
    try {
      use(db);
    } finally {
      outside.exec('rollback');
    }
  };

export const sqliteActs = {
  adapterFor: (server, options) => server.adapter(options, 'pragma busy_timeout = 0'),

  acts: {
    ...Object.fromEntries(STATEMENTS.map((sql) => [sql, (db) => db.exec(sql)])),
    ...Object.fromEntries(STATEMENTS.map((sql) => [`run ${sql}`, (db) => prepare(db, sql).run()])),
    get: (db) => prepare(db, MANY_ROWS).get(),
    'iterate, half': (db) => prepare(db, MANY_ROWS).iterate().next(),
    'iterate a write': (db) => prepare(db, INSERT).iterate().next(),
    'write under a lock': underLock('begin immediate', (db) => prepare(db, INSERT).all()),
    'read under a lock': underLock('begin exclusive', (db) => prepare(db, MANY_ROWS).get()),
    'commit under a lock': underLock('begin; select * from items', (db) => prepare(db, 'commit').run()),
    pragma: (db) => db.pragma('cache_size = 8'),
    transaction: (db) => db.transaction(() => db.exec(`${INSERT}; select nothing`))(),
    function: (db) => db.function('upper', (text) => `${text}!`),
    close: (db) => db.close(),
  },

  echo: (db, text) => [db.prepare('select ? as text').get(text).text, one(db, `select '${text}'`)],

  sessionOf: (db) =>
    [
      ...PRAGMAS.map((name) => `pragma ${name}`),
      'select count(*) from sqlite_temp_master',
      'select count(*) from pragma_database_list where seq > 1',
      `select upper('a') || ('a' like 'A')`,
    ].map((sql) => one(db, sql)),
};
