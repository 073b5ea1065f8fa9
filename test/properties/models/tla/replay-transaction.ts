import { TransactionOutcomeUnknownError } from '../../../../src/index.js';
import { DatabaseWorld } from '../world/database-world.js';
import { parseValues } from './checker.js';
import { holdToGraph, stepsOf } from './graph.js';

/** The calls at the specification's levels 1 and 2. */
const LEVELS = ['it', 'branch'];

/** The move that makes each of the specification's writes. Its last word is the call whose code makes it. */
const WRITES = {
  own: 'write own it',
  inner: 'write inner branch',
  late: 'proxy late it',
  outsider: 'write outsider sticky',
};

/** The action of the specification that each move is, by its first word. */
const ACTIONS = {
  write: 'Write',
  proxy: 'Write',
  block: 'StartBranch',
  transaction: 'StartBranch',
  return: 'Return',
  throw: 'Throw',
  abort: 'Abort',
  answer: 'Answer',
  refuse: 'Refuse',
  break: 'Break',
  loseAnswer: 'LoseAnswer',
  loseAnswerAndBreak: 'LoseAnswer',
};

/** How it ended is what its caller was told. Only until then is it the machine's word. */
function phaseOf({ calls, taken }, level, { Branch }) {
  const call = calls[LEVELS[level]];
  if (!call) return 'none';
  if (level === 1 && Branch === 'block') return call.state === 'pending' ? 'running' : 'done';
  if (call.state === 'pending') return taken.transaction[level].at(-1).target.value;
  if (call.state === 'resolved') return 'committed';
  return call.error instanceof TransactionOutcomeUnknownError ? 'unknown' : 'rolledBack';
}

const isLeased = ({ pool, owner }) => owner.run(() => pool.hasActiveConnection());

/** The specification's `world`, from the promises and the server. */
function observe(world, constants) {
  const { calls, writes, session, database, story } = world;
  const isBeforeEnd = (move) =>
    !story.slice(0, story.indexOf(move)).some((each) => /^(return|throw) it/.test(each));
  return {
    phase: LEVELS.map((_, level) => phaseOf(world, level, constants)),
    called: [1, 2].filter((level) => calls[LEVELS[level - 1]]?.db),
    leased: isLeased(world),
    write: Object.fromEntries(constants.Writes.map((row) => [row, writes[row]?.state ?? 'unsent'])),
    queued: writes.late?.state === 'pending' && isBeforeEnd(WRITES.late),
    work: LEVELS.map((_, level) => [...(session.levels[level] ?? [])]),
    rows: [...database.rows],
  };
}

function movesOf(world, constants) {
  const { calls, writes, session } = world;
  const phases = LEVELS.map((_, level) => phaseOf(world, level, constants));
  const asked = session.queue[0]?.kind;
  const when = (condition, ...moves) => (condition ? moves : []);
  const canWrite = (row) => !writes[row] && (row === 'outsider' || calls[WRITES[row].split(' ').at(-1)]?.db);
  const method = constants.Branch === 'block' ? 'block' : 'transaction';
  return [
    constants.Writes.filter(canWrite).map((row) => WRITES[row]),
    when(phases[0] === 'open' && phases[1] === 'none' && isLeased(world), `${method} branch it`),
    when(phases[1] === 'running', 'return branch'),
    LEVELS.flatMap((name, level) => when(phases[level] === 'open', `return ${name}`, `throw ${name}`)),
    when(asked, 'answer', 'refuse'),
    when(asked === 'commit', 'loseAnswer', 'loseAnswerAndBreak'),
    when(isLeased(world), 'abort'),
    when(isLeased(world) || asked, 'break'),
  ].flat();
}

const textOf = ({ phase, called, leased, write, queued, work, rows }) =>
  JSON.stringify({
    phase,
    called,
    leased,
    write: Object.entries(write).sort().join(' '),
    queued,
    work: work.map((level) => level.toSorted()),
    rows: rows.toSorted(),
  });

/** Holds a real pool to the graph of `Transaction.tla`. */
export function replayTransaction(cfg, dot, setup) {
  const constants = parseValues(cfg);
  const isBlock = constants.Branch === 'block';
  return holdToGraph(stepsOf(dot, 'world'), {
    start: () => new DatabaseWorld(setup).play('stick sticky, transaction it'),
    movesOf: (world) => movesOf(world, constants),
    observe: (world) => observe(world, constants),
    actionOf: (move) => (isBlock && move === 'return branch' ? 'EndBlock' : ACTIONS[move.split(' ')[0]]),
    textOf,
  });
}
