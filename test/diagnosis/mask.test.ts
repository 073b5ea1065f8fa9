import fc from 'fast-check';
import { expect, it } from 'vitest';
import { mask } from '../../src/diagnosis/mask.js';

const raw = String.raw;

it.each([
  [
    `update orders set note = 'it''s', total = -1.5e-3 where id = $1`,
    'update orders set note = ?, total = -? where id = $1',
  ],
  [
    `select "t1"."a b", 0xFF, 1_000, .5, TRUE, x'1f', U&'d', null`,
    'select "t1"."a b", ?, ?, ?, ?, ?, ?, null',
  ],
  [raw`select E'a\'b', 'c:\\', 'a\nb' from t`, 'select ?, ?, ? from t'],
  [`select $$it's$$, $a$ $A$ $b$ $a$, a$b$ from t`, 'select ?, ?, a$b$ from t'],
  [`/* a /* 'b */ c */ select -- it's\n  a`, 'select a'],
  ['/* a /* b /* c */ d */ e */ select', 'select'],
  [raw`select 'a\' , secret , 'b'`, 'select …'],
  [`select a, 'open`, 'select a, …'],
  ['select a, $x$ open', 'select a, …'],
  ['select a /* open', 'select a …'],
  ['set app.tenant = acme; select a; SET x TO "b", c', 'set app.tenant = ?; select a; SET x TO ?, ?'],
  ['ALTER DATABASE shop SET app.secret TO "hunter2"', 'ALTER DATABASE shop SET app.secret TO ?'],
  [
    'alter role app in database shop set app.key = hunter2, b',
    'alter role app in database shop set app.key = ?, ?',
  ],
  ['alter system set ssl_passphrase_command to delete', 'alter system set ssl_passphrase_command to ?'],
  [
    'create function f() returns int set a.b = hunter2 return 1',
    'create function f() returns int set a.b = ? return ?',
  ],
  ['create subscription s with (token = "hunter2")', 'create subscription s with (token = ?)'],
  [
    'create role app with login password "hunter2" in role web',
    'create role app with login password ? in role web',
  ],
  [
    'alter function f(replace text) set a.select to hunter2',
    'alter function f(replace text) set a.select to ?',
  ],
  ['alter table users add password text', 'alter table users add password text'],
  ['create view v as select * from t join u on a = b', 'create view v as select * from t join u on a = b'],
  ['explain update t set a = b, c = 12ab', 'explain update t set a = b, c = ?'],
  ['select "a\n\u001b[2Jb"', 'select "a [2Jb"'],
])('masks PostgreSQL: %s', (sql, masked) => expect(mask(sql, 'postgresql')).toBe(masked));

it.each([
  ['select `a``b` from t where a = "x""y" and b = ? # it\'s', 'select `a``b` from t where a = ? and b = ?'],
  [raw`select _utf8mb4'a\\', 0b01, b'1', 'a\"' -- c`, 'select _utf8mb4?, ?, ?, ?'],
  [raw`select 'O\'Brien', 'secret'`, 'select …'],
  ['alter user app identified by `hunter2`', 'alter user app identified by ?'],
  ['select /*+ max_execution_time(5) */ a', 'select a'],
  [`select /*! 'a*/ secret' */ a`, 'select …'],
  [`select a--'\nsecret'`, 'select a…'],
])('masks MySQL: %s', (sql, masked) => expect(mask(sql, 'mysql')).toBe(masked));

it.each([
  [
    raw`select [a b] from t where a = 'c:\' and b = ?1 and c = :c`,
    'select [a b] from t where a = ? and b = ?1 and c = :c',
  ],
  [
    'update "t" set "a" = "secret" where "t"."b" is distinct from "secret"',
    'update "t" set "a" = ? where "t"."b" is distinct from ?',
  ],
  ['pragma key = secret', 'pragma key = ?'],
  ["attach 'a.db' as a key secret", 'attach ? as a key ?'],
  ['pragma key(secret)', 'pragma key(?)'],
])('masks SQLite: %s', (sql, masked) => expect(mask(sql, 'sqlite')).toBe(masked));

