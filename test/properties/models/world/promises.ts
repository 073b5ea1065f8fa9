import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { reach } from './borrower.js';

const count = (items, test) => items.filter(test).length;
const hadLease = ({ socketId }) => socketId !== undefined;
const ended = (world) => world.borrowers.filter(({ state }) => state === 'done' || state === 'robbed');

/** What the server and the borrowers can tell of each socket. */
function survey(world) {
  const { server, holders } = world;
  const doing = server.counted.map((socket) => {
    if (holders.some((holder) => holder.socketId === socket.id)) return 'lent';
    const kind = server.awaited(socket)?.kind ?? 'idle';
    return kind === 'connect' && socket.link.signal.aborted ? 'close' : kind;
  });
  return (...kinds) => count(doing, (kind) => kinds.includes(kind));
}

/** The safety promises. They judge by what the server and the borrowers have seen, never by the pool's word. */
const PROMISES = {
  'no connection has two holders'({ holders }) {
    assert.equal(new Set(holders.map((holder) => holder.reaches)).size, holders.length);
  },

  'an ended lease reaches nothing'(world) {
    for (const borrower of ended(world)) {
      const view = reach(() => borrower.view);
      assert.equal(view, undefined);
    }
  },

  'a lease is taken only from the dead, by force, or because it broke'(world) {
    const mayForce = world.closing || world.operations.some(({ isForced }) => isForced);
    const wasForced = mayForce && world.story.includes('ring deadline');
    for (const borrower of ended(world).filter(({ state }) => state === 'robbed')) {
      const { isDead, isAborted, hasEnded, style } = borrower;
      const hasLeaked = hasEnded && style === 'lease';
      assert(isDead || isAborted || hasLeaked || wasForced || world.socketOf(borrower).isBroken);
    }
    for (const { isAborted, hasEnded, style } of world.holders) {
      assert(!isAborted && (!hasEnded || style === 'block'));
    }
  },

  'sockets never exceed size, but for one that came after its connect had timed out'({ server, pool }) {
    assert(count(server.counted, ({ isStray }) => !isStray) <= pool.size);
    assert(server.sockets.every(({ isStray, phase }) => !isStray || phase !== 'open'));
  },

  'a dirty, broken or stolen connection is never lent as it is'(world) {
    for (const socket of world.holders.map((holder) => world.socketOf(holder))) {
      assert.equal(socket.phase, 'open');
      assert(!socket.isDirty && !socket.isBroken && !socket.isStolen);
      assert(world.server.calls.every((call) => call.socket !== socket));
    }
  },

  'every checkout and every lease ends exactly once'(world) {
    assert.equal(world.events.checkout.length, count(world.borrowers, hadLease));
    assert.equal(world.events.checkin.length, ended(world).length);
    for (const { patience, isAborted, hasEnded } of world.waiters) {
      assert(!patience.signal.aborted && !isAborted && !hasEnded);
    }
  },

  // With onCheckout, a waiter's turn comes when its hook starts. Hooks may finish in any order.
  'waiters are served in order'({ borrowers }) {
    const hadTurn = (borrower) => hadLease(borrower) || borrower.hadHook;
    const ahead = borrowers.slice(0, borrowers.findLastIndex(hadTurn) + 1);
    assert(ahead.every((borrower) => hadTurn(borrower) || borrower.state === 'refused'));
  },

  'no waiter waits while a usable idle connection or an openable slot exists'(world, sockets) {
    if (world.exclusive && !world.closing) return;
    const { server, pool } = world;
    const unserved = world.waiters.length - sockets('ping', 'onCheckout');
    if (unserved > 0) assert.equal(sockets('idle'), 0);
    const isHeldBack = server.isDown && (world.clock.find('backoff') || sockets('connect') > 0);
    if (unserved > sockets('connect') && !isHeldBack) assert(server.counted.length >= pool.size);
  },

  'stat() agrees with the world'(world, sockets) {
    const dead = count(world.holders, ({ isDead }) => isDead);
    const busy = sockets('lent', 'ping', 'reset', 'onCheckout', 'onCheckin') - dead;
    const { waiting, ...stat } = world.pool.stat();
    assert.deepEqual(stat, {
      size: world.pool.size,
      connections: busy + dead + sockets('idle'),
      busy,
      dead,
      idle: sockets('idle'),
      connecting: sockets('connect'),
      closing: sockets('close'),
      checkoutTimeoutMs: world.pool.checkoutTimeoutMs,
    });
    assert(waiting <= world.waiters.length && waiting >= world.waiters.length - sockets('onCheckout'));
  },

  'after close no socket, timer or listener is left'(world) {
    if (world.closing?.state !== 'resolved') return;
    // A socket that arrives after its connect has timed out is closed even now.
    const strays = count(world.server.counted, ({ isStray }) => isStray);
    assert.equal(world.server.counted.length, strays);
    assert.equal(world.clock.timers.size, strays);
    for (const { isActive, patience } of world.borrowers) {
      assert(!isActive);
      assert.equal(getEventListeners(patience.signal, 'abort').length, 0);
    }
  },
};

function broken(promise, { story }, cause) {
  return new Error(`Broken: ${promise}.\nAfter: ${story.join(', ')}\n${cause.message}`, { cause });
}

/** Runs `check`, and says with any failure what was promised and how the world got there. */
export async function holdTo(promise, world, check) {
  try {
    await check();
  } catch (cause) {
    throw broken(promise, world, cause);
  }
}

export function assertSafe(world) {
  const sockets = survey(world);
  for (const promise in PROMISES) {
    try {
      PROMISES[promise](world, sockets);
    } catch (cause) {
      throw broken(promise, world, cause);
    }
  }
}

/** Has the code of each ended lease release it once more, which must touch nothing. */
export function releaseAllAgain(world) {
  for (const borrower of ended(world)) {
    if (borrower.state === 'done' && borrower.style === 'lease' && !borrower.hasRemoved) {
      assert.throws(() => borrower.releaseAgain(), { name: 'LeaseEndedError' });
    } else borrower.releaseAgain();
  }
}

/** The next thing that a well-behaved world does. No waiter's or operation's time ever runs out in it. */
function nextFairMove(world) {
  const [call] = world.server.calls;
  if (call) return `answer ${call.kind} ${call.socket.id}`;
  const holder = world.holders.find(({ isDead }) => !isDead);
  if (holder) return `release ${holder.name}`;
  if (world.clock.find('backoff')) return 'ring backoff';
  if (world.holders.length > 0) return 'call reap';
}

async function behaveWell(world) {
  for (let moves = 0; nextFairMove(world); moves++) {
    assert(moves < 50, 'The pool never comes to rest.');
    await world.move(nextFairMove(world));
  }
}

/** The liveness promises: from here, once the world behaves, all ends well. */
export async function assertLive(world) {
  await holdTo('every waiter is served, and every operation finishes', world, async () => {
    const { waiters } = world;
    await behaveWell(world);
    for (const waiter of waiters) assert(waiter.isDead ? !waiter.isActive : hadLease(waiter));
    for (const { state } of world.operations) assert.notEqual(state, 'pending');
  });
  await holdTo('the pool serves again, and close finishes', world, async () => {
    if (world.closing) return;
    await world.play('checkout latecomer, call close');
    await behaveWell(world);
    assert(hadLease(world.named('latecomer')));
    assert.equal(world.closing.state, 'resolved');
  });
  assertSafe(world);
}
