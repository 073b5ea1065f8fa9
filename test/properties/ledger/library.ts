import { callOf } from './blocks.js';
import type { Cue, Player } from './player.js';
import type { Transaction } from './record.js';
import type { View } from './scope.js';

/** An ORM's transaction. Its body has the client as its nearest `db`, and other writes there are no part of it. */
export async function library(player: Player, cue: Cue) {
  const { stage, record } = player;
  const { step, scope, shard, name } = cue;
  const around = scope.transactionsOn(shard);
  const canJoin = scope.joinsOn(shard) && around.every(({ isEnding }) => !isEnding);
  if (!canJoin || !scope.blocks[shard]!.isRunning || stage.setup.driver === 'synchronous')
    return cue.body(scope);
  // Such work has to wait for it, which takes seconds each time.
  const mayAwaitOthers = step.body!.some(
    (each) => each.via !== undefined || each.on || each.body || each.do === 'hooks',
  );
  if (mayAwaitOthers && !stage.isTimeVirtual) return cue.body(scope);

  const own: Transaction = { name };
  const isHeld = () => around.every(({ isEnding }) => !isEnding);
  const call = (what: string) => ({ ...callOf(cue), name: `${what} of ${name}`, view: { isHeld } as View });
  const { db, release } = await player.attempt(call('connect()'), () => player.dropInFor(step).connect());
  const send = (sql: string) =>
    player.attempt(call(sql), () => stage.send(db, sql) as Promise<{ command?: string }>);
  const view: View = {
    db,
    shard,
    connection: stage.connectionOf(db),
    owner: scope.owner,
    // What a library sends behind its own COMMIT or ROLLBACK is no part of its transaction, on any pool.
    get surely() {
      return own.isEnding ? around : [...around, own];
    },
    perhaps: [own],
    isHeld: () => !own.isEnding && isHeld(),
  };
  record.libraries.push(own);
  if (mayAwaitOthers) record.deadlocks.push(() => true);
  try {
    await send('BEGIN');
    try {
      await cue.body(scope.with({ views: [view, ...scope.views] }));
    } catch (error) {
      own.hasThrown = own.isEnding = true;
      await send('ROLLBACK');
      throw error;
    }
    own.isEnding = true;
    own.outcome = (await send('COMMIT')).command === 'ROLLBACK' ? 'rejected' : 'resolved';
  } finally {
    own.outcome ??= 'rejected';
    release();
  }
}
