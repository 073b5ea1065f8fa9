import { KINDS, type Choices } from './arbitraries.js';
import type { Step } from './steps/index.js';

/** A leaning of the random schedules, so that rare meetings of events become common. The oracle is the same. */
export interface Theme {
  readonly weights: Partial<Record<Step['do'], number>>;
  readonly setup?: Choices;
  readonly options?: Choices;
  /** What each schedule starts with. */
  readonly opening?: readonly Step[];
}

const only = (weights: Theme['weights']) => ({
  ...Object.fromEntries(Object.keys(KINDS).map((kind) => [kind, 0])),
  ...weights,
});
const HOOKS = ['onConnect', 'onCheckout', 'onCheckin'];

export const THEMES: Record<string, Theme> = {
  everything: { weights: {} },
  queue: {
    weights: only({
      checkout: 12,
      release: 7,
      abortSignal: 2,
      wait: 5,
      answer: 5,
      resize: 1,
      listen: 1,
      chore: 1,
    }),
  },
  owners: {
    weights: only({
      checkout: 8,
      connection: 4,
      block: 3,
      finish: 2,
      endOwner: 7,
      use: 5,
      forget: 3,
      release: 2,
      releaseConnection: 1,
      chore: 2,
      wait: 6,
      answer: 3,
      breakConnection: 2,
    }),
    options: { checkoutTimeoutMs: [2500, Infinity, 500], reapingFrequencyMs: [Infinity, 400] },
  },
  blocks: {
    weights: only({
      block: 11,
      twinBlocks: 3,
      finish: 9,
      connection: 4,
      releaseConnection: 2,
      endOwner: 2,
      use: 1,
      answer: 5,
      wait: 2,
      abortSignal: 1,
      behave: 1,
      breakConnection: 0.5,
      exclusive: 0.5,
      remove: 0.3,
    }),
    setup: { slow: [[], ['query'], ['query', 'statement'], ['connect']] },
  },
  outage: {
    weights: only({
      checkout: 10,
      release: 4,
      answer: 12,
      behave: 3,
      breakConnection: 4,
      wait: 9,
      ready: 1,
      configure: 1.5,
      chore: 2,
      close: 0.4,
      resize: 0.5,
    }),
    setup: { slow: [['connect'], ['connect', 'onConnect'], ['connect', 'close']] },
    options: { size: [2, 3, 4] },
  },
  pings: {
    weights: only({
      checkout: 9,
      release: 12,
      wait: 10,
      answer: 4,
      chore: 2,
      breakConnection: 2,
      catchUp: 1,
      freeze: 1.5,
      exclusive: 0.3,
    }),
    setup: { ping: [true], slow: [['ping']], irreplaceable: [false], onCheckout: [false] },
    opening: [{ do: 'ready' }],
    options: {
      size: [3, 4],
      minSize: [0, 3, 3],
      verifyAfterMs: [40, 0],
      keepaliveMs: [Infinity, 60],
      maxAgeMs: [Infinity, 120, 200, 900],
      pingTimeoutMs: [100],
      maxUses: [Infinity],
    },
  },
  hooks: {
    weights: { answer: 20, catchUp: 6, use: 8, block: 2, finish: 2, breakConnection: 3 },
    setup: {
      onConnect: [true, false],
      onCheckout: [true, true, false],
      onCheckin: [true, false],
      slow: [HOOKS, ['onCheckout'], ['onCheckin', 'reset'], ['reset', 'onConnect']],
    },
  },
  abandonedHooks: {
    weights: only({ checkout: 8, answer: 8, wait: 5, abortSignal: 3, release: 4, close: 0.7, resize: 0.5 }),
    setup: {
      onCheckout: [true],
      adapterThrows: [false, true],
      slow: [['onCheckout'], ['onCheckout', 'connect']],
    },
    options: { checkoutTimeoutMs: [100, 0, 500], maxUses: [Infinity], maxAgeMs: [Infinity, 120] },
  },
  exclusive: {
    weights: { exclusive: 6, close: 1.5, outdate: 3, wait: 12 },
    options: { checkoutTimeoutMs: [100, 500, 100, 0] },
  },
  closing: {
    weights: { close: 12, answer: 16, resize: 10, exclusive: 4, wait: 4 },
    setup: { slow: [['connect'], ['connect', 'reset', 'close']] },
    options: { size: [2, 3], checkoutTimeoutMs: [0, 500] },
    opening: [{ do: 'checkout' }, { do: 'checkout', timeoutMs: 0 }, { do: 'answer' }],
  },
  interruptedExclusive: {
    weights: only({ checkout: 6, release: 5, close: 3, exclusive: 1, wait: 2, answer: 2, outdate: 1 }),
    setup: { slow: [[], ['close'], ['ping']] },
    options: { size: [2, 3] },
    opening: [{ do: 'checkout' }, { do: 'checkout' }, { do: 'exclusive', reloadable: true }],
  },
  cleaning: {
    weights: only({
      checkout: 6,
      use: 6,
      release: 8,
      answer: 8,
      wait: 2,
      breakConnection: 1,
      close: 0.5,
      exclusive: 1,
      behave: 1,
      endOwner: 1,
      chore: 1,
    }),
    setup: {
      onConnect: [true],
      onCheckin: [true],
      slow: [
        ['reset', 'onCheckin'],
        ['onConnect', 'query'],
      ],
    },
    options: { checkoutTimeoutMs: [50, 500] },
    opening: [{ do: 'checkout' }, { do: 'catchUp' }, { do: 'use' }],
  },
  forgetting: {
    weights: only({
      checkout: 5,
      forget: 5,
      wait: 5,
      chore: 1,
      breakConnection: 1.5,
      endOwner: 1,
      release: 1,
      close: 0.2,
    }),
    setup: { fenced: [true], slow: [[]] },
    options: { checkoutTimeoutMs: [2500, 500], reapingFrequencyMs: [Infinity, 200, 200] },
  },
  failingRollbacks: {
    weights: only({
      block: 10,
      finish: 9,
      connection: 3,
      answer: 12,
      checkout: 2,
      release: 2,
      pin: 0.7,
      unpin: 1,
    }),
    setup: { irreplaceable: [true, false], slow: [['statement']] },
  },
  pin: { weights: { pin: 6, unpin: 3, block: 12, finish: 9 } },
  listeners: { weights: { listen: 16 } },
  longWaits: {
    weights: only({
      checkout: 14,
      release: 6,
      wait: 10,
      linger: 1,
      answer: 4,
      abortSignal: 1,
      exclusive: 0.2,
      ready: 3,
    }),
    options: {
      checkoutTimeoutMs: [Infinity, 2500],
      queueTargetMs: [40, 200, Infinity],
      maxWaiting: [Infinity],
    },
  },
  longOutage: {
    weights: only({ checkout: 10, release: 4, wait: 10, linger: 1, breakConnection: 2, behave: 1, ready: 1 }),
    setup: { outageLimitMs: [1200, 2500], slow: [[]] },
    options: { size: [2, 3], checkoutTimeoutMs: [Infinity], minSize: [0] },
    opening: [{ do: 'checkout' }, { do: 'behave', call: 'connect', manner: 'fail' }],
  },
};
