import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { mostPrepared } from '../../../../src/adapters/pg/options.js';
import { StatementCache } from '../../../../src/adapters/pg/statements/cache.js';
import { fitTheirTypes } from '../../../../src/adapters/pg/statements/fits.js';
import { SeenStatements } from '../../../../src/adapters/pg/statements/seen.js';
import { postgresTextOf } from '../../../../src/sql/postgres-text.js';

beforeEach(() => void vi.useFakeTimers({ now: 600_000 }));
afterEach(() => void vi.useRealTimers());

const TEXT = 25;
const [A, B, C] = ['select 1', 'select 2', 'select 3'];
const TENANT = new Map([['app.tenant', 'a']]);

/** The caches of one pool's connections. Each `use` is answered at once, unless it says otherwise. */
function poolOf({ max = 200, isBehindPooler = false } = {}) {
  const shared = new SeenStatements(max);
  return () => {
    const toClose = [];
    const cache = new StatementCache(
      { toClose, read: (text) => postgresTextOf(text, 'none') },
      shared,
      isBehindPooler,
    );
    function use(text, { values = [], settings = undefined, inTransaction = false, isAnswered = true } = {}) {
      const chosen = cache.choose(text, values, settings, inTransaction);
      if (chosen && isAnswered)
        Object.assign(chosen.prepared, { fields: null, parameterTypes: values.map(() => TEXT) });
      return chosen;
    }
    const fateOf = (...args) =>
      ((chosen) => (chosen ? (chosen.parses ? 'parsed' : 'reused') : 'as text'))(use(...args));
    const prepare = (...args) => use(...args) ?? use(...args);
    return { cache, toClose, use, fateOf, prepare };
  };
}

describe("a connection's prepared statements", () => {
  it('are those whose text any connection of the pool has sent before, under the same settings', () => {
    const connect = poolOf();
    const [first, second] = [connect(), connect()];
    expect([first, second, second, first].map(({ fateOf }) => fateOf(A))).toEqual([
      'as text',
      'parsed',
      'reused',
      'parsed',
    ]);
    const others = [TENANT, new Map(TENANT), new Map([['app.tenant', 'b']])];
    expect(others.map((settings) => first.fateOf(A, { settings }))).toEqual(['as text', 'parsed', 'as text']);
    expect(first.use(A).name).not.toBe(second.use(A).name);
  });

  it('are not used before their first answer, nor with another number of values', () => {
    const { use, fateOf, prepare } = poolOf()();
    expect([prepare(A, { isAnswered: false }).asksForFields, use(A)]).toEqual([true, undefined]);
    expect([prepare('select $2, $1', { values: ['a'] }), prepare(B, { values: ['a'] })]).toEqual([
      undefined,
      undefined,
    ]);
    prepare('select $2, $1', { values: ['a', 'b'] });
    expect([['a'], ['a', 'b']].map((values) => fateOf('select $2, $1', { values }))).toEqual([
      'as text',
      'reused',
    ]);
  });

  it('make room for another by closing the one that was used longest ago', () => {
    const { prepare, toClose, fateOf } = poolOf({ max: 2 })();
    const [, b] = [prepare(A), prepare(B), prepare(A), prepare(C)];
    expect([toClose, fateOf(A), fateOf(C)]).toEqual([[b.name], 'reused', 'reused']);
  });

  it('are bounded by size too, and one that is very large is never prepared', () => {
    const { prepare, toClose, cache } = poolOf()();
    const list = (count, id = 0) => `select ${id}${',1'.repeat(count)}`;
    const comment = (length) => `select 1 --${'x'.repeat(length)}`;
    const fill = (count) => Array.from({ length: count }, (_, id) => prepare(list(3700, id)).name);
    const names = fill(10);
    expect(toClose.splice(0)).toEqual(names.slice(0, 2));
    cache.forgetAll();
    fill(8);
    expect(toClose).toEqual([]);
    expect([list(3800), comment(129_000), comment(90_000)].map((text) => !!prepare(text))).toEqual([
      false,
      false,
      true,
    ]);
  });

  it('may be eight of the largest size, each with a name of its own', () => {
    const { prepare, toClose } = poolOf()();
    // 2002 tokens, and a sixteenth of one for each character.
    const largest = (id) => `select ${id}${',1'.repeat(1000)} --`.padEnd(16 * 5998, 'x');
    const names = Array.from({ length: 8 }, (_, id) => prepare(largest(id)).name);
    expect([new Set(names).size, toClose, prepare(`${largest(8)}x`)]).toEqual([8, [], undefined]);
  });

  it('cost no reading of a text that is too long by its characters alone', () => {
    const read = vi.fn((text) => postgresTextOf(text, 'none'));
    const cache = new StatementCache({ toClose: [], read }, new SeenStatements(200), false);
    for (let round = 0; round < 3; round++) cache.choose(A.padEnd(128_001), [], undefined, false);
    expect(read).not.toHaveBeenCalled();
  });

  it.each([
    [2, 400],
    [2000, 3000],
  ])('with a max of %i include a text that comes again after %i others', (max, count) => {
    const { fateOf } = poolOf({ max })();
    fateOf(A);
    for (let n = 0; n < count; n++) fateOf(`select -${n}`);
    expect(fateOf(A)).toBe('parsed');
  });

  it.each([
    [{}, 5000],
    [{ isBehindPooler: true }, 60_000],
  ])('with %o are prepared again after %i ms, also if the clock is put back', (options, ms) => {
    const { prepare, fateOf, toClose } = poolOf(options)();
    const { name } = prepare(A);
    const after = (step) => (vi.setSystemTime(Date.now() + step), fateOf(A));
    expect([ms - 1, 1, 1, -2 * ms].map(after)).toEqual(['reused', 'parsed', 'reused', 'parsed']);
    expect(toClose[0]).toBe(name);
  });

  it.each([
    [['transaction'], 'reused', 'reused'],
    [['session', 'transaction'], 'parsed', 'reused'],
    [['transaction', 'schema', 'session'], 'parsed', 'parsed'],
  ])('after a change that reaches the %j are not used until it is settled', (reaches, own, other) => {
    const connect = poolOf();
    const [first, second] = [connect(), connect()];
    for (const { prepare } of [first, second]) prepare(A);
    for (const reach of reaches) first.cache.changed(reach);
    expect([first.fateOf(A), second.fateOf(A)]).toEqual(['as text', 'reused']);
    first.cache.settle();
    expect([first.fateOf(A), second.fateOf(A)]).toEqual([own, other]);
  });
});

