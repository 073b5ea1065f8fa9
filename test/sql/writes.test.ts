import { expect, test } from 'vitest';
import { writeInSql } from '../../src/sql/writes.js';

const ALL = ['postgres', 'mysql', 'sqlite'] as const;
const cases = (dialects, rows) =>
  dialects.flatMap((dialect) => rows.map((row) => [dialect, ...[row].flat()]));

test.each([
  ...cases(ALL, [
    ['insert into t values (1)', 'INSERT'],
    ['/* select */ -- select\n Update t set a = 1', 'UPDATE'],
    ["select ';'; delete from t", 'DELETE'],
    ['with a as (select 1) delete from t', 'DELETE'],
    ['with a as (select 1) update t set a = 1', 'UPDATE'],
    ['with a as (select 1) insert into t select * from a', 'INSERT'],
    ['begin; drop table t; commit', 'DROP'],
    ['call p()', 'CALL'],
    ['with a as (with b as (select 1) select 2), c (d) as (select 3) delete from t', 'DELETE'],
    ['with a as (select 1) upsert t', 'UPSERT'],
    ['with a (select 1) select 1', 'statement'],
    ['with a as (select 1', 'statement'],
    ["'secret'", 'statement'],
    ['analyze table t', 'ANALYZE'],
  ]),
  ...cases(
    ['postgres'],
    [
      ['with gone as (delete from t returning *) select * from gone', 'DELETE'],
      ['explain analyze update t set a = 1', 'UPDATE'],
      ['explain (format json, analyze) insert into t values (1)', 'INSERT'],
      ['select * into copy from t', 'SELECT INTO'],
      ['copy t (a, b) from stdin', 'COPY FROM'],
      ['copy (delete from t returning *) to stdout', 'DELETE'],
      ['prepare p (int) as insert into t values ($1)', 'INSERT'],
      ["select '\\'; truncate t", 'TRUNCATE'],
      ['/* /* */ select */ delete from t', 'DELETE'],
      ['do $$ begin end $$', 'DO'],
      ['with recursive a (id) as (select 1) cycle id set looped using path delete from t', 'DELETE'],
      ['with recursive a (id) as (select 1) search depth first by id set o update t set a = 1', 'UPDATE'],
      ['with a as materialized (with b as (select 1) delete from t) select 1', 'DELETE'],
      ['with a as (select 1) merge into t using a on true when matched then delete', 'MERGE'],
      ['with a as (select 1) select 1 as as into t', 'SELECT INTO'],
      ['explain ("analyze" \'on\') delete from t', 'DELETE'],
      ['explain analyze create table t as select 1', 'CREATE'],
      ['explain analyze execute p', 'EXECUTE'],
      ['copy s.to from stdin', 'COPY FROM'],
      ["prepare transaction 'a'", 'PREPARE'],
      ["commit prepared 'a'", 'COMMIT PREPARED'],
      ["select E'a'\n'\\''; delete from t", 'DELETE'],
    ],
  ),
  ...cases(
    ['mysql'],
    [
      ['# select\nreplace into t values (1)', 'REPLACE'],
      ['/*!50000 delete from t */', 'DELETE'],
      ['select 1--1; delete from t', 'DELETE'],
      ['set statement max_statement_time = 1 for update t set a = 1', 'UPDATE'],
      ['begin not atomic delete from t; end', 'BEGIN NOT ATOMIC'],
      ['set global read_only = 0', 'SET GLOBAL'],
      ['set @a = f(1, 2), @@global.read_only = 0', 'SET @@GLOBAL'],
      ['with a as (select 1) delete t.* from t', 'DELETE'],
      ['describe analyze delete t from t, u', 'DELETE'],
      ['analyze format = json delete from t', 'ANALYZE'],
      ["select 1e1into outfile 'a'", 'SELECT INTO'],
      ['/*!999999 select */ delete from t', 'statement'],
      ['with a as (select 1) /*M! select */ delete from t', 'statement'],
      ['reset master', 'RESET'],
      ['declare a int; begin delete from t; end', 'DECLARE'],
    ],
  ),
  ...['main.user_version = 3', 'journal_mode = wal', '"user_version"(3)', 'optimize', 'some_new_one'].map(
    (pragma) => ['sqlite', `pragma ${pragma}`, 'PRAGMA'],
  ),
  ['sqlite', 'with a as (select 1) insert or replace into t select * from a', 'INSERT'],
])('%s: %j is a write', (dialect, sql, write) => {
  expect(writeInSql(sql, dialect)).toBe(write);
});

test.each([
  ...cases(ALL, [
    '',
    '-- delete from t',
    'select \'a; delete from t\', "into" from updates; ',
    '(select 1) union (select 2)',
    "with a as (select replace(b, 'x', 'y'), max(c) merge from t) select * from a for update",
    'explain delete from t',
    'begin; savepoint a; rollback to a; commit',
  ]),
  ...cases(
    ['postgres'],
    [
      'select $x$ $$; delete from t $x$, $1, a$b$',
      "select E'\\'; delete from t'",
      'copy (select * from t) to stdout',
      'explain (analyze false) delete from t',
      'set search_path = a; show all',
      'select t.into, 1 as into from t',
      'prepare p (int) as select $1',
      'copy s.t (a, b) to stdout',
      'explain (analyze, format json) with a as not materialized (values (1)) table a',
      "with recursive a (id) as (select 1) search breadth first by id set o cycle id set c to 'y' default 'n' using p, b as (select 2) (select 3)",
    ],
  ),
  ...cases(
    ['mysql'],
    [
      "select '\\'; delete from t'",
      'select 1 into @a',
      'select `;drop`',
      'describe t',
      'with recursive a (id) as (select 1) cycle id restrict select * from a',
      'set @a = @@global.read_only, names utf8',
      '/*!40101 set names utf8 */; select /*!40001 sql_no_cache */ 1',
      'analyze format = json select 1',
      'start transaction read only',
    ],
  ),
  ...cases(
    ['sqlite'],
    [
      'pragma table_info(t)',
      'pragma user_version',
      'select [;drop]',
      'pragma main.journal_mode',
      'pragma cache_size = 1',
    ],
  ),
])('%s: %j is none', (dialect, sql) => {
  expect(writeInSql(sql, dialect)).toBeUndefined();
});

test.each([
  ['postgres', "select '\\''; delete from t -- '", 'single', 'none'],
  ['mysql', "select '\\'; delete from t -- '", 'none', 'both'],
  ['mysql', 'select 1 "\\"; delete from t -- "', 'single', 'both'],
] as const)('%s: %j is a write if the server may escape in %s', (dialect, sql, writes, reads) => {
  const verdicts = [writes, reads, undefined].map((escapes) => writeInSql(sql, dialect, escapes));
  expect(verdicts).toEqual(['DELETE', undefined, 'DELETE']);
});
