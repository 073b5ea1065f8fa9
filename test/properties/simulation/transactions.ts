import type { Transactions } from '../../../src/index.js';
import { Block, running, type Tenancy } from './borrowers.js';
import { drop } from './clock.js';
import { enter } from './oracle/blocks.js';
import { mayBeTaken, take } from './oracle/lending.js';
import type { Driver } from './socket.js';
import type { World } from './world.js';

/** Throws, as the statement would, if the view's lease has ended. */
const socketBehind = (world: World, view: Driver) => world.server.sockets[view.identify() - 1];

function begin(world: World, view: Driver, isSavepoint: boolean) {
  const author = running.getStore()!;
  const socket = socketBehind(world, view);
  // The view that BEGIN goes through need not be the block's own.
  if (author instanceof Block) enter(world, author, socket.driver);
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
  const socket = socketBehind(world, view);
  world.story?.tell(`${block} commits`);
  block.hasSentCommit = !isSavepoint;
  checkMayEnd(world, block, socket.frames);
  world.check('transactions', block.failure === undefined, block, 'was committed though its function threw');
  return view.statement((outcome) => {
    block.isCommitted = outcome === 'ok';
    if (outcome === 'ok' || !isSavepoint) drop(socket.frames, block);
    return outcome === 'no' ? false : undefined;
  });
}

function rollback(world: World, view: Driver) {
  const socket = socketBehind(world, view);
  // A pin is rolled back by whoever releases it.
  const pin = socket.holders.find((each) => each.kind === 'pin' && !each.isInUse);
  const author = pin ?? running.getStore()!;
  world.story?.tell(`${author} rolls back`);
  // A block that has lost its lease under a pin cannot wait for those inside it, and takes them along.
  if (
    author instanceof Block &&
    socket.frames.includes(author) &&
    !(author.tenancy.pin && mayBeTaken(world, author.tenancy))
  ) {
    checkMayEnd(world, author, socket.frames);
  }
  if (!(author instanceof Block)) author.isGivenUp = true;
  return view.statement((outcome) => {
    const place = author instanceof Block ? socket.frames.indexOf(author) : 0;
    if (outcome === 'ok') return void (place >= 0 && socket.frames.splice(place));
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
