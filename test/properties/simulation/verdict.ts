/** The oracle's short names. promises.test.ts says what each stands for. */
export const PROMISES = [
  'oneHolder',
  'endedReachesNothing',
  'keepsLease',
  'size',
  'fitToLend',
  'checkoutEnds',
  'leaseEnds',
  'order',
  'noNeedlessWait',
  'stat',
  'nothingLeft',
  'closedOnce',
  'noWaste',
  'lastInFirstOut',
  'verified',
  'retired',
  'queueLimit',
  'shedding',
  'stalls',
  'readiness',
  'connectFailure',
  'hooks',
  'sharing',
  'turns',
  'transactions',
  'pin',
  'exclusive',
  'closeRefuses',
  'leaks',
  'process',
  'settles',
  'comesBack',
  'operationsFinish',
  'recovers',
  'upkeep',
] as const;
export type PromiseName = (typeof PROMISES)[number];

export interface Violation {
  readonly promise: PromiseName;
  readonly detail: string;
}

/** How often each promise was put to the test. */
export type Tally = Record<PromiseName, number>;

export const emptyTally = () => Object.fromEntries(PROMISES.map((name) => [name, 0])) as Tally;
