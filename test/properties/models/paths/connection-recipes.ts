import { MORTAL } from './recipes.js';

/** The call that each state waits for. In moves, `@` stands for it and `#` for the connection's socket. */
export const CALL_IN = {
  connecting: 'connect',
  cancelling: 'connect',
  verifying: 'ping',
  suspect: 'ping',
  preparing: 'onCheckout',
  resetting: 'reset',
  returning: 'onCheckin',
  expired: 'close',
};

const wornOut = (moves) => ({ config: MORTAL, moves: `wait 1e6, ${moves}` });
const inOnConnect = (moves) => ({ hooks: ['onConnect'], moves: `answer connect, ${moves}` });

/** The ways in which a connection can come back, after `moves`. */
const comingBack = (trigger, moves) => ({
  [`${trigger} [isReadyForReuse]`]: moves,
  [`${trigger} [isWorthCleaning]`]: `soil #, ${moves}`,
  [`${trigger} [isDirty]`]: { adapter: { reset: undefined }, moves: `soil #, ${moves}` },
  [`${trigger} [hasCheckinHook]`]: { hooks: ['onCheckin'], moves },
  [trigger]: wornOut(moves),
});

function fail() {
  throw new Error('The set-up failed.');
}
const setUp = new WeakSet();
const setUpOnlyOnce = (connection) => (setUp.has(connection) ? fail() : setUp.add(connection));

export const RECIPES = {
  DONE: 'answer @ #',
  'DONE [isWornOut]': wornOut('answer @ #'),
  'DONE [hasCheckinHook]': { hooks: ['onCheckin'], moves: 'answer @ #' },
  FAILED: 'fail @ #',
  HOOK_FAILED: 'fail @ #',
  TIMED_OUT: 'timeOut @ #',
  BROKEN: 'break #',
  RETIRE: 'call recycle',

  CONNECT: 'checkout x, giveUp x',
  STRAY: 'checkout x, giveUp x, timeOut connect, answer connect',
  'disconnected --RETIRE': {
    config: { minSize: 1 },
    moves: 'checkout x, fail connect, call prepopulate, call flushAll',
  },

  'connecting --FAILED [hasSocket]': { adapter: { established: fail }, moves: 'answer connect' },
  'connecting --TIMED_OUT [hasSocket]': inOnConnect('timeOut onConnect'),
  'connecting --HOOK_FAILED': inOnConnect('fail onConnect'),
  'connecting --BROKEN': inOnConnect('break #'),
  'connecting --RETIRE [hasSocket]': inOnConnect('call recycle'),

  'REQUEST [isReadyToLend]': 'checkout a',
  'REQUEST [isWornOut]': wornOut('checkout a'),
  'REQUEST [needsPing]': { config: { verifyAfterMs: 0 }, moves: 'checkout a' },
  REQUEST: { hooks: ['onCheckout'], moves: 'checkout a' },
  VERIFY: 'call keepAlive',
  SUSPECT: {
    config: { verifyAfterMs: 0 },
    instead: { 'checkout x': 'checkout sibling, answer connect, checkout x' },
    moves: 'release sibling, checkout y, giveUp y, timeOut ping 1',
  },
  'idle --REMOVE': 'removeIdle',

  'preparing --DONE [isClaimed]': 'answer onCheckout',
  ...comingBack('preparing --DONE', 'giveUp a, answer onCheckout'),

  ...comingBack('CHECKIN', 'release a'),
  'DISCARD [mustBeKept]': { adapter: { isIrreplaceable: () => true }, moves: 'discard a' },
  DISCARD: 'discard a',
  'leased --REMOVE': 'remove a',
  FORGOTTEN: 'forget a, ring reaper',
  'leased --STEAL': 'abort a',
  'forgotten --STEAL': 'call reap',
  'RECOVER [isSafeToRecover]': '',
  RECOVER: { adapter: { fenced: false } },

  'resetting --HOOK_FAILED': { config: { onConnect: setUpOnlyOnce }, moves: 'answer reset' },
  'resetting --RETIRE': 'call close, ring deadline',
  'returning --RETIRE': 'call close, ring deadline',
};
