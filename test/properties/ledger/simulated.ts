import { poolOn, send } from './adapter.js';
import { Clock, drain } from '../simulation/clock.js';
import { Database, DatabaseError, type Client } from './database.js';
import { play } from './play.js';
import type { Program, Setup } from './program.js';
import { Record } from './record.js';
import { forEachShard, SELECT, type Stage } from './stage.js';

/** Far longer than all of a program's waits together, so that only a deadlock lasts this long. */
const CHECKOUT_TIMEOUT_MS = 5000;
const FOR_EVER_MS = 1000 * CHECKOUT_TIMEOUT_MS;

function stageOf(setup: Setup): Stage<Client> {
  const databases = forEachShard(() => new Database(setup));
  const options = { size: setup.size ?? Infinity, checkoutTimeoutMs: CHECKOUT_TIMEOUT_MS };
  let rows = 0;
  return {
    setup,
    pools: forEachShard((shard) => poolOn(databases[shard], { ...options, shard })),
    isTimeVirtual: true,
    nextRow: () => ++rows,
    connectionOf: (db) => db.id,
    send: (db, sql) => send(setup, db, sql),
    ...(setup.driver !== 'synchronous' && {
      sendThen: (db, sql, callback) => db.queryThen(sql, callback),
      listen: (db, sql, listener) => void db.stream(sql).on('answer', listener),
    }),
    inflict: (fault, shard) => databases[shard].faults.push(fault),
    isDatabaseError: (error) => error instanceof DatabaseError,
    rowsSeenBy: async (db) => (await send(setup, db, SELECT)).rows!,
    committedRows: async (shard) => databases[shard].committed,
    settingsOfRows: async (shard) =>
      new Map(
        [...databases[shard].settings].map(([row, each]) => [
          row,
          { a: each?.get('app.a') ?? '', b: each?.get('app.b') ?? '' },
        ]),
      ),
    sentRows: (shard) => databases[shard].sent,
  };
}

/** Replaces the global timers and chance, as an application's tests would. Gives the function that puts them back. */
function install(clock: Clock) {
  const real = { setTimeout, clearTimeout };
  Object.assign(globalThis, {
    setTimeout: (callback: () => void, ms: number) => clock.setTimer(callback, ms),
    clearTimeout: (timer?: { cancel(): void }) => timer?.cancel(),
  });
  const [{ random }, { now }, { emitWarning }] = [Math, Date, process];
  process.emitWarning = () => {};
  performance.now = Date.now = () => clock.time;
  Math.random = () => clock.random();
  return () => {
    Object.assign(globalThis, real);
    Math.random = random;
    Date.now = now;
    process.emitWarning = emitWarning;
    Reflect.deleteProperty(performance, 'now');
  };
}

/** Runs a program against the simulated database, on virtual time. */
export async function simulate(program: Program, watch?: (pool: unknown) => void): Promise<Record> {
  const clock = new Clock(0);
  const record = new Record();
  const escaped = (error: unknown) =>
    record.check('nothingEscapes', false, `${(error as Error)?.stack} escaped`);
  const uninstall = install(clock);
  process.on('unhandledRejection', escaped);
  try {
    const stage = stageOf(program.setup ?? {});
    if (watch) Object.values(stage.pools).forEach(watch);
    let isOver = false;
    void play(program, stage as Stage, record)
      .catch(escaped)
      .finally(() => (isOver = true));
    await undefined;
    for (await drain(); !isOver && clock.nextAt < FOR_EVER_MS; await drain()) {
      clock.time = clock.nextAt;
      clock.takeDue()!.callback();
    }
    record.check('nothingHangs', isOver, `${[...record.unsettled].at(-1) ?? 'the ending'} never settled`);
  } catch (error) {
    escaped(error);
  }
  uninstall();
  await new Promise(setImmediate);
  process.off('unhandledRejection', escaped);
  record.check('nothingEscapes', true, '');
  return record;
}
