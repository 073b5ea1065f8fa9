import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { series } from './setup.js';

// What a borrower can do with a client. The server needs `SCHEMA`.

export const SCHEMA = `create table notes (id int primary key, text text); create table copies (n int);
  create sequence tickets; create role tenant; grant all on notes, copies to tenant;
  create procedure become_tenant() language sql as $$ select set_config('app.tenant', 'a', false) $$;
  create function set_zone() returns text language sql as $$ select set_config('TimeZone', 'Asia/Tokyo', false) $$`;

const ignore = () => {};
const send = (text, values?) => (db) => db.query(text, values);
const byText = (texts) => Object.fromEntries(texts.map((text) => [text, send(text)]));
const lock = 'pg_advisory_lock(pg_backend_pid())';
export const echo = (value) => ({ name: 'echo', text: 'select $1::text', values: [value] });

/** These cannot change a session. */
export const plain = {
  ...byText([
    'select 1',
    '',
    'select 1; select 2',
    'select 1/0',
    'show search_path',
    'explain select 1',
    "insert into notes values (pg_backend_pid(), 'a') on conflict (id) do update set text = 'b'",
    'delete from notes where id = pg_backend_pid()',
    'select 1 as created_at, 2 as temp',
    'notify news',
    'begin',
    'commit',
    'rollback',
    'begin; savepoint a; rollback to a; release a; commit',
    'begin; set transaction read only; set constraints all deferred; commit',
    "begin; set local role tenant; set local app.tenant = 'a'; commit",
    "begin; set local timezone = 'Asia/Tokyo'",
    'begin; declare page cursor for select 1; fetch page; close page; commit',
    'select pg_advisory_xact_lock(pg_backend_pid())',
  ]),
  'a local set_config': send("select set_config('app.tenant', $1, true)", ['a']),
  'a named query': send(echo('first')),
  'a named query with an unsendable value': send(echo({ toPostgres: () => BigInt('unsendable') })),
  'a query in pages': send({ text: series(5), rows: 2 }),
  'a failing query in pages': send({ text: 'select 1/(n - 3) from generate_series(1, 5) n', rows: 2 }),
  'a callback': (db) => new Promise((resolve) => db.query('select $1::int', [1], resolve)),
  'a Query': (db) => once(db.query(new pg.Query(series(3)).on('error', ignore)), 'end'),
  'a cursor': (db) => db.query(new Cursor(series(3))).read(9),
  'a query stream': (db) => db.query(new QueryStream(series(250))).toArray(),
  'COPY TO': (db) => db.query(copyTo(`copy (${series(3)}) to stdout`)).toArray(),
  'COPY FROM': (db) => pipeline(Readable.from(['1\n']), db.query(copyFrom('copy copies from stdin'))),
};

/** Each of these leaves something in the session. */
export const changing = {
  ...byText([
    'set role tenant',
    'set session authorization tenant',
    "set local work_mem = '7MB'; SET/**/app.tenant = 'a'",
    "set local_preload_libraries = ''; set work_mem = '7MB'",
    'set session characteristics as transaction isolation level serializable',
    'reset search_path',
    'discard all',
    `select pg_catalog."set_config"('app.tenant', 'a', false)`,
    `select U&"set\\005fconfig"('app.tenant', 'a', false)`,
    "select set_config('app.a', 'a', true), set_config('app.tenant', 'a', not true)",
    "update pg_settings set setting = '7000' where name = 'work_mem'",
    'select set_zone()',
    `select ${lock}`,
    'select pg_try_advisory_lock_shared(pg_backend_pid())',
    `select ${lock}, 1/(random() * 0)::int`,
    'create temp table scratch ()',
    'create temporary table scratch_as as select 1',
    'select 1 into temp scratch_into',
    'select 1 into pg_temp.scratch_schema',
    'explain analyze create temp table scratch_explained as select 1',
    "select nextval('tickets')",
    'listen news',
    'prepare mine as select 1',
    'declare held cursor with hold for select 1',
    "do $$ begin execute 'set role tenant'; end $$",
    'do $$ begin set role tenant; commit; perform 1/0; end $$',
    'call become_tenant()',
  ]),
  'a named set_config': send({
    name: 'set',
    text: "select set_config('app.tenant', 'a', $1)",
    values: [false],
  }),
  'a lock through a cursor': (db) => db.query(new Cursor(`select ${lock}`)).read(9),
  'a SET through a query stream': (db) => db.query(new QueryStream("set app.tenant = 'a'")).toArray(),
  'a lock through COPY': (db) => db.query(copyTo(`copy (select ${lock}) to stdout`)).toArray(),
  'a type parser': (db) => db.setTypeParser(pg.types.builtins.INT4, () => 'mine'),
};

