import type { Bounds, Lender } from '../runtime/lender.js';
import { Block, innermostBlock, placeOf } from './block.js';
import {
  boundsIn,
  currentOwner,
  currentScope,
  runInScope,
  runningSequels,
  stillMatters,
  type Scope,
} from './scope.js';
import { SharedLease } from './shared-lease.js';
import { heldUpBy, stickyLease } from './sticky.js';
import { callAndStart } from './thenables.js';
import { Patience } from './wait.js';

export type Work<T> = (connection: never) => T | PromiseLike<T>;

export interface BlockBounds extends Bounds {
  /** It is a second attempt, and the enclosing block's connection may be what was lost. */
  readonly leavesBrokenParent?: boolean;
}

/** The scope of a block's function. `outer` is where the block was started. */
class BlockScope implements Scope {
  readonly owner: Scope['owner'];
  readonly blocks: Scope['blocks'];
  readonly sequels: Scope['sequels'];

  constructor(block: Block, outer: Scope | undefined) {
    const others = outer?.blocks.filter((each) => each.lender !== block.lender && stillMatters(each));
    this.owner = block.owner;
    this.blocks = others?.length ? [...others, block] : listOf(block);
    this.sequels = runningSequels(outer);
  }
}

/** Unlike a literal, which V8 may come to make in the old heap, where it keeps the whole transaction. */
const listOf = <T>(...members: T[]): T[] => members;

/** Calls the function of a block that has its turn. */
export function runFunction<T>(block: Block, scope: Scope | undefined, work: Work<T>): T | PromiseLike<T> {
  return runInScope(new BlockScope(block, scope), callAndStart<never, T>, work, block.connection as never);
}

function joinSticky(
  lender: Lender,
  scope: Scope | undefined,
  returned: Block | undefined,
): SharedLease | undefined {
  const sticky = stickyLease(lender, scope?.owner);
  // The blocks that are still on it may be waiting for this one, which would then never get its turn.
  if (sticky === undefined || (sticky === returned?.lease && sticky.record.blocks > 0)) return undefined;
  sticky.record.blocks++;
  return sticky;
}

/** Runs `work` as a block: on the enclosing block's connection, on the owner's sticky one, or on its own. */
export async function runBlock<T>(
  lender: Lender,
  work: Work<T>,
  bounds?: BlockBounds,
  run: typeof runFunction<T> = runFunction,
): Promise<T> {
  const signal = bounds?.signal;
  if (signal?.aborted) throw signal.reason;
  let begun: Patience | undefined;
  const patience = (): Patience => (begun ??= new Patience(lender, bounds));

  const scope = currentScope();
  const innermost = innermostBlock(lender, scope);
  let parent = placeOf(innermost, scope);
  for (; parent !== undefined && !(parent instanceof Block); parent = placeOf(innermost, scope)) {
    await heldUpBy(parent, patience);
    if (signal?.aborted) throw signal.reason;
  }
  if (bounds?.leavesBrokenParent && parent?.lease.record.ending?.reason === 'broken') parent = undefined;
  if (parent && !parent.lease.isHeld) throw parent.lease.record.endedError();

  const joined = parent?.lease ?? joinSticky(lender, scope, innermost);
  const lease = joined ?? new SharedLease(lender, 'SHARE');
  const block = new Block(lease, scope?.owner, parent);
  try {
    if (joined) await block.takeTurn(parent ? parent.children : lease.turns, patience);
    else await lease.checkOut(currentOwner(scope), boundsIn(lender, scope, bounds));
    const pin = parent || !lease.isHeld ? undefined : lease.pin;
    if (pin) {
      if (signal?.aborted) throw signal.reason;
      await block.takeTurn(pin.turns, patience);
    }
    return await run(block, scope, work);
  } finally {
    block.returned();
  }
}
