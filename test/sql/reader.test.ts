import fc from 'fast-check';
import { expect, test } from 'vitest';
import { transactionTextOf } from '../../src/adapters/shared/sql-transactions.js';
import { isPureRead } from '../../src/sql/pure-reads.js';
import { firstWords, SqlReader } from '../../src/sql/reader.js';
import { writeInSql } from '../../src/sql/writes.js';
import { seeded, statementsOf } from './support.js';

const dialects = fc.constantFrom('postgres', 'mysql', 'sqlite');
const pieces = fc.constantFrom(
  ...`' " \` $$ $a$ $a $1 /* */ /*! * / -- # \\ ; ( ) [ , . e 1 0x é \n @ u&`.split(' '),
  ...'select,with a as (,begin,begin atomic,end,create function,create trigger,set statement for,into,explain (,'
    .split(',')
    .map((words) => `${words} `),
);

test.each([
  ['postgres', 'create function f() returns int begin atomic select case when a then 1 end; end; commit', 2],
  ['postgres', 'create rule r as on insert to t do (notify a; notify b); commit', 2],
  ['postgres', 'create view v as select begin atomic from t; commit', 2],
  ['sqlite', 'create trigger t after insert on a begin select 1; select 2; end; commit', 2],
  ['mysql', 'select 1; create definer = a@b procedure p() begin commit; rollback; end', 2],
  ['mysql', 'create definer = event@a.b view v as select 1 event; select :a; commit', 3],
  ['mysql', 'again: loop commit; end loop', 1],
] as const)('%s: a body is part of its statement in %j', (dialect, sql, count) => {
  expect(statementsOf(sql, dialect)).toHaveLength(count);
});

test.each([
  [
    'postgres',
    `a$1 $1 ? "b""" U&'c' $x$d$x$ 1e-5f`,
    'word:A$1 parameter:$1 sign:? name:B"" text:C text:D number:1E-5 word:F',
  ],
  [
    'mysql',
    '@a @@b.c ? `d` "e" x\'1f\' $f',
    'variable:@A variable:@@B sign:. word:C parameter:? name:D text:E text:1F word:$F',
  ],
  [
    'sqlite',
    '\ufeff?1 :a @b $c [d e] "f"',
    'parameter:?1 parameter::A parameter:@B parameter:$C name:D E name:F',
  ],
] as const)('%s: the tokens of %j', (dialect, sql, expected) => {
  const reader = new SqlReader(sql, dialect);
  const tokens = [];
  for (reader.nextStatement(); reader.kind !== 'end'; reader.next())
    tokens.push(`${reader.kind}:${reader.unquoted}`);
  expect(tokens.join(' ')).toBe(expected);
});

test('any text is cut into tokens that follow each other', () => {
  const property = fc.property(fc.string({ unit: pieces }), dialects, (sql, dialect) => {
    let reached = 0;
    for (const reader = new SqlReader(sql, dialect); reader.nextStatement();) {
      do {
        expect(reached <= reader.start && reader.start < reader.end && reader.end <= sql.length).toBe(true);
        reached = reader.end;
      } while (reader.next());
    }
  });
  fc.assert(property, seeded(500));
});

/** How many characters `read` looks at, or copies. Every loop of the lexer goes through one of these three. */
function stepsOf(read) {
  const { charCodeAt, indexOf, slice } = String.prototype;
  let steps = 0;
  Object.assign(String.prototype, {
    charCodeAt(at) {
      return (steps++, charCodeAt.call(this, at));
    },
    indexOf(part, from = 0) {
      const at = indexOf.call(this, part, from);
      return ((steps += 1 + (at === -1 ? this.length : at) - from), at);
    },
    slice(...range) {
      const part = slice.apply(this, range);
      return ((steps += part.length), part);
    },
  });
  try {
    read();
  } finally {
    Object.assign(String.prototype, { charCodeAt, indexOf, slice });
  }
  return steps;
}

test('the work grows no faster than the text, whatever is repeated in it', () => {
  const part = (minLength) => fc.string({ unit: pieces, minLength, maxLength: 4 });
  const property = fc.property(part(0), part(1), part(0), dialects, (head, unit, tail, dialect) => {
    const [short, long] = [60, 600].map((count) => {
      const sql = head + unit.repeat(count) + tail;
      return stepsOf(() => {
        statementsOf(sql, dialect);
        writeInSql(sql, dialect);
        transactionTextOf(sql, dialect);
        if (dialect !== 'sqlite') isPureRead(sql, dialect);
      });
    });
    expect(long).toBeLessThan(12 * short);
  });
  fc.assert(property, seeded(200));
});

test('a question about the start of a text reads no further', () => {
  expect(
    stepsOf(() => firstWords(`insert into t values ${'(1), '.repeat(10_000)}`, 'postgres', 2)),
  ).toBeLessThan(100);
});

test.each(['postgres', 'mysql', 'sqlite'] as const)('%s: no size or depth overflows the stack', (dialect) => {
  const count = 200_000;
  for (const filler of [
    `/* ${`* ${'a'.repeat(48)}`.repeat(count)}*/`,
    ' '.repeat(count),
    `-- ${'a'.repeat(count)}\n`,
  ]) {
    expect(transactionTextOf(`${filler}commit${filler}`, dialect).steps).toEqual([{ kind: 'commit' }]);
    expect(writeInSql(`select '${filler}'; ${filler} delete from t`, dialect)).toBe('DELETE');
  }
  const nested = (query) => `${'with a as ('.repeat(count / 10)}${query}${') select 1'.repeat(count / 10)}`;
  expect([nested('select 1'), nested('delete from t')].map((sql) => writeInSql(sql, dialect))).toEqual([
    undefined,
    'DELETE',
  ]);
});