const impatient = (query) => Object.assign(query, { query_timeout: 5, callback: ignore });

/** These leave work unfinished, or confuse the driver. `later` is given what to try after the lease. */
export const careless = {
  ...byText([
    'select pg_sleep(0.03)',
    'deallocate all',
    'deallocate echo',
    'begin; select 1/0',
    'copy copies from stdin',
  ]),
  'a query that times out': send({ text: 'select pg_sleep(0.03)', query_timeout: 5 }),
  'a cursor that times out': (db) => db.query(impatient(new Cursor('select pg_sleep(0.03)'))).read(1),
  'a cursor that times out and fails': (db) =>
    db.query(impatient(new Cursor('select pg_sleep(0.02)::text::int'))).read(1),
  'a query stream that times out': (db) =>
    db.query(impatient(new QueryStream('select pg_sleep(0.03)'))).toArray(),
  'an empty cursor, read and closed at once'(db) {
    const cursor = db.query(new Cursor(''));
    return Promise.all([cursor.read(1), cursor.close()]);
  },
  'an open cursor'(db, later) {
    const cursor = db.query(new Cursor(series(9)));
    later(() => Promise.all([cursor.read(1), cursor.close()]));
    return cursor.read(1);
  },
  'a failed cursor'(db, later) {
    const cursor = db.query(new Cursor('select 1/0'));
    later(() => cursor.close());
    return cursor.read(1);
  },
  'an unread query stream'(db, later) {
    const stream = db.query(new QueryStream(series(999))).on('error', ignore);
    later(() => stream.toArray());
  },
  'an unread COPY TO'(db, later) {
    const copy = db.query(copyTo(`copy (${series(9999)}) to stdout`)).on('error', ignore);
    later(() => copy.toArray());
  },
  'an open COPY FROM'(db, later) {
    const copy = db.query(copyFrom('copy copies from stdin')).on('error', ignore);
    later(() => copy.destroy());
    return new Promise((resolve) => copy.write('1\n', resolve));
  },
  'a query for later': (db, later) => later(() => db.query('set role tenant')),
  'a killed backend': send('select pg_terminate_backend(pg_backend_pid())'),
  'an end': (db) => db.end(),
};

const STATE = `select current_user, session_user, 1::int4 as parsed,
  coalesce(current_setting('app.tenant', true), '') as tenant,
  current_setting('transaction_isolation') as isolation, current_setting('transaction_read_only') as read_only,
  array(select name || '=' || setting from pg_settings where source = 'session' and name !~ '^transaction_') as settings,
  array(select relname::text from pg_class where relnamespace = pg_my_temp_schema()) as tables,
  array(select mode from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()) as locks,
  array(select pg_listening_channels()) as channels,
  array(select name from pg_prepared_statements where from_sql) as prepared,
  array(select name from pg_cursors) as cursors`;

/** All that a borrower can see of its session. */
export async function sessionState(db) {
  const ticket = await db.query('select lastval()').then(
    ({ rows }) => rows,
    ({ code }) => code,
  );
  return { ...(await db.query(STATE)).rows[0], ticket };
}
