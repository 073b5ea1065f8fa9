import { pgAdapter } from '../../../src/adapters/pg/index.js';
import { startPostgres } from '../../support/postgres.js';
import { eventually } from '../support.js';

const one = async (db, sql) => Object.values((await db.query(sql)).rows[0])[0];

export const postgres = {
  name: 'PostgreSQL',
  hasTransactions: true,
  makeAdapter: pgAdapter,
  entry: ['pg', 'pgAdapter'],

  async start() {
    const server = await startPostgres({ settings: { max_connections: 13 } });
    await server.query(`create role app login password 'app-secret';
      create table items (name text primary key); grant all on items to app`);
    const url = `postgres://app:app-secret@127.0.0.1:${server.port}/postgres`;
    const column = async (sql) => (await server.query(sql)).map((row) => Object.values(row)[0]);
    return {
      url,
      port: server.port,
      socketUrl: `postgres://app:app-secret@/postgres?host=${server.socketFolder}&port=${server.port}`,
      missingDatabaseUrl: `${url}_missing`,
      adapter: (options?) => pgAdapter(url, options),
      stop: server.stop,
      restart: () => server.restart({ crash: true }),
      clear: () => server.query('delete from items'),
      stored: () => column('select name from items order by name'),
      connectionIds: () => column(`select pid from pg_stat_activity where usename = 'app'`),
      slowQueries: () => column(`select pid from pg_stat_activity where wait_event = 'PgSleep'`),
      kill: (id) => server.query('select pg_terminate_backend($1)', [id]),
      addUser: (name, password) => server.query(`create role ${name} login password '${password}'`),
      async setDemoted(isDemoted) {
        const setting = isDemoted ? 'on' : 'off';
        await server.query(`alter system set default_transaction_read_only = ${setting}`);
        await server.query('select pg_reload_conf()');
        await eventually(async () => {
          if ((await column('show transaction_read_only'))[0] !== setting) throw new Error('Not reloaded.');
        });
      },
    };
  },

  add: (db, name) => db.query('insert into items values ($1)', [name]),
  addThroughProxy: (db, name) => postgres.add(db, name),
  read: async (db) => (await db.query('select name from items order by name')).rows.map((row) => row.name),
  begin: (db) => db.query('begin'),
  rollBack: (db) => db.query('rollback'),
  commit: (db) => db.query('commit'),
  /** Makes the server give up the transaction, with an error that the borrower swallows. */
  loseTransaction: (db) => db.query('select 1 / 0').catch(() => {}),
  fail: (db) => db.query('select * from missing'),
  runSlowly: (db) => db.query('select pg_sleep(600)'),
  idOf: (db) => one(db, 'select pg_backend_pid()'),
  userOf: (db) => one(db, 'select current_user'),
  takeLock: async (db) => Number(await one(db, 'select pg_try_advisory_lock(1)')),
  setSetting: (db, value) => db.query(`set my.setting = ${value}`),
  getSetting: async (db) => Number(await one(db, `select current_setting('my.setting', true)`)),
};
