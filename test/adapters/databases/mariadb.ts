import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { startMariadb } from '../../support/mariadb.js';

export const one = async (db, sql) => Object.values((await db.query(sql))[0][0])[0];

export const mariadb = {
  name: 'MariaDB',
  hasTransactions: true,
  makeAdapter: mysql2Adapter,
  entry: ['mysql2', 'mysql2Adapter'],

  async start() {
    const server = await startMariadb({ args: ['--max-connections=10'] });
    const { admin, url } = server;
    await admin(`create table app.items (name varchar(50) primary key);
      create database other; grant all on other.* to app;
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
      addUser: (name, password) =>
        admin(`create user ${name} identified by ?; grant all on app.* to ${name}`, [password]),
      setDemoted: (isDemoted) => admin(`set global read_only = ${isDemoted}`),
    };
  },

  add: (db, name) => db.execute('insert into items values (?)', [name]),
  addThroughProxy: (db, name) => mariadb.add(db, name),
  read: async (db) => (await db.query('select name from items order by name'))[0].map((row) => row.name),
  begin: (db) => db.query('begin'),
  rollBack: (db) => db.rollback(),
  loseTransaction: (db) => db.query('call give_up()').catch(() => {}),
  fail: (db) => db.query('select * from missing'),
  // Unlike `sleep`, this never looks whether its client is still there.
  runSlowly: (db) => db.query(`do benchmark(1e12, md5('a'))`),
  idOf: (db) => one(db, 'select connection_id()'),
  userOf: (db) => one(db, `select substring_index(current_user(), '@', 1)`),
  setSetting: (db, value) => db.query(`set @setting = ${value}`),
  getSetting: async (db) => Number(await one(db, 'select @setting')),
};
