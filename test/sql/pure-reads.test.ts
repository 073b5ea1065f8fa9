import { expect, test } from 'vitest';
import { isPureRead } from '../../src/sql/pure-reads.js';

const BOTH = ['postgres', 'mysql'] as const;

test.each([
  ...BOTH.flatMap((dialect) => [
    [dialect, "select count(*), 'sleep(1)' from t where a in (1, 2) /* f() */;", true],
    [dialect, '(select 1) union (select * from (values (1)) as v (a))', true],
    [dialect, 'with a as (select 1) select substring(b from 1 for 2) from a', true],
    [dialect, 'select audit(1)', false],
    [dialect, 'select mine.lower(a) from t', false],
    [dialect, 'select * from t for update', false],
    [dialect, 'select 1; select 2', false],
    [dialect, 'with a as (select 1) delete from t', false],
    [dialect, 'show all', false],
    [dialect, "select '\\', audit(1) -- '", false],
    [dialect, '', false],
  ]),
  ['postgres', 'select pg_catalog.lower(a), jsonb_agg(b) from t', true],
  ['postgres', 'select "lower"(a) from t', false],
  ['postgres', 'select * from t for no key update', false],
  ['postgres', 'select * into u from t', false],
  ['mysql', 'select ifnull(a, @b) from t', true],
  ['mysql', 'select @a := 1', false],
  ['mysql', 'select 1 into @a', false],
  ['mysql', 'select * from t lock in share mode', false],
  ['mysql', 'select next value for s', false],
  ['mysql', "select get_lock('a', 1)", false],
])('%s: that %j only reads is %s', (dialect, sql, isPure) => {
  expect(isPureRead(sql, dialect)).toBe(isPure);
});
