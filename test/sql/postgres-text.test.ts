import { expect, it } from 'vitest';
import { postgresTextOf, statementsIn } from '../../src/sql/postgres-text.js';

const read = (text) => postgresTextOf(text, 'none');

it.each([
  ['(select 1) union select 2', 'plain'],
  ['COPY t FROM stdin', 'copy'],
  ['do $$ begin commit; end $$', 'procedure'],
  ['start transaction', 'begin'],
  ['END WORK', 'commit'],
  ["prepare transaction 'a'", 'commit'],
  ["commit prepared 'a'", 'other'],
  ['abort and chain', 'rollback'],
  ['rollback /* to */ transaction', 'rollback'],
  ["rollback prepared 'a'", 'other'],
  ['rollback transaction /* x */ to a', 'rollback-to'],
  ['savepoint a', 'savepoint'],
  ['release a', 'release'],
  ['set local transaction read only', 'set-transaction'],
  ['set transaction.mine = 1', 'other'],
  ['prepare transaction as select 1', 'other'],
])('%s is of the kind %s', (text, kind) => {
  expect(read(text)).toMatchObject({ count: 1, kinds: [kind] });
});

it.each([
  "select * from t where note = 'create' -- set_config",
  'insert into shop.t (a, b) values (lower($1), now()) on conflict (a) do update set (b) = (1) returning *',
  'with recursive r (n) as (select 1) select count(*) from r',
  "select pg_catalog.set_config('a.b', lower('C'), true)",
  "set local role = guest; set constraints all deferred; declare c cursor for select 1; lock t; notify a, 'b'",
])('%s leaves nothing in the session', (text) => {
  expect(read(text).changesSession).toBe(false);
});

it.each([
  'select set_limit(0.9)',
  'select setseed(0.5)',
  'select mine.lower(1)',
  'select mine.pg_sleep(1)',
  'select "lower"(1)',
  "select set_config('a.b', 'c', $1)",
  "select set_config('a.b', set_config('a.c', 'd', false), true)",
  'set local.mine = 1',
  'set local = 1',
  'select 1; set work_mem = 1',
  'explain execute mine',
  'declare c cursor with hold for select 1',
  'select 1 into t',
  'vacuum',
  "select 'never closed",
])('%s may leave something', (text) => {
  expect(read(text).changesSession).toBe(true);
});

it.each([
  ["select 'a; b', '$5', 'snow', now()", true],
  ['insert into t values ($1) on conflict (a) where b do update set c = $2', true],
  ['insert into t values ($1) on conflict (coalesce(a, $2)) do nothing', false],
  ["select date 'Tomorrow'", false],
  ["select U&'\\006Eow'::date", false],
  ["select set_config('a.b', 'c', true)", false],
  ['update pg_settings set setting = $1', false],
  ['select 1; select 2', false],
  ['show work_mem', false],
  ['', false],
])('%s can be prepared: %s', (text, isPreparable) => {
  expect(read(text).isPreparable).toBe(isPreparable);
});

it('splits a text as the server reads its strings', () => {
  const text = "begin; select 'a\\'; commit -- '; ;";
  expect([...statementsIn(text, 'none')].map(([, kind]) => kind)).toEqual(['begin', 'plain', 'commit']);
  expect([...statementsIn(text, 'single')]).toEqual([
    ['begin', 'begin'],
    ["select 'a\\'; commit -- '", 'plain'],
  ]);
  expect([read(text).count, postgresTextOf(text, 'single').count]).toEqual([3, 2]);
});
