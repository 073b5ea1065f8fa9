import fc from 'fast-check';
import type { Step } from './steps/index.js';
import { CHORE_NAMES } from './steps/upkeep.js';
import { EVENTS } from './world.js';

/** For each field, the values that it can have. A repeated value is likelier, and the first is the simplest. */
export type Choices = Record<string, readonly unknown[]>;

/** Leaves the field out. */
const _ = undefined;
const CALLS = [
  'connect',
  'ping',
  'reset',
  'close',
  'onConnect',
  'onCheckout',
  'onCheckin',
  'query',
  'statement',
];

/** One number stands for all the fields, which is several times cheaper than an arbitrary for each. */
function decode(choices: [string, readonly unknown[]][], code: number, into: Record<string, unknown>) {
  for (const [field, values] of choices) {
    const value = values[code % values.length];
    if (value !== undefined) into[field] = value;
    code = Math.floor(code / values.length);
  }
  return into;
}

export function recordOf(choices: Choices) {
  const fields = Object.entries(choices).map(([field, values]) => [field, fc.constantFrom(...values)]);
  return fc.record(Object.fromEntries(fields), { noNullPrototype: true });
}

export const SETUPS: Choices = {
  fenced: [true, true, false],
  ping: [true, true, true, false],
  reset: ['wipes session', 'wipes session', 'keeps session', 'cannot wipe', 'none'],
  onConnect: [false, false, true],
  onCheckout: [false, false, false, true],
  onCheckin: [false, false, false, true],
  irreplaceable: [...Array(19).fill(false), true],
  adapterThrows: [...Array(11).fill(false), true],
  slow: [
    [],
    [],
    ['query'],
    ['connect'],
    ['close', 'reset', 'query'],
    ['ping', 'query'],
    CALLS.slice(1),
    CALLS,
  ],
  chance: [0, 1e9, 2e9, 3e9],
};

export const OPTIONS: Choices = {
  size: [1, 1, 2, 2, 2, 3, 3, 4, Infinity],
  minSize: [0, 0, 0, 1, 2],
  checkoutTimeoutMs: [500, 500, 100, 2500, 2500, 0, Infinity],
  maxWaiting: [Infinity, Infinity, Infinity, 0, 1, 2],
  idleTimeoutMs: [Infinity, Infinity, 300, 1500],
  keepaliveMs: [Infinity, Infinity, 200],
  maxAgeMs: [Infinity, Infinity, Infinity, 120, 900],
  maxUses: [Infinity, Infinity, Infinity, 1, 3],
  jitter: [0, 0.2],
  reapingFrequencyMs: [Infinity, Infinity, 400, 1000],
  verifyAfterMs: [1000, 0, 40, Infinity],
  connectTimeoutMs: [800, 200],
  pingTimeoutMs: [100, 300],
  leakWarningMs: [Infinity, Infinity, Infinity, 600],
  retryFirstConnect: [false, false, false, true],
  reclaimForgotten: [true, true, true, false],
};

const which = [0, 1, 2, 3];
const late = [_, _, _, true];
const owner = [_, _, 0, 0, 1, 2, 3];
const bounds = { timeoutMs: [_, _, _, _, 0, 50, 3000], signal: [_, _, _, _, 'new', 'shared'] };
const elsewhere = { owner: [_, _, 0, 1], inside: [_, _, _, _, 0] };
const blockKinds = {
  kind: [_, _, 'transaction', 'transaction', 'proxy call'],
  ends: [_, _, _, _, 'returns', 'throws'],
};
const REACTIONS = [
  ...[
    'throw',
    'reject',
    { do: 'checkout' },
    { do: 'checkout', timeoutMs: 0 },
    { do: 'block' },
    { do: 'release' },
  ],
  ...[
    { do: 'release', how: 'discard' },
    { do: 'endOwner' },
    { do: 'endOwner', how: 'aborts' },
    { do: 'abortSignal' },
  ],
  ...[
    { do: 'close' },
    { do: 'exclusive' },
    { do: 'chore', method: 'recycle' },
    { do: 'chore', method: 'flushAll' },
  ],
  ...[{ do: 'breakConnection' }, { do: 'resize', size: 1 }],
];

/** Every kind of step, with its usual weight. */
export const KINDS = {
  checkout: [14, { owner, ...bounds, as: [_, _, _, _, 'named', 'detached'], inside: [_, _, _, _, _, 0] }],
  release: [10, { which, late, how: [_, _, _, 'checkin', 'dispose', 'discard'] }],
  use: [5, { which, late, query: [_, true] }],
  forget: [1, { which }],
  remove: [1, { which, late, byDriver: [_, true] }],
  abortSignal: [2, { which: [0, 0, 1] }],
  block: [7, { owner: [_, _, _, 0, 0, 1, 3], inside: [_, _, 0, 0, 1], ...blockKinds, ...bounds }],
  twinBlocks: [1, { owner: [_, 0], inside: [_, 0, 0], ...blockKinds, ...bounds }],
  finish: [5, { which, throws: [_, _, true] }],
  connection: [3, { owner: [0, 0, 0, 1, 3, _], inside: [_, _, _, 0] }],
  releaseConnection: [1, { owner: [0, 0, 1, _], inside: [_, _, 0], named: [_, true] }],
  endOwner: [4, { which: [0, 0, 1, 2], how: [_, 'aborts', 'dies'] }],
  exclusive: [1, { ...elsewhere, reloadable: [_, true], force: [_, true] }],
  close: [0.3, { ...elsewhere, timeoutMs: [_, 0, 100, Infinity] }],
  pin: [0.3, { owner: [_, 0] }],
  unpin: [0.5, {}],
  chore: [3, { method: CHORE_NAMES, idleMs: [_, 0, 40] }],
  resize: [1, { size: [1, 2, 3] }],
  ready: [0.5, {}],
  configure: [0.5, { checkoutTimeoutMs: [_, _, 0, 100, Infinity], automaticReconnect: [_, true, false] }],
  look: [0.5, {}],
  listen: [2, { on: [...EVENTS, 'checkout', 'checkin', 'isDirty'], then: REACTIONS }],
  answer: [9, { which, outcome: [_, _, _, 'fail', 'no'] }],
  catchUp: [3, {}],
  behave: [
    3,
    { call: [...CALLS, 'connect', 'connect', 'ping'], manner: ['ok', 'slow', 'slow', 'fail', 'no', 'throw'] },
  ],
  breakConnection: [2, { which, late }],
  freeze: [0.5, { ms: [100, 1000, 1_000_000] }],
  outdate: [0.5, { which }],
  wait: [8, { ms: [1, 10, 50, 50, 100, 100, 250, 500, 1100] }],
  linger: [0, { ms: [1500, 4000, 12_000] }],
} satisfies Record<Step['do'], [number, Choices]>;

const TICKS = [_, _, _, _, _, _, _, _, _, 0, 0, 0, 1, 2, 4];

export function stepsOf(weights: Partial<Record<Step['do'], number>>): fc.Arbitrary<Step> {
  const kinds = Object.entries(KINDS).map(([name, [usual, fields]]) => {
    const choices = Object.entries({ ticks: TICKS, ...fields }) as [string, unknown[]][];
    const max = choices.reduce((count, [, values]) => count * values.length, 1) - 1;
    return {
      weight: Math.round(10 * (weights[name as Step['do']] ?? usual)),
      arbitrary: fc.nat({ max }).map((code) => decode(choices, code, { do: name }) as Step),
    };
  });
  return fc.oneof(...kinds.filter(({ weight }) => weight > 0).sort((a, b) => b.weight - a.weight));
}
