import * as leasehold from '../../../../src/index.js';
import type { Worker } from '../borrowers.js';
import { twiceCheckoutTimeout } from '../setup.js';
import type { Socket } from '../socket.js';
import type { World } from '../world.js';

/** A call of `disconnect` or `clearReloadableConnections`. */
export interface Exclusive {
  readonly method: 'disconnect' | 'clearReloadableConnections';
  readonly force: boolean;
  readonly caller: Worker | undefined;
  /** What it has to close. */
  readonly targets: Socket[];
  /** Checkouts from this number on came after it. */
  readonly id: number;
  /** Infinity until its turn comes. */
  deadline: number;
  hasSettled: boolean;
  /** It was already under way at the last moment of rest. */
  isOld: boolean;
}

/** The first call of `close`. A later one with a timeout may bring its deadline forward. */
export interface Shutdown {
  deadline: number;
  hasSettled: boolean;
}

/** Any other call whose promise has yet to settle. */
export interface Errand {
  readonly name: string;
  /** Whether it has anything left to wait for. */
  mayWait(): boolean;
}

export const hasWork = (world: World) => world.server.live.some((socket) => socket.call !== undefined);
const isGone = (socket: Socket) =>
  socket.state === 'closed' || socket.state === 'removed' || socket.state === 'abandoned' || socket.isStray;

export function exclusiveSettled(world: World, exclusive: Exclusive, error: unknown) {
  const { method, force } = exclusive;
  world.story?.tell(`${method}() ${error ? `rejects: ${String(error).slice(0, 90)}` : 'resolves'}`);
  exclusive.hasSettled = true;
  const next = world.exclusives.find((each) => !each.hasSettled);
  if (next?.deadline === Infinity) next.deadline = world.now + twiceCheckoutTimeout(world.config);
  if (error === undefined) {
    const left = exclusive.targets.find((socket) => !isGone(socket));
    world.check('exclusive', !left, left, `is still there after ${method}()`);
  } else if (error instanceof leasehold.ExclusiveConnectionTimeoutError) {
    world.check(
      'exclusive',
      !force && world.now === exclusive.deadline,
      method,
      'timed out when it should not',
    );
  } else {
    const isPinned = error instanceof leasehold.UsageError && world.hasPinned;
    world.check('exclusive', isPinned, method, `was rejected with ${error}`);
  }
}

function auditExclusive(world: World, exclusive: Exclusive) {
  const { method, caller, deadline, force } = exclusive;
  if (exclusive.isOld) {
    const isStill = world.server.connects === 0 && world.latestServed === 0;
    world.check('exclusive', isStill, method, 'let the pool open or lend a connection');
  }
  world.check('exclusive', world.latestServed < exclusive.id, method, 'let a later checkout pass');
  const isHeldUp = world.held.some(
    (each) =>
      !caller || each.worker !== caller || each.isOwnerInDoubt || each.blocks.some((block) => !block.isDone),
  );
  const mayWait = hasWork(world) || (isHeldUp && world.now < deadline);
  world.check('operationsFinish', mayWait, method, 'has nothing left to wait for');
  if (!force || world.now < deadline) return;
  const hasStolenAll = world.held.every((each) => caller && each.worker === caller);
  world.check('operationsFinish', hasStolenAll, method, 'did not steal the rest');
}

export function shutdownSettled(world: World) {
  world.story?.tell('close() resolves');
  world.shutdown!.hasSettled = true;
  const left = world.server.live.find((socket) => !socket.isStray);
  world.check('nothingLeft', !left, left, 'is still there when close() resolves');
}

/** At rest. */
export function auditOperations(world: World) {
  const { shutdown, exclusives } = world;
  for (let index = exclusives.length - 1; index >= 0; index--) {
    if (exclusives[index].hasSettled) exclusives.splice(index, 1);
  }
  if (exclusives.length > 0 && !shutdown) auditExclusive(world, exclusives[0]);
  for (const exclusive of exclusives) exclusive.isOld = true;
  for (const errand of world.errands)
    world.check('operationsFinish', errand.mayWait(), errand.name, 'has not settled');
  if (shutdown && !shutdown.hasSettled) {
    const mayWait = hasWork(world) || world.held.length + world.waiting.length > 0;
    world.check('operationsFinish', mayWait, 'close()', 'has nothing left to wait for');
  } else if (shutdown && world.server.live.length === 0) {
    world.check('nothingLeft', world.clock.timers.length === 0, 'a timer', 'is still set after close()');
    world.check(
      'operationsFinish',
      exclusives.length === 0,
      'an exclusive operation',
      'has outlived the pool',
    );
  }
}
