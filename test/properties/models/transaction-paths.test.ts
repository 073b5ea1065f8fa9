import { describe, expect, test } from 'vitest';
import { TransactionOutcomeUnknownError } from '../../../src/index.js';
import { transactionMachine } from '../../../src/machines/index.js';
import { labelOf, transitionsOf } from './machines/transitions.js';
import { drive } from './paths/drive.js';
import { livesOf } from './paths/model.js';
import { isPossible, planFor } from './paths/recipes.js';
import { RECIPES, SETTINGS } from './paths/transaction-recipes.js';
import { DatabaseWorld } from './world/database-world.js';

const LIVES = livesOf(transactionMachine)
  .filter(({ labels }) => isPossible(RECIPES, labels))
  .flatMap((life) =>
    Object.keys(SETTINGS)
      .filter((name) =>
        planFor(RECIPES, life.labels).steps.every((step) => step.settings?.includes(name) ?? true),
      )
      .map((setting) => ({ ...life, setting })),
  );

const ROLLBACK = ['rollback', 'rollbackToSavepoint'];

/**
 * What a user sees in each state: the statement that the server has yet to answer, the transaction's promise, the
 * promises of a call and a block that are started in it, and the hooks that run. It is not read off `meta`.
 */
const SEEN = {
  beginning: { sent: ['begin', 'savepoint'] },
  open: { call: 'resolved', block: 'resolved' },
  finishing: { call: 'resolved', block: 'pending' },
  failing: { call: 'resolved', block: 'rejected' },
  committing: { sent: ['commit', 'releaseSavepoint'], call: 'pending', block: 'pending' },
  checking: { sent: ROLLBACK, call: 'rejected', block: 'rejected' },
  rollingBack: { sent: ROLLBACK, call: 'rejected', block: 'rejected' },
  committed: { outcome: 'resolved', call: 'resolved', block: 'resolved', hook: 'afterCommit' },
  rolledBack: { outcome: 'rejected', call: 'rejected', block: 'rejected', hook: 'afterRollback' },
  unknown: { outcome: 'rejected', call: 'rejected', block: 'rejected' },
};

async function expectToBeSeenAs(state, world, setting, isRetried) {
  const { sent, outcome = 'pending', call, block } = SEEN[state];
  const { calls, writes, session } = world;
  const isSavepoint = setting !== 'by itself';
  expect(session.queue[0]?.kind).toBe(sent?.[Number(isSavepoint)]);
  expect(calls.it.state).toBe(isRetried ? 'pending' : outcome);
  expect(calls.it.error instanceof TransactionOutcomeUnknownError).toBe(state === 'unknown');

  await world.move(`write outside-${state} outside`);
  if (outcome === 'pending') expect(writes[`outside-${state}`].state).toBe('pending');
  if (!calls.it.db) return;
  await world.play(`write call-${state} it, proxy block-${state} it, addHooks it`);
  if (outcome === 'pending') expect(world.hooks).toEqual([]);
  expect([writes[`call-${state}`].state, writes[`block-${state}`].state]).toEqual([call, block]);
}

/** The second promise. Under a pin nothing is committed, so there it goes by what the pin's session sees. */
function expectAllOrNothing({ calls, writes, database, session }, setting) {
  const rows = setting === 'under a pin' ? session.levels.flat() : database.rows;
  const resolved = Object.keys(writes).filter((row) => writes[row].state === 'resolved');
  const outside = resolved.filter((row) => row.startsWith('outside'));
  const [all, nothing] = [resolved, outside].map((each) => each.toSorted());
  const isInDoubt = calls.it.error instanceof TransactionOutcomeUnknownError;

  expect(Object.values(writes).map(({ state }) => state)).not.toContain('pending');
  expect(rows.toSorted()).toBeOneOf(
    calls.it.state === 'resolved' ? [all] : isInDoubt ? [all, nothing] : [nothing],
  );
}

describe('through the public API, a transaction follows', () => {
  test('paths that take every transition of its machine', async ({ annotate }) => {
    const labels = transitionsOf(transactionMachine).map(labelOf);
    await annotate(`${LIVES.length} paths, ${labels.length} transitions`);
    expect(new Set(LIVES.flatMap((life) => life.labels))).toEqual(new Set(labels));
  });

  test.for(LIVES.map((life) => [life.setting, life.name, life]))(
    '%s: %s',
    async ([setting, , { path, labels }]) => {
      const { before, start, after } = SETTINGS[setting];
      const { setup, steps, last } = planFor(RECIPES, labels);
      const world = await new DatabaseWorld({ ...setup, retries: last.isRetried ? 1 : 0 }).play(before);
      const place = world.taken.transaction.length;
      const taken = () => world.taken.transaction[place].map(({ label }) => label);

      await drive(path, {
        take: (index) => world.play(steps[index].moves.replace('start', start)),
        async check(index, { value }) {
          // It sends nothing, and so is over before a user can see it.
          if (value === 'lost') return;
          expect(taken()).toEqual(labels.slice(0, index + 1));
          await expectToBeSeenAs(value, world, setting, steps[index].isRetried);
        },
      });

      // A second attempt gets no further than its BEGIN.
      await world.play(last.isRetried ? 'ring backoff' : after);
      if (last.isRetried) await world.move('refuseLatest');
      while (world.session.queue.length > 0) await world.move('answer');
      expectAllOrNothing(world, setting);
      const { hook } = SEEN[path.state.value];
      const added = world.story.filter((move) => move === 'addHooks it');
      expect(world.hooks).toEqual(hook ? added.map(() => hook) : []);
    },
  );
});
