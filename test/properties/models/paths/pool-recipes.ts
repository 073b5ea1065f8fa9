import { MORTAL } from './recipes.js';

// The pool has size 2. Borrowers a and b set the scene, and c is the one whom the transition concerns.
export const ONE_HELD = 'checkout a, answer connect';
const ONE_IDLE = `${ONE_HELD}, release a`;
const FULL = `${ONE_HELD}, checkout b, answer connect`;
const TWO_IDLE = `${FULL}, release a, release b`;
const QUEUED = `${FULL}, checkout c`;
const CROWD = 'checkout x, checkout y, checkout c';

const withSecondConnect = (moves) => ({ instead: { 'checkout b': 'checkout b, checkout c' }, moves });

const LENDING = {
  'CHECKOUT [hasIdle]': { given: ONE_IDLE, moves: 'checkout c' },
  'CHECKOUT [isQueueFull]': { config: { maxWaiting: 0 }, given: FULL, moves: 'checkout c' },
  'CHECKOUT [isImpatientBehindBorrowers]': { given: FULL, moves: 'checkoutAtOnce c' },
  'CHECKOUT [newcomerNeedsConnect]': 'checkout c',
  'CHECKOUT [reachedMaxWaiting]': { config: { maxWaiting: 0 }, moves: 'checkout c' },
  'CHECKOUT [isImpatient]': 'checkoutAtOnce c',
  'CHECKOUT [isUnderWay]': 'checkoutUnderWay c',
  'open --CHECKOUT': { given: FULL, moves: 'checkout c' },
  CHECKOUT: 'checkout c',

  'AVAILABLE [hasSurplus]': { given: `${FULL}, call resize 1`, moves: 'release a' },
  'AVAILABLE [mustGiveWay]': { cap: 1, given: `${ONE_HELD}, neighbourAsks`, moves: 'release a' },
  'AVAILABLE [hasWaiter]': { given: QUEUED, moves: 'release a' },
  'AVAILABLE [hasUnfinished]': { given: `${ONE_HELD}, beginWork`, moves: 'release a' },
  AVAILABLE: { given: ONE_HELD, moves: 'release a' },
  'clearing --AVAILABLE': {
    config: { size: 3 },
    given: `${QUEUED}, discard b`,
    instead: { 'call disconnect': 'call clearReloadableConnections' },
    moves: 'answer connect',
  },

  'REVIEW [hasExclusive]': 'call disconnect',
  'REVIEW [hasSurplusIdle]': { given: `${FULL}, release a`, moves: 'call resize 1' },
  'open --REVIEW [canServeFromIdle]': { config: MORTAL, given: TWO_IDLE, moves: 'wait 1e6, checkout c' },
  'draining --REVIEW [canServeFromIdle]': {
    config: { ...MORTAL, verifyAfterMs: 0 },
    given: `${TWO_IDLE}, checkout c`,
    moves: 'wait 1e6, answer ping',
  },
  'REVIEW [needsConnect]': { given: QUEUED, moves: 'discard a, answer close' },
  'REVIEW [hasImpatientBehindBorrowers]': { given: `${ONE_HELD}, checkoutAtOnce c`, moves: 'call resize 1' },
  'REVIEW [hasImpatient]': { given: `${ONE_HELD}, checkoutAtOnce c` },
  'REVIEW [hasCollectedAll]': 'release a',
  'REVIEW [hasUnfinished]': { given: `${ONE_IDLE}, beginWork` },
  'REVIEW [hasCleared]': 'answer close',
  'draining --REVIEW [hasUnwanted]': { given: ONE_IDLE },
  'evicting --REVIEW [hasUnwanted]': { config: { minSize: 1 }, moves: 'checkout c, call prepopulate' },
  'draining --REVIEW [isEmpty]': 'release a, answer close',
  'evicting --REVIEW [isEmpty]': 'answer close',

  'WAITED [isOverloaded]': {
    config: { queueTargetMs: 2000 },
    given: QUEUED,
    moves: 'ring waiters, ring waiters',
  },
  'WAITED [hasStalled]': { given: QUEUED, moves: 'wait 8000, ring waiters' },
  'CHECK [hasIdle]': { given: ONE_IDLE, moves: 'call ready' },
  'CHECK [canConnectAtOnce]': { given: ONE_HELD, moves: 'call ready' },

  'PRECONNECT [canPreconnect]': { config: { minSize: 2 }, given: ONE_HELD, moves: 'call preconnect' },
  PIN: 'call pin, answer connect',
  'pinned --REVIEW [hasWaiter]': { instead: { 'call pin': 'call pin, checkout c' } },
  UNPIN: 'unpin',
  CLOSE: 'call close',
  'draining --CLOSE': 'closeWithin 7',
  'DEADLINE [isForced]': { instead: { 'call disconnect': 'force disconnect' }, moves: 'ring deadline' },
  DEADLINE: 'ring deadline',
};

const CONNECTING = {
  CONNECTED: `${ONE_HELD}, discard a, answer close`,
  SETUP_FAILED: { hooks: ['onConnect'], moves: 'checkout c, answer connect, fail onConnect' },
  'NEED_CONNECTION [mayNotConnect]': 'forbidConnects, checkout c',
  'NEED_CONNECTION [hasNoConnectUnderWay]': 'checkout c',
  'backingOff --NEED_CONNECTION': 'checkoutAtOnce c',
  'probing --NEED_CONNECTION': 'checkout b, checkoutAtOnce c',
  NEED_CONNECTION: 'checkout c',
  'OPEN [hasNoRoomInSight]': { cap: 1, given: 'neighbourAsks', moves: 'checkoutAtOnce c' },
  'OPEN [isRationed]': { cap: 1, given: 'neighbourAsks, neighbourReleases', moves: 'checkout c' },
  OPEN: 'checkout c',
  'CONNECT_FAILED [mayRetryFirst]': {
    config: { retryFirstConnect: true },
    moves: 'checkout b, giveUp b, fail connect',
  },
  'untried --CONNECT_FAILED [hasFailedCrowd]': { config: { size: 1 }, moves: `${CROWD}, fail connect` },
  'CONNECT_FAILED [hasNoConnectUnderWay]': 'checkout c, fail connect',
  'untried --CONNECT_FAILED': 'checkout c, checkout b, fail connect',
  'doubting --NEED_CONNECTION [hasNoConnectUnderWay]': 'fail connect, checkout c',
  'doubting --CONNECT_FAILED [hasFailedCrowd]': `${CROWD}, fail connect`,
  'doubting --CONNECT_FAILED': 'giveUp b, checkout c, fail connect',
  'backingOff --CONNECT_FAILED [isHopeless]': withSecondConnect('failForGood connect'),
  'backingOff --CONNECT_FAILED': withSecondConnect('fail connect'),
  'CONNECT_FAILED [isHopeless]': 'checkout c, failForGood connect',
  CONNECT_FAILED: 'checkout b, giveUp b, fail connect',
  'STILL_DOWN [hasOutlastedOutage]': 'limitOutages, checkout c, ring waiters',
  BACKOFF_OVER: 'ring backoff',
};

const FLOOR = {
  WAKE: { config: { minSize: 2 }, moves: 'checkout a' },
  PREPOPULATE: 'call prepopulate',
  REST: 'call flushAll',
};

export const RECIPES = { ...LENDING, ...CONNECTING, ...FLOOR };
