import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { ConfigError, createOwner, createPool, runAsOwner } from '../../src/index.js';
import { failureOf, holds, plainPool } from '../properties/shared/plain-pool.js';

// The table of docs/reference/options-and-errors.md: what each option takes, and what it is when left out.
interface Kind {
  /** What a refusal must say is wanted. */
  readonly wants: RegExp;
  readonly good: readonly unknown[];
  readonly bad: readonly unknown[];
}

const NOT_NUMBERS = [
  NaN,
  -1,
  '-1',
  '',
  '5s',
  'x5',
  '0x10',
  '1e',
  '1.2.3',
  '. 5',
  true,
  null,
  [5],
  {},
  () => 5,
];
const numbers = (wants: RegExp, good: number[], bad: number[] = []): Kind => ({
  wants,
  good,
  bad: [...bad, ...NOT_NUMBERS],
});
const DURATION = numbers(/milliseconds from 0/, [0, 0.5, 0.25, 12.75, 250, 2e10, Infinity]);
const POSITIVE_DURATION = numbers(/milliseconds above 0/, [0.5, 250, Infinity], [0]);
const COUNT = numbers(/whole number from 0/, [0, 1, 30, Infinity], [1.5]);
const FLAG: Kind = { wants: /true or false/, good: [true, false], bad: [0, 1, 'yes', '', null] };
const LABEL: Kind = { wants: /not empty/, good: ['a', 'two words'], bad: ['', 1, null] };
const FUNCTION: Kind = { wants: /a function/, good: [() => {}], bad: ['f', {}, null] };

const OPTIONS: Record<string, [Kind, unknown]> = {
  size: [numbers(/whole number from 1/, [1, 30, Infinity], [0, 1.5]), 5],
  minSize: [numbers(/whole number from 0 to 10000/, [0, 1, 5], [1.5, 10_001, Infinity]), 0],
  checkoutTimeoutMs: [DURATION, 5000],
  maxWaiting: [COUNT, Infinity],
  idleTimeoutMs: [DURATION, 300_000],
  keepaliveMs: [DURATION, 600_000],
  maxAgeMs: [DURATION, Infinity],
  maxUses: [COUNT, Infinity],
  jitter: [numbers(/from 0 to 1/, [0, 0.5, 1], [1.01]), 0.2],
  reapingFrequencyMs: [DURATION, 20_000],
  verifyAfterMs: [DURATION, 1000],
  connectTimeoutMs: [POSITIVE_DURATION, 10_000],
  pingTimeoutMs: [POSITIVE_DURATION, 1000],
  automaticReconnect: [FLAG, true],
  retryFirstConnect: [FLAG, false],
  replica: [FLAG, false],
  leakWarningMs: [DURATION, Infinity],
  reclaimForgotten: [FLAG, true],
  onConnect: [FUNCTION, undefined],
  onCheckout: [FUNCTION, undefined],
  onCheckin: [FUNCTION, undefined],
  inspect: [{ ...FUNCTION, good: [() => {}, { next() {} }] }, undefined],
  name: [LABEL, 'primary'],
  role: [LABEL, 'writing'],
  shard: [LABEL, 'default'],
};
const OFF_AT_ZERO = /idleTimeout|keepalive|maxAge|maxUses|reaping|leakWarning/;
const REAPED = ['idleTimeoutMs', 'keepaliveMs', 'maxAgeMs', 'leakWarningMs'];

/** The ways in which a value may come from an environment variable. */
function spellingsOf(value: unknown): unknown[] {
  if (typeof value === 'boolean') return [value, String(value)];
  if (typeof value !== 'number') return [value];
  return [
    value,
    `${value}`,
    `  ${value}\t\n`,
    `+${value}`,
    value.toExponential(),
    `${value}`.replace(/^0\./, '.'),
  ];
}

async function refusalOf(work: () => unknown) {
  const error = await failureOf(work);
  expect(error).toBeInstanceOf(ConfigError);
  expect(error).toMatchObject({ name: 'ConfigError', code: 'LEASEHOLD_CONFIG' });
  return error.message as string;
}

