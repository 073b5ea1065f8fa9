import { createMachine } from 'xstate';
// The life of a borrower's own BEGIN, along every transition of its chart.
import { afterEach, expect, it, vi } from 'vitest';
import { borrowedChart } from '../../src/machines/borrowed-transaction.js';
import { borrow, joinedTransaction } from '../../src/pool/for-integrations.js';
import { BorrowedTransaction } from '../../src/scopes/borrowed-transaction.js';
import { labelOf, transitionsOf } from '../properties/models/machines/transitions.js';
import { onSimulatedDatabase } from './simulated.js';

const borrowedMachine = createMachine(borrowedChart.config, borrowedChart.implementations);

const setUp = onSimulatedDatabase();
afterEach(() => void vi.restoreAllMocks());

const LOST = 'LEASEHOLD_WRITE_LOST';
const HELD_UP = 'LEASEHOLD_HELD_UP';
const SHARED = 'a BEGIN, a INSERT 1, b INSERT 2';

/** Where two borrowers are, what they do one after the other, and the rows and the warnings that come of it. */
const STORIES: [place: string, story: string, rows: number[], warnings: string[]][] = [
  ['pin', 'a BEGIN, a INSERT 1, a COMMIT, b INSERT 2', [1, 2], []],
  ['pin', 'a BEGIN, a INSERT 1, a ROLLBACK, b INSERT 2', [2], []],
  ['pin', 'a BEGIN, a INSERT 1, a leaves, b INSERT 2', [2], []],
  ['pin', 'fail SAVEPOINT, a BEGIN, b BEGIN, b INSERT 2, b COMMIT', [2], []],
  ['pin', 'a BEGIN, a INSERT 1, fail RELEASE, a COMMIT, a ROLLBACK, b INSERT 2', [2], []],
  ['pin', `${SHARED}, a COMMIT`, [1, 2], []],
  ['pin', `${SHARED}, a ROLLBACK`, [], [LOST]],
  ['pin', `${SHARED}, a leaves`, [], [LOST]],
  ['pin', `${SHARED}, fail RELEASE, a COMMIT, a ROLLBACK`, [], [LOST]],
  ['pin', 'a BEGIN, a SAVEPOINT own, b INSERT 2, a ROLLBACK TO own, a COMMIT', [], [LOST]],
  ['transaction', `${SHARED}, a COMMIT`, [1, 2], [HELD_UP]],
  ['transaction', `b INSERT 3, ${SHARED}, a ROLLBACK`, [], [HELD_UP]],
];

async function play(place: string, story: string) {
  const { pool, database, finish, read } = setUp();
  Object.assign(database.setup, { forgiving: true });
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  warn.mockClear();
  const work = async () => {
    const leases = { a: await borrow(pool), b: await borrow(pool) };
    for (const [who, ...words] of story.split(', ').map((move) => move.split(' '))) {
      if (who === 'fail') database.faults.push({ kind: 'error', at: words[0] });
      else if (words[0] === 'leaves') leases[who].release();
      else await leases[who].connection.query(words.join(' ')).catch(() => {});
    }
  };
  await finish(place === 'pin' ? pool.pin().then(work) : joinedTransaction(pool, work));
  return [(await finish(read())).value, warn.mock.calls.map(([, { code }]) => code)];
}

it('ends as each story says, and the stories take every transition', async () => {
  const taken = new Set<string>();
  const { send } = BorrowedTransaction.prototype;
  vi.spyOn(BorrowedTransaction.prototype, 'send').mockImplementation(function (event) {
    this.actor.observer = (_, move) => move && taken.add(move.label);
    return send.call(this, event);
  });
  for (const [place, story, ...outcome] of STORIES) expect(await play(place, story), story).toEqual(outcome);
  expect(taken).toEqual(new Set(transitionsOf(borrowedMachine).map(labelOf)));
});

it.each([
  [undefined, ['LEASEHOLD_ISOLATION_IGNORED']],
  ['serializable', []],
])(
  'a BEGIN that asks to be serializable, in a transaction that is %s, warns of %j',
  async (isolation, codes) => {
    const { pool, finish } = setUp();
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const work = async () => {
      using lease = await borrow(pool);
      for (const sql of ['BEGIN SERIALIZABLE', 'COMMIT', 'BEGIN SERIALIZABLE', 'COMMIT'])
        await lease.connection.query(sql);
    };
    expect((await finish(joinedTransaction(pool, work, { isolation }))).state).toBe('resolved');
    expect(warn.mock.calls.map(([, { code }]) => code)).toEqual(codes);
  },
);

it('the work of giving turns grows no faster than the number of transactions side by side', async () => {
  const asked = vi.spyOn(BorrowedTransaction.prototype, 'is');
  async function askedFor(count: number) {
    const { pool, finish, library } = setUp();
    asked.mockClear();
    const work = () => Promise.all(Array.from({ length: count }, () => library(() => {})));
    expect((await finish(joinedTransaction(pool, work))).state).toBe('resolved');
    return asked.mock.calls.length;
  }
  expect(await askedFor(100)).toBeLessThan(5 * (await askedFor(25)));
});
