import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { startMysql } from '../../support/mysql.js';
import { findBinary } from '../../support/programs.js';

export const one = async (db, sql) => Object.values((await db.query(sql))[0][0])[0];

/** The numbers from 1 to `count`, up to 100 million, in a column `seq`. */
export function numbers(count) {
  const digits = `(${[...'0123456789'].map((digit) => `select ${digit} as d`).join(' union ')})`;
  const places = [...String(count - 1)].map((_, place) => place);
  const sum = places.map((place) => `p${place}.d * ${10 ** place}`).join(' + ');
  const tables = places.map((place) => `${digits} p${place}`).join(', ');
  return `select 1 + ${sum} as seq from ${tables} where ${sum} < ${count}`;
}

const add = (db, name) => db.execute('insert into items values (?)', [name]);

export const mysqlKind = (program) => ({
  program,
  name: program === 'mariadbd' ? 'MariaDB' : 'MySQL',
  hasTransactions: true,
  makeAdapter: mysql2Adapter,
  entry: ['mysql2', 'mysql2Adapter'],

  async start() {
    const server = await startMysql(program, { args: ['--max-connections=10'] });
    const { admin, url } = server;
    await admin(`create table app.items (name varchar(50) primary key);
      create database other; grant all on other.* to app;
      create table other.items as select 'elsewhere' as name;
      create procedure app.begin_and_fail() begin start transaction; signal sqlstate '45000'; end;
      create procedure app.give_up() begin rollback; signal sqlstate '45000'; end`);
    const column = async (sql) => (await admin(sql)).map((row) => Object.values(row)[0]);
    return {
      ...server,
      socketUrl: `mysql://app:app-secret@localhost/app?socketPath=${server.socketPath}`,
      missingDatabaseUrl: `${url}_missing`,
      adapter: (options?) => mysql2Adapter(url, options),
      clear: () => admin('delete from app.items'),
      stored: () => column('select name from app.items order by name'),
      connectionIds: () => column(`select id from information_schema.processlist where user = 'app'`),
      slowQueries: () =>
        column(`select id from information_schema.processlist where info like 'do benchmark%'`),
      kill: (id) => admin(`kill ${id}`),
      async restart() {
        await server.restart();
        await server.logInOnce('app', 'app-secret');
      },
      setDemoted: (isDemoted) => admin(`set global read_only = ${isDemoted}`),
    };
  },

  add,
  addThroughProxy: add,
  read: async (db) => (await db.query('select name from items order by name'))[0].map((row) => row.name),
  begin: (db) => db.query('begin'),
  rollBack: (db) => db.rollback(),
  commit: (db) => db.commit(),
  loseTransaction: (db) => db.query('call give_up()').catch(() => {}),
  fail: (db) => db.query('select * from missing'),
  failWith: (db, value) => db.query(`select "${value}" from missing # ${value}`),
  shown: {
    add: 'insert into items values (?)',
    fail: 'select ? from missing',
    slow: 'do benchmark(?, sha2(rand(), ?))',
  },
  // Unlike `sleep`, this never looks whether its client is still there.
  runSlowly: (db) => db.query(`do benchmark(1e12, sha2(rand(), 256))`),
  idOf: (db) => one(db, 'select connection_id()'),
  userOf: (db) => one(db, `select substring_index(current_user(), '@', 1)`),
  setSetting: (db, value) => db.query(`set @setting = ${value}`),
  getSetting: async (db) => Number(await one(db, 'select @setting')),
  takeLock: (db) => one(db, `select get_lock('job', 0)`),
  goElsewhere: (db) => db.query('use other'),
  readThroughCache: async (db) => (await db.execute('select name from items'))[0].map((row) => row.name),
});

/** The server that LEASEHOLD_MYSQL names, `mariadbd` or `mysqld`, and else MariaDB if it is installed. */
export const mysql = mysqlKind(
  process.env.LEASEHOLD_MYSQL || (findBinary('mariadbd') ? 'mariadbd' : 'mysqld'),
);
