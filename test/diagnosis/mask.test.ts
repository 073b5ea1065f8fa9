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
  ['/* a /* b /* c */ d */ e */ select', '…'],
  [raw`select 'a\' , secret , 'b'`, 'select …'],
  [`select a, 'open`, 'select a, …'],
  ['select a, $x$ open', 'select a, …'],
  ['select a /* open', 'select a …'],
  ['set app.tenant = acme; select a; SET x TO "b", c', 'set app.tenant = ?; select a; SET x TO ?, ?'],
  ['select "a\n\u001b[2Jb"', 'select "a [2Jb"'],
])('masks PostgreSQL: %s', (sql, masked) => expect(mask(sql, 'postgresql')).toBe(masked));

it.each([
  ['select `a``b` from t where a = "x""y" and b = ? # it\'s', 'select `a``b` from t where a = ? and b = ?'],
  [raw`select _utf8mb4'a\\', 0b01, b'1', 'a\"' -- c`, 'select _utf8mb4?, ?, ?, ?'],
  [raw`select 'O\'Brien', 'secret'`, 'select …'],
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