it('hides what any dialect would, if it is not told which', () => {
  expect(mask('select "a", $$b$$, c # d\nfrom t')).toBe('select ?, ?, c from t');
});

it('cuts a long statement, after it has masked it', () => {
  expect(mask(`select '${'a'.repeat(5000)}' from t`)).toBe('select ? from t');
  expect(mask(`select '${'a'.repeat(5_000_000)}' from t`)).toBe('select …');
  const cut = mask(`insert into t values ${'(1), '.repeat(100_000)}`);
  expect([cut.length, cut.at(-1)]).toEqual([200, '…']);
});

const list = (count, write) => Array.from({ length: count }, (_, index) => write(index + 1)).join(', ');
const columns = (table) => list(15, (n) => `"${table}"."column_${n}" as "${table}_column_${n}"`);
const joins = ['items', 'users', 'shops'].map(
  (table) =>
    `left join "${table}" on "${table}"."order_id" = "orders"."id" and "${table}"."deleted_at" is null`,
);

it.each([
  [
    `select ${columns('orders')} from "orders", "users" where coalesce(a, b) in (${list(90, String)}) for update`,
    'select "orders"."column_1" as "orders_column_1", … from "orders", "users" where coalesce(a, b) in (?, …) for update',
  ],
  [
    `update orders set ${list(30, (n) => `c${n} = $${n}`)} where id = $31 returning id`,
    'update orders set c1 = $1, … where id = $31 returning id',
  ],
  [
    `insert into orders (${list(30, (n) => `c${n}`)}) values ${list(9, () => `(${list(30, String)})`)} on conflict (id) do nothing`,
    'insert into orders (c1, …) values (?, …), … on conflict (id) do nothing',
  ],
  [
    `with a as (select ${columns('a')} from t), b as (select left(c, 1), ${columns('b')} from u) delete from v where x`,
    'with a as (select "a"."column_1" as "a_column_1", … from t), b as (select left(c, ?), … from u) delete from v where x',
  ],
  [
    `select ${columns('orders')} from "orders" ${joins.join(' ')} where "orders"."id" = $1`,
    'select … from "orders" left join "items" on … left join "users" on … left join "shops" on … where "orders"."id" = $1',
  ],
])('shortens the lists of a long statement, and keeps its verb, tables and condition (%#)', (sql, shown) => {
  expect(mask(sql, 'postgresql')).toBe(shown);
});

const twice = (quote) => (text) => quote + text.replaceAll(quote, quote + quote) + quote;
const escaped = (quote) => (text) => quote + text.replace(/['"\\]/g, '\\$&') + quote;
const block = (text) => `/* ${text.replaceAll('*', '')} */`;
const line = (start) => (text) => `${start} ${text.replaceAll('\n', '')}\n`;

/** The ways to write a value, for each way in which a server may be set. */
it.each([
  [
    'postgresql',
    [twice("'"), (text) => `E${escaped("'")(text)}`, (text) => `$q$${text}$q$`, block, line('--')],
  ],
  ['postgresql', [escaped("'"), block]],
  ['mysql', [escaped("'"), escaped('"'), block, line('--'), line('#')]],
  ['mysql', [twice("'"), twice('"'), block]],
  ['sqlite', [twice("'"), twice('"'), block, line('--')]],
])('shows nothing of any value in %s (%#)', (dialect, ways) => {
  const text = fc.array(fc.constantFrom(...`'"\`\\\n#;[] 7`, '--', '/*', '*/', '$$', 'Z', 'Z'));
  const values = fc.array(fc.tuple(fc.constantFrom(...ways), text), { minLength: 1, maxLength: 5 });
  const property = fc.property(values, fc.boolean(), (all, isTold) => {
    const sql = `select ${all.map(([write, parts]) => write(parts.join(''))).join(', ')} from t`;
    expect(mask(sql, isTold ? dialect : undefined)).not.toMatch(/[Z7]/);
  });
  fc.assert(property, { seed: Number(process.env.SEED || 1), numRuns: Number(process.env.RUNS || 500) });
});
