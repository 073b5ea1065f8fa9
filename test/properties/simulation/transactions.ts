import type { Transactions } from '../../../src/index.js';
import { Block, running, type Tenancy } from './borrowers.js';
import { drop } from './clock.js';
import { enter } from './oracle/blocks.js';
import { take } from './oracle/lending.js';
import type { Driver } from './socket.js';
import type { World } from './world.js';

function begin(world: World, view: Driver, isSavepoint: boolean) {
  const author = running.getStore()!;
  const socket = world.socketOf(view);
  if (author instanceof Block) enter(world, author, view);
  else take(world, author, view);
  world.story?.tell(`${author} sends ${isSavepoint ? 'SAVEPOINT' : 'BEGIN'}`);
  const isInside = socket.frames.length > 0;
  world.check('transactions', isSavepoint === isInside, author, 'mistook whether a transaction was open');
  socket.frames.push(author);
  return view.statement((outcome) => {
    if (outcome !== 'ok') drop(socket.frames, author);
    if (author instanceof Block) author.hasReturned ||= outcome !== 'ok';
    else if (outcome === 'ok') author.isShared = true;
    else author.isGivenUp = true;
  });
}

function checkMayEnd(world: World, block: Block, frames: (Block | Tenancy)[]) {
  world.check('transactions', !block.isAtWork, block, 'ended while a block inside it was running');
  world.check('transactions', frames.at(-1) === block, block, 'ended a transaction of another block');
}

function commit(world: World, view: Driver, isSavepoint: boolean) {
  const block = running.getStore() as Block;
  const socket = world.socketOf(view);
  world.story?.tell(`${block} commits`);
  checkMayEnd(world, block, socket.frames);
  world.check('transactions', block.failure === undefined, block, 'was committed though its function threw');
  return view.statement((outcome) => {
    block.isCommitted = outcome === 'ok';
    if (outcome === 'ok' || !isSavepoint) drop(socket.frames, block);
    return outcome === 'no' ? false : undefined;
  });
}

function rollback(world: World, view: Driver) {
  const socket = world.socketOf(view);
  // A pin is rolled back by whoever releases it.
  const pin = socket.holders.find((each) => each.kind === 'pin' && !each.isInUse);
  const author = pin ?? running.getStore()!;
  world.story?.tell(`${author} rolls back`);
  if (author instanceof Block && socket.frames.includes(author)) checkMayEnd(world, author, socket.frames);
  if (!(author instanceof Block)) author.isGivenUp = true;
  return view.statement((outcome) => {
    if (outcome === 'ok' && author instanceof Block) return drop(socket.frames, author);
    if (outcome === 'ok') return void (socket.frames = []);
    socket.isDoubted = true;
    // Unless a reset has cleared it away meanwhile.
    const holder = author instanceof Block ? author.tenancy : author;
    if (holder.state === 'held') (holder.pin ?? holder).isSpoilt = true;
  });
}

/** Keeps the server's stack of transactions and savepoints, and who began each. */
export function transactionsOf(world: World): Transactions<Driver> {
  return {
    begin: (view) => begin(world, view, false),
    savepoint: (view) => begin(world, view, true),
    commit: (view) => commit(world, view, false),
    releaseSavepoint: (view) => commit(world, view, true),
    rollback: (view) => rollback(world, view),
    rollbackToSavepoint: (view) => rollback(world, view),
  };
}
