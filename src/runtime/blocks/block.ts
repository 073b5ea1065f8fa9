import type { TransactionOptions } from '../adapter.js';
import { TransactionRolledBackError } from '../errors.js';
import type { Owner } from '../owners/owner.js';
import { currentScope, runInScope, type Scope } from '../owners/scope.js';
import type { Core } from '../pool/core.js';
import { FALLBACK_WAIT_MS } from '../resolve-config.js';
import type { Bounds } from '../waiting/checkout.js';
import { Hold } from './hold.js';
import { Turns, type Patience } from './turns.js';

/** The transaction that a block runs in. A pin's has no options, and accepts any. */
export interface Frame {
  readonly depth: number;
  readonly options: TransactionOptions | undefined;
  /** Set from when its function throws until the rollback is done. */
  failure?: { readonly cause: unknown } | undefined;
}

/** One call of `withConnection`. It is done when its function has returned and the blocks it started are done. */
export class Block {
  readonly core: Core;
  readonly hold: Hold;
  /** Whose code started it, alive or not. */
  readonly owner: Owner | undefined;
  transaction: Frame | undefined;
  /** Its function has not returned. */
  isRunning = true;

  #parent: Block | undefined;
  /** Itself, and each block started in it that is not done. */
  #unfinished = 1;
  #children: Turns | undefined = undefined;
  readonly #turnsTaken: Turns[] = [];

  constructor(hold: Hold, owner: Owner | undefined, parent: Block | undefined) {
    this.core = hold.core;
    this.hold = hold;
    this.owner = owner;
    this.transaction = parent?.transaction;
    this.#parent = parent;
    if (parent) parent.#unfinished++;
    else hold.addBlock();
  }

  /** Where the blocks started in it take turns. */
  get children(): Turns {
    return (this.#children ??= new Turns());
  }

  /** Gives a promise only if the block has to wait. */
  takeTurn(turns: Turns, patience: () => Patience): Promise<unknown> | undefined {
    if (!turns.tryTake()) return turns.wait(this.hold, patience()).then(() => this.#turnsTaken.push(turns));
    this.#turnsTaken.push(turns);
    return undefined;
  }

  returned(): void {
    this.isRunning = false;
    for (let block = this.#finishOne(); block !== undefined; block = block.#finishOne());
  }

  /** If that leaves the block done, gives its parent, which has one less to wait for. */
  #finishOne(): Block | undefined {
    if (--this.#unfinished > 0) return undefined;
    const parent = this.#parent;
    this.#parent = undefined;
    for (const turns of this.#turnsTaken) turns.pass();
    if (parent === undefined) this.hold.removeBlock();
    return parent;
  }
}

/** The innermost block of this pool, running or not. A new owner inherits none, other than under a pin. */
export function innermostBlock(core: Core, scope: Scope | undefined): Block | undefined {
  const block = scope?.blocks.find((each) => each.core === core);
  return block && (block.owner === scope!.owner || block.hold.loan?.pin) ? block : undefined;
}

function stickyHold(core: Core, owner: Owner | undefined, returned: Block | undefined): Hold | undefined {
  const sticky = owner?.stickies.get(core);
  // The blocks that are still on it may be waiting for this one, which would then never get its turn.
  return sticky === returned?.hold && sticky?.hasBlocks ? undefined : sticky;
}

/** As when one branch of a `Promise.all` has thrown. On a checkout of its own, the next step of another would commit. */
function stragglerError(failure: ErrorOptions): Error {
  return new TransactionRolledBackError(
    'This block was not run, because the transaction that it was started in is being rolled back. ' +
      'Start work that must happen either way outside the transaction.',
    failure,
  );
}

/** Runs `work` as a block: on the enclosing block's connection, on the owner's sticky one, or on its own. */
export async function runBlock<T>(
  core: Core,
  work: (connection: never) => T | PromiseLike<T>,
  bounds?: Bounds,
  transaction?: Frame,
): Promise<T> {
  const signal = bounds?.signal;
  if (signal?.aborted) throw signal.reason;
  const scope = currentScope();
  const owner = scope?.owner;
  const enclosing = innermostBlock(core, scope);
  const parent = enclosing?.isRunning ? enclosing : undefined;
  if (!parent && enclosing?.transaction?.failure) throw stragglerError(enclosing.transaction.failure);
  if (parent && !parent.hold.isLeased) throw parent.hold.loan!.endedError();
  const shared = parent?.hold ?? stickyHold(core, owner, enclosing);
  const hold = shared ?? new Hold(core);
  const block = new Block(hold, owner, parent);
  let since: number | undefined;
  const patience = (): Patience => ({
    since: (since ??= core.environment.now()),
    timeoutMs: bounds?.timeoutMs ?? (core.config.checkoutTimeoutMs || FALLBACK_WAIT_MS),
    signal,
  });

  try {
    if (shared) await block.takeTurn(parent ? parent.children : hold.turns, patience);
    else await hold.checkOut(owner?.ending === undefined ? owner : undefined, bounds);
    const pin = parent || !hold.isLeased ? undefined : hold.loan!.pin;
    if (pin) {
      if (signal?.aborted) throw signal.reason;
      await block.takeTurn(pin.turns, patience);
      if (core.adapter.transactions) block.transaction = { depth: 1, options: undefined };
    }
    if (transaction) block.transaction = transaction;
    const others = scope?.blocks.filter((each) => each.core !== core && each.isRunning);
    const blocks = others?.length ? [...others, block] : [block];
    return await runInScope({ owner, blocks }, work, hold.connection as never);
  } finally {
    block.returned();
  }
}
