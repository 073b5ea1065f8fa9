import { TransactionOutcomeUnknownError, TransactionPartlyCommittedError } from '../../../src/index.js';
import { isJoined } from '../../../src/pool/for-integrations.js';
import type { Call } from './oracle.js';
import type { Cue, Player } from './player.js';
import type { Transaction } from './record.js';
import type { Block } from './scope.js';

/** A call that belongs to the transactions around it. */
export function callOf({ name, scope, shard }: Cue): Call {
  return { name, scope, shard, surely: scope.transactionsOn(shard), perhaps: [] };
}

/** What a step's function returns: a promise, or a thenable that starts when it is awaited, as an ORM's does. */
export function answerOf<T>({ step }: Cue, start: () => Promise<T>): PromiseLike<T> {
  return step.lazy ? { then: (resolved, rejected) => start().then(resolved, rejected) } : start();
}

/** One run of a block's function. */
interface Attempt {
  readonly transaction: Transaction | undefined;
  failure?: unknown;
}

function enter(player: Player, cue: Cue, parent: Block | undefined, attempt: Attempt, db: unknown) {
  const { record } = player;
  const { scope, shard, name } = cue;
  const { transaction } = attempt;
  const transactions = [...scope.transactionsOn(shard), ...(transaction ? [transaction] : [])];
  const isHeld = () => self.isRunning || parent?.isHeld() === true;
  // A drop-in's transaction gives its function nothing.
  const view =
    db === undefined
      ? undefined
      : player.handOut(db, cue, {
          surely: transaction ? transactions : [],
          perhaps: transactions,
          isHeld,
        });
  const connection = view?.connection ?? player.connectionOfBlock(cue);
  // One that starts after the block around it has returned may be in time for its transaction, or not.
  const joins =
    transaction?.joins || (parent?.isRunning ? parent.joins : isJoined(player.stage.pools[shard]));
  const self: Block = { isHeld, connection, transactions, joins, isRunning: true };
  if (transaction) transaction.connection = connection;
  if (parent) {
    const isShared = connection === parent.connection;
    record.check('sharesConnection', isShared || record.isDisturbed, `${name} has a connection of its own`);
  }
  const inner = (view ? scope.holding(view, self) : scope.with({ holders: [...scope.holders, self] })).with({
    blocks: { ...scope.blocks, [shard]: self },
    transactions: [...scope.transactions, ...transactions],
  });
  return answerOf(cue, async () => {
    try {
      await cue.body(inner);
      return name;
    } catch (error) {
      if (transaction) transaction.hasThrown = true;
      throw (attempt.failure = error);
    } finally {
      self.isRunning = false;
      if (transaction) transaction.isEnding = true;
    }
  });
}

function outcomeOf(error: unknown, { failure }: Attempt): Transaction['outcome'] {
  if (error instanceof TransactionPartlyCommittedError) return 'partly committed';
  // A function may pass on what another transaction could not know.
  return error instanceof TransactionOutcomeUnknownError && failure === undefined ? 'unknown' : 'rejected';
}

/** Calls `transaction` or `withConnection`. Each attempt at a transaction counts as one of its own. */
export async function block(player: Player, cue: Cue) {
  const { record } = player;
  const { step, scope, shard, name } = cue;
  const parent = scope.blocks[shard]?.isRunning ? scope.blocks[shard] : undefined;
  const joins = step.joins && !player.stage.setup.unfenced;
  let attempts = 0;
  let attempt = nextAttempt();

  function nextAttempt(): Attempt {
    const transaction = step.do === 'transaction' ? { name, joins } : undefined;
    if (transaction) player.open.add(transaction);
    return { transaction };
  }

  function end(outcome: Transaction['outcome']) {
    if (!attempt.transaction) return;
    attempt.transaction.outcome = outcome;
    attempt.transaction.isEnding = true;
    player.open.delete(attempt.transaction);
  }

  function work(db?: unknown) {
    if (attempts++ > 0) {
      const isInside = parent?.transactions.some(({ isEnding }) => !isEnding);
      const isAllowed = attempts <= 1 + (step.retries ?? 0) && record.isDisturbed && !isInside;
      record.check('runsAgain', isAllowed, `${name} ran again`);
      end('rejected');
      attempt = nextAttempt();
    }
    return enter(player, cue, parent, attempt, db);
  }

  player.asksForConnection(cue, { shares: true });
  const pool = player.poolFor(step);
  const method = step.do as 'transaction' | 'withConnection';
  const options = step.retries ? { retries: step.retries } : undefined;
  const call = () =>
    joins ? player.dropInFor(step).transaction(work, options) : pool[method](work, options);
  try {
    const value = await player.attempt(callOf(cue), call, (error) => error === attempt.failure);
    end('resolved');
    record.check('ownOutcome', value === name, `${name} resolved, but not as its function did`);
  } catch (error) {
    const isOwn = attempt.failure === undefined || error === attempt.failure || record.isDisturbed;
    record.check('ownOutcome', isOwn, `${name} hid its function's error behind ${error}`);
    end(outcomeOf(error, attempt));
    throw error;
  }
}
