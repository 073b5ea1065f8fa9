import { LeaseholdError } from '../../../src/index.js';
import { callOf } from './blocks.js';
import { stickyView } from './enclosures.js';
import { ProgramError, type Call } from './oracle.js';
import type { Cue, Player } from './player.js';
import type { Hooks, Write } from './record.js';
import type { View } from './scope.js';

/** A listener is dropped when its lease ends, so the program waits for its event only this long. */
const LISTENS_MS = 30;

/** Sends the step's statement by `send`, and notes what its caller is told. */
async function note(player: Player, cue: Cue, call: Call, send: (sql: string) => unknown) {
  const { record, stage } = player;
  if (cue.step.do === 'bad statement') {
    record.hasBadStatement = true;
    return player.attempt(call, () => send('NONSENSE'));
  }
  const route = call.view && [call.view, call.scope];
  const write: Write = {
    ...player.underPin(call, cue.scope),
    row: stage.nextRow(),
    route,
    settings: cue.scope.settings[call.shard],
  };
  record.writes.push(write);
  try {
    await player.attempt(call, () => send(`INSERT INTO ledger (id) VALUES (${write.row})`));
    write.outcome = 'resolved';
  } catch (error) {
    write.outcome = error instanceof LeaseholdError || error instanceof ProgramError ? 'refused' : 'failed';
    throw error;
  }
}

/** The body starts inside the driver's callback. */
async function withCallback(player: Player, cue: Cue, call: Call, db: unknown) {
  let body: Promise<void> | undefined;
  const send = (sql: string) =>
    new Promise<void>((resolve, reject) => {
      const sent = player.stage.sendThen!(db, sql, (error) => {
        if (error) return reject(error);
        body = player.track(cue.body(cue.scope));
        resolve();
      });
      // Through proxy(), a call that gets no connection can only reject.
      if (!call.view) Promise.resolve(sent).catch(reject);
    });
  await note(player, cue, call, send);
  await body;
}

/** The body starts inside a listener. The statement only reads, for no answer tells what came of it. */
async function withListener(player: Player, cue: Cue, call: Call, db: unknown) {
  let listener: () => void;
  const heard = new Promise<void>((resolve) => {
    const timer = setTimeout(() => ((listener = () => {}), resolve()), LISTENS_MS);
    listener = () => {
      clearTimeout(timer);
      resolve(cue.body(cue.scope));
    };
  });
  await player.attempt({ ...call, isSynchronous: true }, () =>
    player.stage.listen!(db, 'SELECT 1', () => listener()),
  );
  await heard;
}

function through(player: Player, cue: Cue, call: Call, db: unknown) {
  const { stage } = player;
  const isGuarded = !stage.setup.unfenced;
  if (cue.step.do === 'callback' && stage.sendThen && isGuarded) return withCallback(player, cue, call, db);
  if (cue.step.do === 'listener' && stage.listen && isGuarded && call.view)
    return withListener(player, cue, call, db);
  return note(player, cue, call, (sql) => stage.send(db, sql)).then(() => cue.body(cue.scope));
}

function throughView(player: Player, cue: Cue, view: View, scope = cue.scope) {
  if (!scope.encloses(view)) player.record.deadlocks.push(() => true);
  const isSynchronous = player.stage.setup.driver === 'synchronous';
  const call = {
    name: cue.name,
    scope,
    shard: view.shard,
    view,
    isSynchronous,
    ...scope.membershipThrough(view),
  };
  return through(player, cue, call, view.db);
}

const throughFresh = (player: Player, cue: Cue, view: View) =>
  throughView(player, cue, view, cue.scope.with({ views: [view] }));

async function throughDropIn(player: Player, cue: Cue) {
  const { stage } = player;
  const write = {
    ...cue,
    step: { ...cue.step, do: cue.step.do === 'bad statement' ? cue.step.do : ('write' as const) },
    body: async () => {},
  };
  const joins = cue.scope.joinsOn(cue.shard);
  player.asksForConnection(cue, { shares: joins });
  const call = {
    ...callOf(cue),
    ...(!joins && { surely: [] }),
    isSynchronous: stage.setup.driver === 'synchronous',
  };
  // One that waits for a library's transaction goes with the transaction whose function has left both behind.
  const isHeld = () => player.record.libraries.length === 0 || call.surely.every(({ isEnding }) => !isEnding);
  await note(player, write, { ...call, view: { isHeld } as View }, (sql) =>
    player.dropInFor(cue.step).query(sql),
  );
  await cue.body(cue.scope);
}

function viewFor({ views }: Player, { step: { via = 0 }, scope }: Cue) {
  if (typeof via === 'object') return views[via.stray % views.length];
  return typeof via === 'number' ? scope.views[Math.min(via, scope.views.length - 1)] : undefined;
}

/** Takes a step that sends a statement. Where it has no `db` to use, it goes through `proxy()`. */
export async function sendStatement(player: Player, cue: Cue) {
  const { step } = cue;
  if (!player.stage.setup.unfenced) {
    if (step.via === 'drop-in') return throughDropIn(player, cue);
    if (step.via === 'connection') return throughFresh(player, cue, await stickyView(player, cue));
    const view = viewFor(player, cue);
    if (view) return throughView(player, cue, view);
  }
  player.asksForConnection(cue, { shares: true });
  return through(player, cue, callOf(cue), player.poolFor(step).proxy());
}

/** Gives the pool a hook for each outcome. Each writes a row, which no transaction that is over may take along. */
export function addHooks(player: Player, cue: Cue) {
  const { record, stage } = player;
  const pool = player.poolFor(cue.step);
  const call = callOf(cue);
  const hooks: Hooks = { ...player.underPin(call, cue.scope), commits: 0, rollbacks: 0 };
  record.hooks.push(hooks);
  const isOpen = call.surely.length > 0 && call.surely.every(({ isEnding }) => !isEnding);
  const isOver = call.surely.every(({ outcome }) => outcome !== undefined);
  // The transaction of an owner that was aborted ends before its function does.
  const isAborted = cue.scope.owners.some(({ controller }) => controller.signal.aborted);
  if ((isOpen && !isAborted) || (isOver && !stage.setup.pinned)) {
    record.check('knowsTransaction', pool.inTransaction() === isOpen, `${cue.name} is told the wrong thing`);
  }
  const write = (perhaps: Call['perhaps']) => {
    const outside = { ...cue, name: `a write of ${cue.name}`, scope: cue.scope.with({ blocks: {} }) };
    player.asksForConnection(outside, { shares: true });
    const send = (sql: string) => stage.send(pool.proxy(), sql);
    return player.track(note(player, outside, { ...callOf(outside), perhaps }, send));
  };
  pool.afterCommit(() => (hooks.commits++, write([])));
  pool.afterRollback(() => (hooks.rollbacks++, write(call.surely)));
}
