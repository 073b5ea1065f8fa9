import { runAsOwner } from '../../../src/index.js';
import { answerOf, block, callOf } from './blocks.js';
import type { Cue, Player } from './player.js';
import { library } from './library.js';
import { SHARDS } from './program.js';
import type { Holder, Owner, View } from './scope.js';

/** Calls `connection()`. */
export async function stickyView(player: Player, cue: Cue): Promise<View> {
  const { step, scope, shard } = cue;
  const { owner } = scope;
  const enclosing = scope.blocks[shard]?.isRunning ? scope.blocks[shard] : undefined;
  const releases = owner?.releases;
  player.asksForConnection(cue, { shares: true });
  owner?.stuckTo.add(shard);
  const isHeld = () => (enclosing ? enclosing.isHeld() : !!owner?.isRunning && owner.releases === releases);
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

/** With no `on`, it is that of the pool which follows the registry, and holds for every shard. */
function withSettings(player: Player, cue: Cue) {
  const { step, scope, name, body } = cue;
  if (!player.stage.settingsOfRows) return body(scope);
  const { setting = 'a' } = step;
  const settings = { ...scope.settings };
  for (const shard of step.on ? [step.on] : SHARDS) settings[shard] = { ...settings[shard], [setting]: name };
  const work = () => answerOf(cue, () => body(scope.with({ settings })));
  return player.dropInFor(step).withSettings({ [`app.${setting}`]: name }, work);
}

/** Takes a step that runs its body inside something. */
export function enclose(player: Player, cue: Cue): unknown {
  const { step, scope, shard, body } = cue;
  switch (step.do) {
    case 'transaction':
    case 'withConnection':
      return block(player, cue);
    case 'connection':
      return stickyView(player, cue).then((view) => body(scope.with({ views: [view, ...scope.views] })));
    case 'checkout':
      return onLease(player, cue, (view, holder) => body(scope.holding(view, holder)));
    case 'runAsOwner':
      return asOwner(cue);
    case 'connectedTo':
      return player.registry.connectedTo({ shard }, () => answerOf(cue, () => body(scope.with({ shard }))));
    case 'withSettings':
      return withSettings(player, cue);
    case 'library':
      return library(player, cue);
    default:
      return body(scope);
  }
}
