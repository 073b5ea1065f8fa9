import {
  runAsOwner,
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
} from '../../../src/index.js';
import type { Call } from './oracle.js';
import type { Cue, Player } from './player.js';
import type { Transaction } from './record.js';
import type { Block, Holder, Owner, Scope, View } from './scope.js';

/** A call that belongs to the transactions around it. */
export function callOf({ name, scope, shard }: Cue): Call {
  return { name, scope, shard, surely: scope.transactionsOn(shard), perhaps: [] };
}

/** What a step's function returns: a promise, or a thenable that starts when it is awaited, as an ORM's does. */
function answerOf<T>({ step }: Cue, start: () => Promise<T>): PromiseLike<T> {
  return step.lazy ? { then: (resolved, rejected) => start().then(resolved, rejected) } : start();
}

const inside = (scope: Scope, view: View, holder: Holder) =>
  scope.with({ views: [view, ...scope.views], holders: [...scope.holders, holder] });

async function block(player: Player, cue: Cue, transaction?: Transaction) {
  const { record } = player;
  const { step, scope, shard, name } = cue;
  const transactions = [...scope.transactionsOn(shard), ...(transaction ? [transaction] : [])];
  const parent = scope.blocks[shard]?.isRunning ? scope.blocks[shard] : undefined;
  let failure: unknown;

  const enter = (db: unknown) => {
    const view = player.handOut(db, cue, {
      surely: transaction ? transactions : [],
      perhaps: transactions,
      isHeld: () => self.isRunning || parent?.view.isHeld() === true,
    });
    const self: Block = { view, transactions, isRunning: true };
    if (transaction) transaction.connection = view.connection;
    if (parent) {
      const isShared = view.connection === parent.view.connection;
      record.check('sharesConnection', isShared || record.isDisturbed, `${name} has a connection of its own`);
    }
    return answerOf(cue, async () => {
      try {
        const blocks = { ...scope.blocks, [shard]: self };
        await cue.body(
          inside(scope, view, self).with({ blocks, transactions: [...scope.transactions, ...transactions] }),
        );
        return name;
      } catch (error) {
        if (transaction) transaction.hasThrown = true;
        throw (failure = error);
      } finally {
        self.isRunning = false;
        if (transaction) transaction.isEnding = true;
      }
    });
  };

  player.asksForConnection(cue, { shares: true });
  const pool = player.poolFor(step);
  const call = () => (transaction ? pool.transaction(enter) : pool.withConnection(enter));
  const value = await player
    .attempt(callOf(cue), call, (error) => error === failure)
    .catch((error) => {
      const isOwn = failure === undefined || error === failure || record.isDisturbed;
      record.check('ownOutcome', isOwn, `${name} hid its function's error behind ${error}`);
      // A function may pass on what another transaction could not know.
      const isUnknown = error instanceof TransactionOutcomeUnknownError && failure === undefined;
      const isPartly = error instanceof TransactionPartlyCommittedError;
      if (transaction)
        transaction.outcome = isUnknown ? 'unknown' : isPartly ? 'partly committed' : 'rejected';
      throw error;
    });
  if (transaction) transaction.outcome = 'resolved';
  record.check('ownOutcome', value === name, `${name} resolved, but not as its function did`);
}

function transaction(player: Player, cue: Cue) {
  const self: Transaction = { name: cue.name };
  player.open.add(self);
  return block(player, cue, self).finally(() => player.open.delete(self));
}

/** Calls `connection()`. */
export async function stickyView(player: Player, cue: Cue): Promise<View> {
  const { step, scope, shard } = cue;
  const { owner } = scope;
  const enclosing = scope.blocks[shard]?.isRunning ? scope.blocks[shard] : undefined;
  const releases = owner?.releases;
  player.asksForConnection(cue, { shares: true });
  owner?.stuckTo.add(shard);
  const isHeld = () =>
    enclosing ? enclosing.view.isHeld() : !!owner?.isRunning && owner.releases === releases;
  const call = { ...callOf(cue), name: `connection() of ${cue.name}`, view: { isHeld } as View };
  const db = await player.attempt(call, () => player.poolFor(step).connection());
  // Outside its block, the connection may be one that an enclosing block still holds.
  const isSure = enclosing !== undefined || scope.blocks[shard] === undefined;
  return player.handOut(db, cue, { surely: [], perhaps: call.surely, isHeld: () => isSure && isHeld() });
}

/** Runs `use` on a lease of its own. */
export async function onLease<T>(player: Player, cue: Cue, use: (view: View, holder: Holder) => Promise<T>) {
  const { step, scope, shard, name } = cue;
  player.asksForConnection(cue, { shares: false });
  const call = { name: `checkout() of ${name}`, scope, shard, surely: [], perhaps: [] };
  const holder = { isRunning: true };
  const isHeld = () => holder.isRunning && scope.owner?.isRunning !== false;
  const lease = await player.attempt({ ...call, view: { isHeld } as View }, () =>
    player.poolFor(step).checkout(),
  );
  try {
    return await use(
      player.handOut(lease.connection, cue, { surely: [], perhaps: [], isHeld, isCheckout: true }),
      holder,
    );
  } finally {
    holder.isRunning = false;
    lease.release();
  }
}

function asOwner(cue: Cue) {
  const { scope, name } = cue;
  const owner: Owner = {
    isRunning: true,
    controller: new AbortController(),
    stuckTo: new Set(),
    releases: 0,
  };
  const inner = scope.with({ owner, owners: [...scope.owners, owner], blocks: {} });
  const work = () => answerOf(cue, () => cue.body(inner).finally(() => (owner.isRunning = false)));
  return runAsOwner(work, { name, signal: owner.controller.signal });
}

/** Takes a step that runs its body inside something. */
export function enclose(player: Player, cue: Cue): unknown {
  const { step, scope, shard, body } = cue;
  switch (step.do) {
    case 'transaction':
      return transaction(player, cue);
    case 'withConnection':
      return block(player, cue);
    case 'connection':
      return stickyView(player, cue).then((view) => body(scope.with({ views: [view, ...scope.views] })));
    case 'checkout':
      return onLease(player, cue, (view, holder) => body(inside(scope, view, holder)));
    case 'runAsOwner':
      return asOwner(cue);
    case 'connectedTo':
      return player.registry.connectedTo({ shard }, () => answerOf(cue, () => body(scope.with({ shard }))));
    default:
      return body(scope);
  }
}