describe('createPool', () => {
  const choices = Object.entries(OPTIONS).map(([key, [{ good }]]) => [
    key,
    fc.constantFrom(
      [undefined, undefined],
      ...good.flatMap((value) => spellingsOf(value).map((typed) => [value, typed])),
    ),
  ]);
  const settings = fc.record<Record<string, unknown[]>>(Object.fromEntries(choices), { requiredKeys: [] });

  it('takes each good value, as itself or as a string, and has the default for the rest', () =>
    holds(
      settings,
      (given) => {
        // A replica warns that this adapter cannot tell a write.
        vi.spyOn(process, 'emitWarning').mockReturnValue();
        const expected = Object.fromEntries(
          Object.entries(OPTIONS).map(([key, [, usual]]) => {
            const value = given[key]?.[0] ?? usual;
            return [key, value === 0 && OFF_AT_ZERO.test(key) ? Infinity : value];
          }),
        ) as Record<string, number>;
        if (given.reapingFrequencyMs?.[0] === undefined) {
          expected.reapingFrequencyMs = Math.min(20_000, ...REAPED.map((key) => expected[key]));
        }
        const create = () =>
          plainPool(Object.fromEntries(Object.entries(given).map(([key, [, typed]]) => [key, typed])));
        if (expected.minSize > expected.size) expect(create).toThrow(/minSize \(5\).*size \(1\): raise size/);
        else {
          const { config } = create();
          expect(Object.fromEntries(Object.keys(OPTIONS).map((key) => [key, config[key]]))).toEqual(expected);
        }
      },
      200,
    ));

  it.each(Object.entries(OPTIONS))(
    'refuses each bad %s, and says what it wants',
    async (key, [{ wants, bad }]) => {
      for (const value of bad) {
        const message = await refusalOf(() => plainPool({ [key]: value }));
        expect(message).toMatch(new RegExp(`^${key} must be .*${wants.source}.*, but got .+\\.$`));
      }
    },
  );

  it('shows a bad value, unless it could hold a password', () => {
    const secrets = fc.stringMatching(/^[a-z]{4,9}$/).map((word) => `s3${word}`);
    return holds(
      fc.tuple(secrets, fc.integer({ min: 10, max: 999 })),
      async ([secret, number]) => {
        const shown = new Map<unknown, string>([
          [-number, `${-number}`],
          [null, 'null'],
          [`${number} sec`, `"${number} sec"`],
          [`${number}MS`, `"${number}MS"`],
          [secret, 'a string'],
          [`${number}${secret.slice(2)}`, 'a string'],
          [`postgres://app:${secret}@db/1`, 'a string'],
          [{ secret }, 'an object'],
          [[secret], 'an array'],
          [() => secret, 'a function'],
          [Promise.resolve(secret), 'a promise (await it first)'],
        ]);
        for (const [size, text] of shown) {
          expect(await refusalOf(() => plainPool({ size } as never))).toContain(`but got ${text}.`);
        }
      },
      5,
    );
  });

  it('refuses a mistyped key, and names the right one', () => {
    const slips = [
      (key: string) => key.toUpperCase(),
      (key: string) => `_${key.replace(/[A-Z]/g, '_$&').toLowerCase()}`,
      (key: string) => `${key[1]}${key[0]}${key.slice(2)}`,
      (key: string) => `${key.replace(/Ms$/, '')}Millis`,
      (key: string) => `${key.replace(/Ms$/, '')}Seconds`,
    ];
    return holds(
      fc.tuple(fc.constantFrom(...Object.keys(OPTIONS)), fc.constantFrom(...slips)),
      async ([key, slip]) => {
        const message = await refusalOf(() => plainPool({ [slip(key)]: 1 }));
        expect(message).toBe(`createPool has no option "${slip(key)}": use ${key}.`);
      },
      150,
    );
  });

  it.each([
    ['max pool connectionLimit pool_size', 'use size'],
    ['min minIdle', 'use minSize'],
    ['acquireTimeoutMillis connectionTimeoutMillis', 'use checkoutTimeoutMs'],
    ['queueLimit maxWaitingClients', 'use maxWaiting'],
    ['idle', 'use idleTimeoutMs'],
    ['maxLifetime', 'use maxAgeMs'],
    ['pool_jitter', 'use jitter'],
    ['reapIntervalMillis', 'use reapingFrequencyMs'],
    ['createTimeoutMillis', 'use connectTimeoutMs'],
    ['leakDetectionThreshold', 'use leakWarningMs'],
    ['afterCreate', 'use onConnect'],
    ['testOnBorrow', 'use verifyAfterMs: 0'],
    ['create destroy validate factory', 'use adapter: {'],
    ['url uri connectionString host password ssl', 'give it to the adapter, as in adapter:'],
    ['resetSession', '{ resetSession: true }'],
    ['batchQueries', 'only the drop-in has it'],
    ['colour toString recreate created ghost hosted _', 'the options are adapter, size, minSize'],
  ])('answers %s with "%s"', async (keys, advice) => {
    for (const key of keys.split(' '))
      expect(await refusalOf(() => plainPool({ [key]: 1 }))).toContain(advice);
  });

  it('refuses what is not an adapter, and names the member at fault', async () => {
    for (const adapter of [undefined, null, 'pg', () => {}, Promise.resolve({})]) {
      expect(await refusalOf(() => createPool({ adapter } as never))).toMatch(/^adapter .*pgAdapter\(url\)/);
    }
    const asked = ['isDirty', 'isStillNeeded', 'requiresReloading', 'isPermanent', 'isIrreplaceable'];
    const called = ['connect', 'disconnect', 'ping', 'reset', 'established', 'ref', 'unref', 'detach'];
    for (const member of [...asked, ...called, 'fenced']) {
      expect(await refusalOf(() => plainPool({}, { [member]: 1 }))).toMatch(
        new RegExp(`^adapter.${member} must be \\w`),
      );
    }
    for (const member of asked) {
      expect(await refusalOf(() => plainPool({}, { [member]: async () => true }))).toMatch(
        /remove the async/,
      );
    }
    for (const member of called) expect(() => plainPool({}, { [member]: async () => {} })).not.toThrow();
    expect(() => plainPool({}, { fenced: undefined })).not.toThrow();
    expect(await refusalOf(() => createPool('postgres://db' as never))).toMatch(
      /^The argument of createPool must be \{ adapter/,
    );
  });
});

describe('the options of a call', () => {
  const work = () => {};
  const pool = plainPool();
  const CALLS: [string, string[], (options: never) => unknown][] = [
    ['checkout', ['timeoutMs', 'signal', 'owner'], (options) => pool.checkout(options)],
    ['withConnection', ['timeoutMs', 'signal', 'retries'], (options) => pool.withConnection(work, options)],
    [
      'transaction',
      ['timeoutMs', 'signal', 'isolation', 'readOnly'],
      (options) => pool.transaction(work, options),
    ],
    ['disconnect', ['force'], (options) => pool.disconnect(options)],
    ['close', ['timeoutMs'], (options) => pool.close(options)],
    ['createOwner', ['name', 'signal', 'isAlive'], (options) => createOwner(options)],
    ['runAsOwner', ['name', 'signal', 'isAlive'], (options) => runAsOwner(work, options)],
  ];

  it.each(CALLS)('%s refuses each bad one by its name', async (method, keys, call) => {
    for (const key of keys) {
      for (const value of [
        -1,
        {},
        { aborted: false },
        { addEventListener() {} },
        ...(key === 'owner' ? [] : [null]),
      ]) {
        expect(await refusalOf(() => call({ [key]: value } as never))).toMatch(
          new RegExp(`^${key} must be \\w`),
        );
      }
    }
    const message = await refusalOf(() => call({ colour: 1 } as never));
    expect(message).toMatch(new RegExp(`^${method} has no option "colour": the options are [\\w, ]+\\.$`));
    for (const key of keys) expect(message).toContain(` ${key}`);
    for (const options of [5, null, []]) {
      expect(await refusalOf(() => call(options as never))).toContain(
        `The options of ${method} must be an object`,
      );
    }
  });

  it('each call that takes a function refuses anything else', async () => {
    const owner = createOwner();
    for (const call of [
      runAsOwner,
      owner.run.bind(owner),
      pool.withConnection.bind(pool),
      pool.on.bind(pool, 'leak'),
    ]) {
      expect(await refusalOf(() => call(1 as never))).toMatch(/^The \w.* must be a function/);
    }
  });
});
