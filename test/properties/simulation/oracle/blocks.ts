import * as leasehold from '../../../../src/index.js';
import { isExplained } from '../../shared/errors.js';
import type { Block } from '../borrowers.js';
import { ServerError, type Driver } from '../socket.js';
import type { World } from '../world.js';
import { take } from './lending.js';
import { countBorrowed, isTimeUp, refused } from './waiting.js';

/** Those with which it takes turns. Under a pin, that is the outermost blocks of every borrower. */
function rivalsOf(block: Block): Block[] {
  const { pin, socket } = block.tenancy;
  if (!pin || block.parent) return block.siblings;
  // An aborted owner's block may run on, but its lease has ended and reaches nothing.
  return socket!.holders.flatMap((each) => (each.worker?.fate === 'aborted' ? [] : each.blocks));
}

/** The pool's own timeout runs anew each time that the line moves. One that the caller named does not. */
function deadlinesOf({ wait, movedAt }: Block): number[] {
  return [wait.since, ...(wait.isUsual ? movedAt : [])].map((start) => start + wait.timeoutMs);
}

/** A block has been given its connection. */
export function enter(world: World, block: Block, view: Driver) {
  if (block.hasEntered) return;
  world.story?.tell(`${block} starts`);
  take(world, block.tenancy, view);
  world.check(
    'turns',
    !rivalsOf(block).some((each) => each.isAtWork),
    block,
    'started beside a running block',
  );
  block.hasEntered = true;
}

export function blockResolved(world: World, block: Block, value: unknown) {
  block.hasSettled = true;
  world.check(
    'sharing',
    value === block.id && !block.failure,
    block,
    'resolved, but not as its function did',
  );
  if (block.kind === 'transaction')
    world.check('transactions', block.isCommitted, block, 'resolved uncommitted');
}

function checkFailure(world: World, block: Block, error: unknown) {
  const { tenancy } = block;
  const isLost = error instanceof leasehold.LeaseEndedError;
  const isServers = error instanceof ServerError || error instanceof leasehold.TransactionRolledBackError;
  const isUnknown = error instanceof leasehold.TransactionOutcomeUnknownError && block.hasSentCommit;
  const isOwn = block.failure
    ? error === block.failure
    : block.kind !== 'block' && (isLost || isServers || isUnknown);
  world.check('sharing', isOwn, block, isOwn ? '' : `was rejected with ${(error as Error)?.stack ?? error}`);
  world.atRest(() => {
    const isLeftOpen = tenancy.state === 'held' && tenancy.socket!.frames.includes(block);
    world.check('transactions', !isLeftOpen, block, 'failed, and was not rolled back');
  });
}

export function blockRejected(world: World, block: Block, error: unknown) {
  const { tenancy, wait } = block;
  block.hasSettled = block.hasReturned = true;
  if (error instanceof leasehold.LeaseholdError)
    world.check('turns', isExplained(error), block, `was told ${error}`);
  if (block.hasEntered) return checkFailure(world, block, error);
  if (tenancy.kind === 'block' && tenancy.state === 'waiting' && !world.hasPinned) {
    return refused(world, tenancy, error);
  }
  world.story?.tell(`${block} is refused: ${String(error).slice(0, 90)}`);
  if (tenancy.kind === 'block' && tenancy.state === 'waiting') {
    // It may have had a share of the pin, and given up waiting for its turn.
    if (!(error instanceof leasehold.ConnectionTimeoutError)) return refused(world, tenancy, error);
    return refused(world, tenancy, new leasehold.LeaseEndedError('returned'));
  }
  if (wait.signal?.aborted && error === wait.signal.reason) return;
  world.atRest(() => {
    const isLost = error instanceof leasehold.LeaseEndedError && tenancy.state === 'over';
    const isLate =
      error instanceof leasehold.ConnectionTimeoutError &&
      (isTimeUp(world, wait) || deadlinesOf(block).includes(world.now) || !!tenancy.pin);
    world.check('turns', isLost || isLate || error === tenancy.refusal, block, 'lost its turn for no reason');
  });
}

/** At rest: a block waits only behind an earlier one, and only so long. */
export function auditBlocks(world: World) {
  for (const block of world.blocks) {
    if (!block.isWaiting) continue;
    const { tenancy, wait, siblings } = block;
    world.check('settles', tenancy.state !== 'over', block, 'is waiting for a lease that is over');
    world.check('settles', !wait.signal?.aborted, block, 'is waiting though its signal has aborted');
    if (tenancy.pin || (tenancy.kind === 'block' && tenancy.state === 'waiting')) continue;
    const isBehind = siblings.some((each) => each.id < block.id && !each.isDone);
    const doneAhead = siblings.filter(
      (each) => each.id < block.id && (each.hasEntered || each.isDone),
    ).length;
    if (doneAhead > block.doneAhead) block.movedAt.push(world.now);
    block.doneAhead = doneAhead;
    const isPassed = siblings.some((each) => each.id > block.id && each.hasEntered);
    const isLate =
      wait.timeoutMs === 0
        ? isBehind ||
          (world.isCalm &&
            block.id > world.idAtRest &&
            tenancy.isQueued &&
            countBorrowed(world) >= world.config.size)
        : world.now >= deadlinesOf(block).at(-1)!;
    world.check('settles', !isLate, block, 'is still waiting after its timeout');
    world.check('turns', !isPassed, block, 'was passed by a later block');
    world.check(
      'turns',
      isBehind || tenancy.state === 'waiting',
      block,
      'is waiting though its turn has come',
    );
  }
}
