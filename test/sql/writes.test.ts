import fc from 'fast-check';
import { expect, test } from 'vitest';
import { statementsOf, tokensOf } from '../../src/sql/lexer.js';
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
    ],
  ),
  ['sqlite', 'pragma main.user_version = 3', 'PRAGMA'],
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
    ],
  ),
  ...cases(['mysql'], ["select '\\'; delete from t'", 'select 1 into @a', 'select `;drop`', 'describe t']),
  ...cases(['sqlite'], ['pragma table_info(t)', 'pragma user_version', 'select [;drop]']),
])('%s: %j is none', (dialect, sql) => {
  expect(writeInSql(sql, dialect)).toBeUndefined();
});

test.each([
  ['postgres', 'create function f() returns int begin atomic select case when a then 1 end; end; commit', 2],
  ['postgres', 'create rule r as on insert to t do (notify a; notify b); commit', 2],
  ['sqlite', 'create trigger t after insert on a begin select 1; select 2; end; commit', 2],
  ['mysql', 'select 1; create definer = a@b procedure p() begin commit; rollback; end', 2],
] as const)('%s: a body is part of its statement in %j', (dialect, sql, count) => {
  expect(statementsOf(sql, dialect)).toHaveLength(count);
});

test('any text is cut into tokens that follow each other', () => {
  const pieces = fc.constantFrom(...`' " \` $$ $a$ /* */ /*! -- # \\ ; ( ) [ e 1 é \n`.split(' '), ' ');
  fc.assert(
    fc.property(fc.string({ unit: pieces }), fc.constantFrom(...ALL), (sql, dialect) => {
      let reached = 0;
      for (const { start, end } of tokensOf(sql, dialect)) {
        expect(reached <= start && start < end && end <= sql.length).toBe(true);
        reached = end;
      }
    }),
    { seed: 1, numRuns: 500 },
  );
});
