import { describe, expect, test } from 'vitest';
import { IS_DEEP } from './deep.js';
import { explore } from './world/explore.js';
import { kinds } from './world/moves.js';

const moves = (...more) => kinds('checkout', 'release', 'answer', 'ring', ...more);
const anything = (start, depth, setup) => ({ start, depth, setup, moves: /./ });

const FULL = 'checkout a, checkout b, checkout c, answer connect, answer connect';
const STYLES = { b: 'sticky', c: 'block' };
const PINGS = { verifyAfterMs: 0 };
const HOOKS = ['onCheckout', 'onCheckin'];

/** Each has a pool of size 2 and three owners. */
const WORLDS = {
  'owners time out, are aborted and die': {
    moves: moves('abort', 'die', 'call reap', 'timeOutOldest', 'releaseDirty', 'remove'),
  },
  'a lease, a sticky connection and a block': {
    setup: { styles: STYLES },
    moves: moves('abort', 'end'),
  },
  'connections break, and connects fail, hang and answer late': {
    moves: moves('break', '(fail|timeOut) connect'),
  },
  'pings fail, hang and answer late': {
    setup: { config: PINGS },
    moves: moves('giveUp', 'break', '(fail|timeOut) ping', 'call keepAlive'),
  },
  'hooks fail, and connections are recycled': {
    setup: { hooks: HOOKS },
    moves: moves('giveUp', 'fail onCheck(out|in)', 'call recycle'),
  },
  'the pool is disconnected and closed': {
    moves: moves('releaseDirty', 'force disconnect', 'call (disconnect|clear\\w+|close)'),
  },
  'anything happens to a full pool with a waiter': anything(FULL, IS_DEEP ? 5 : 3),
  ...(IS_DEEP && {
    'anything happens to a new pool': anything('', 6),
    'anything happens to a lease, a sticky connection and a block': anything(FULL, 4, { styles: STYLES }),
    'anything happens to a pool that pings': anything(`${FULL}, release a, release b`, 4, { config: PINGS }),
    'anything happens to a pool with hooks': anything(`${FULL}, answer onCheckout`, 4, { hooks: HOOKS }),
  }),
};

describe('every promise holds in every interleaving', { timeout: 1_800_000 }, () => {
  test.for(Object.entries(WORLDS))('where %s', async ([, world], { annotate }) => {
    const { states, moves, depth, isComplete } = await explore(world);
    await annotate(`${states} states, ${moves} moves, depth ${depth}`);
    expect(isComplete).toBe(world.depth === undefined);
    expect(states).toBeGreaterThan(100);
  });
});