describe('an error before a prepared statement began to run', () => {
  /** Gives whether it goes again, and what another connection then does with it and with another statement. */
  function outcomeOf(error, { isFirst = false, isOwnStep = true, inTransaction = false, ...options } = {}) {
    const connect = poolOf(options);
    const [own, other] = [connect(), connect()];
    for (const text of [A, B]) other.prepare(text);
    if (!isFirst) own.use(A);
    const failed = own.use(A, { inTransaction });
    const goesAgain = own.cache.failed(failed, error, isOwnStep);
    own.cache.failed(failed, { code: '57014' }, true);
    expect(own.toClose).toEqual([failed.name]);
    return [goesAgain, other.fateOf(A), other.fateOf(B), own.fateOf(A, { inTransaction: true })];
  }

  it.each([
    ...['25P02', '40P01', '53200', '55P03', '57014', '58030'].map((code) => [{ code }, {}]),
    [{ code: '42P01', severity: 'FATAL' }, {}],
    [{ code: '42P01' }, { isOwnStep: false }],
    [{ code: '42P01' }, { isFirst: true }],
  ])('such as %o with %o would have met the text too, and costs only that preparation', (error, options) => {
    expect(outcomeOf(error, options)).toEqual([false, 'reused', 'reused', 'parsed']);
  });

  it.each([
    [{ code: '22P02' }, {}],
    [{ code: '42501' }, {}],
    [{ code: '42P01' }, { isFirst: true, isBehindPooler: true }],
  ])('such as %o with %o has the text sent, and each connection prepare it anew', (error, options) => {
    expect(outcomeOf(error, options)).toEqual([true, 'parsed', 'reused', 'parsed']);
  });

  it.each([
    [{ code: '42P01' }, {}],
    [{}, {}],
    [{ code: '0A000' }, { isFirst: true, isBehindPooler: true }],
  ])('such as %o with %o is taken for a change of schema', (error, options) => {
    expect(outcomeOf(error, options)).toEqual([true, 'parsed', 'parsed', 'parsed']);
  });

  it('in a transaction keeps the statement out of later ones, even where it is prepared', () => {
    expect(outcomeOf({ code: '0A000' }, { inTransaction: true })).toEqual([
      false,
      'parsed',
      'parsed',
      'as text',
    ]);
    const { cache, prepare, fateOf } = poolOf()();
    prepare(A);
    cache.failed(prepare(A, { inTransaction: true }), { code: '0A000' }, true);
    const fates = [true, false, true, false].map((inTransaction) => fateOf(A, { inTransaction }));
    expect(fates).toEqual(['as text', 'parsed', 'as text', 'reused']);
  });
});

