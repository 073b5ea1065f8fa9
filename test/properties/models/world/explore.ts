import assert from 'node:assert/strict';
import { Pool } from '../../../../src/pool/pool.js';
import { movesOf } from './moves.js';
import { assertLive, assertSafe, holdTo, releaseAllAgain } from './promises.js';
import { walk } from './walk.js';
import { World } from './world.js';

const OWNERS = ['a', 'b', 'c'];

/** Equal for two worlds that differ only in names, ids and the time. It looks inside the pool; no check does. */
function fingerprint(world) {
  const { server, clock, exclusive, closing } = world;
  const core = Pool.coreOf(world.pool);
  const slots = [...core.slots];
  const describe = ({ style, isDead, hasEnded }) => [style, isDead, hasEnded];
  const calls = server.liveCalls;
  const present = server.sockets.filter(
    (socket) => socket.phase === 'open' || calls.some((call) => call.socket === socket),
  );
  const canBeShelved = slots.filter((slot) => ['idle', 'verifying', 'suspect'].includes(slot.state));
  return JSON.stringify([
    present.map((socket) => [
      socket.phase === 'open' ? [socket.isDirty, socket.isStolen, socket.isBroken] : socket.phase,
      socket.isStray,
      calls.filter((call) => call.socket === socket).map((call) => [call.kind, server.isAwaited(call)]),
      world.holders.filter((holder) => holder.socketId === socket.id).map(describe),
    ]),
    world.waiters.map(describe),
    [server.isDown, exclusive?.method, exclusive?.isForced, closing?.state, Boolean(clock.find('backoff'))],
    core.actor.state.value,
    slots.map((slot) => [
      slot.state,
      slot.state !== 'expired' && slot.retired,
      world.waiters.findIndex((waiter) => waiter.owner === slot.claimant?.owner),
    ]),
    canBeShelved.sort((x, y) => x.idleSince - y.idleSince).map((slot) => slots.indexOf(slot)),
  ]);
}

/** In an order that does not depend on their names. Free owners of one style are alike, so one stands for all. */
function distinctOwners(world) {
  const holders = world.holders.sort((x, y) => x.socketId - y.socketId);
  const free = ['lease', 'sticky', 'block'].map((style) =>
    OWNERS.find((name) => world.styleOf(name) === style && !world.named(name)?.isActive),
  );
  return [...[...holders, ...world.waiters].map(({ name }) => name), ...free.filter(Boolean)];
}

/** Checks the safety promises after every move, and the liveness promises from every state. */
export function explore({ setup, start = '', moves, depth }) {
  return walk({
    depth,
    start: () => new World(setup).play(start),
    keyOf: fingerprint,
    movesOf: (world) => movesOf(world, distinctOwners(world), moves),
    afterMove: assertSafe,
    async finish(world) {
      await holdTo('a late or second release touches nothing', world, async () => {
        const before = fingerprint(world);
        releaseAllAgain(world);
        await world.move('wait 0');
        assert.equal(fingerprint(world), before);
      });
      await assertLive(world);
    },
  });
}
