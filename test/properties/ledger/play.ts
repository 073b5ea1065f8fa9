import { createRegistry } from '../../../src/index.js';
import { enclose } from './enclosures.js';
import { judgeHooks, judgeSettings, judgeTables, ProgramError } from './oracle.js';
import { Player } from './player.js';
import { SHARDS, type Program, type Step } from './program.js';
import type { Record } from './record.js';
import { Scope } from './scope.js';
import type { Stage } from './stage.js';
import { addHooks, sendStatement } from './statements.js';

const ignore = () => {};

function perform(player: Player, step: Step, scope: Scope, name: string): unknown {
  const { record, stage } = player;
  const shard = step.on ?? scope.shard;
  const body = (inner: Scope) => runBody(player, step, inner, `${name.split(' ').at(-1)}.`);
  switch (step.do) {
    case 'throw':
      throw new ProgramError(name);
    case 'abort':
      record.isDisturbed ||= scope.owner !== undefined;
      return scope.owner?.controller.abort(new ProgramError(name));
    case 'fault':
      record.isDisturbed = true;
      return stage.inflict(step.fault!, shard, scope.views.find((view) => view.shard === shard)?.connection);
    case 'releaseConnection':
      if (scope.owner) scope.owner.releases++;
      return player.poolFor(step).releaseConnection();
    case 'hooks':
      return addHooks(player, { step, scope, shard, name, body });
    case 'write':
    case 'bad statement':
    case 'callback':
    case 'listener':
      return sendStatement(player, { step, scope, shard, name, body });
    default:
      return enclose(player, { step, scope, shard, name, body });
  }
}

async function runStep(player: Player, step: Step, scope: Scope, path: string) {
  if (step.afterMs) await new Promise((resolve) => setTimeout(resolve, step.afterMs));
  for (let tick = 0; tick < (step.ticks ?? 0); tick++) await undefined;
  await perform(player, step, scope, `${step.do} ${path}`);
}

async function runBody(player: Player, { body = [], together }: Partial<Step>, scope: Scope, path: string) {
  const branches: unknown[] = [];
  for (const [index, step] of body.entries()) {
    const running = player.track(runStep(player, step, scope, `${path}${index + 1}`));
    if (step.is === 'not awaited') continue;
    const awaited = step.is === 'caught' ? running.catch(ignore) : running;
    if (together) branches.push(awaited);
    else await awaited;
  }
  if (together) await Promise.all(branches);
}

/** What a pin will roll back can be read only through the pool, and not at all if its transaction has failed. */
async function readPinned({ stage, record }: Player) {
  try {
    return await stage.pools.default.withConnection((db) => stage.rowsSeenBy(db));
  } catch (error) {
    const isExcused = record.isDisturbed || record.hasBadStatement;
    record.check('refusedForCause', isExcused, `the pinned pool gave ${error}`);
  }
}

/** Runs a program to its end, late branches included, closes the pools, and has the tables judged. */
export async function play({ steps }: Program, stage: Stage, record: Record) {
  const registry = createRegistry<unknown>();
  for (const entry of stage.entries ?? Object.values(stage.pools)) registry.establish(entry);
  for (const pool of Object.values(stage.pools)) pool.on('leak', ignore).on('error', ignore);
  const player = new Player(stage, record, registry);
  const pin = stage.setup.pinned ? await stage.pools.default.pin() : undefined;
  const body = steps.map((step): Step => ({ is: 'caught', ...step }));
  await runBody(player, { body }, new Scope(), '');
  await player.untilAllSettled();

  const underPin = pin && (await readPinned(player));
  await pin
    ?.release()
    .catch((error) => record.check('refusedForCause', record.isDisturbed, `unpinning gave ${error}`));
  for (const shard of SHARDS) {
    const pool = stage.pools[shard];
    pool.on('leak', ({ reason }) => record.check('allComesBack', false, `a lease was left until ${reason}`));
    await pool.close({ timeoutMs: 20_000 });
    record.check('allComesBack', pool.stat().connections === 0, 'a connection outlived close()');
  }
  const [committed, other] = await Promise.all(SHARDS.map((shard) => stage.committedRows(shard)));
  for (const { name, row } of pin ? record.writes : []) {
    record.check('pinLeavesNothing', !committed.includes(row), `${name} outlived the pin`);
  }
  judgeHooks(record);
  for (const shard of stage.settingsOfRows ? SHARDS : [])
    judgeSettings(record, shard, await stage.settingsOfRows!(shard));
  judgeTables(record, stage, { default: pin ? underPin : committed, other });
}