describe('behind a pooler, a statement', () => {
  const behindPooler = () => poolOf({ isBehindPooler: true })();

  it('finds its types with no name, is then prepared with its epoch, and always asks for its columns', () => {
    const { prepare, use, toClose, cache } = behindPooler();
    const call = ['select $1', { values: ['a'] }];
    expect([prepare(...call), use(...call), use(...call)]).toMatchObject([
      { name: '', parses: 'select $1', asksForFields: true },
      { name: expect.stringMatching(/^leasehold_\w+$/), parses: 'select $1\n-- 10', asksForFields: true },
      { parses: undefined, asksForFields: true },
    ]);
    cache.failed(prepare('select $1, 2', { values: ['a'] }), { code: '57014' }, true);
    expect(toClose).toEqual([]);
  });

  it('has the same text in each process, unless one has seen the schema change', () => {
    const [first, second] = [behindPooler(), behindPooler()];
    first.cache.changed('schema');
    first.cache.settle();
    expect(first.prepare(A).parses).not.toBe(second.prepare(A).parses);
    vi.advanceTimersByTime(60_000);
    expect([first.use(A).parses, second.use(A).parses]).toEqual(Array(2).fill(`${A}\n-- 11`));
  });

  it('is not prepared under settings, as others share its plan', () => {
    expect(behindPooler().prepare(A, { settings: TENANT })).toBeUndefined();
  });
});

it.each([
  ['smallint', 21, ['0', '-5', '32767'], ['32768', '-32769', '007', '-0', '+1', '1.0', ' 1', '']],
  ['integer', 23, ['2147483647'], ['2147483648']],
  ['bigint', 20, ['9007199254740993'], ['9223372036854775808']],
  ['numeric', 1700, ['0', '-10.250', '120'], ['007', '1.', '.5', '1e3', ' 1', '1.5 ', 'NaN']],
  ['real', 700, ['0.5'], ['0.1', 'a']],
  ['double precision', 701, ['0.1'], ['0.10', '9007199254740993']],
  ['date', 1082, ['2020-01-31'], ['2020-01-31 10:00', ' 2020-01-31', '20-01-31']],
  ['time', 1083, ['10:00:00.5'], ['10:00+02', 'T10:00']],
  [
    'timestamp',
    1114,
    ['2020-01-31', '2020-01-31T10:00:00.5', '2020-01-31 10:00'],
    ['2020-01-31 10:00Z', ' 2020-01-31'],
  ],
])('a parameter that was a %s takes only what that type keeps whole', (_, type, whole, altered) => {
  const fits = (value) => fitTheirTypes(['any text', value], [TEXT, type]);
  const values = [null, ...whole, ...altered, Buffer.from(whole[0])];
  expect(values.filter(fits)).toEqual([null, ...whole]);
});

it.each([
  [undefined, 0],
  ['false', 0],
  [false, 0],
  ['true', 200],
  [{}, 200],
  [{ max: '7' }, 7],
])('preparedStatements: %o keeps %i', (value, count) => {
  expect(mostPrepared(value, 'key')).toBe(count);
});

it.each([
  [null, 'key must be true, false or { max: 200 }'],
  [[], 'key must be true, false or { max: 200 }'],
  [{ max: Infinity }, 'key.max must be a whole number from 1'],
  [{ max: 0 }, 'key.max must be'],
])('preparedStatements: %o is refused', (value, message) => {
  expect(() => mostPrepared(value, 'key')).toThrow(message);
});
