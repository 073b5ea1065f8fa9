import { describe, expect, test } from 'vitest';
import { LeaseEndedError } from '../../../src/index.js';
import { leaseMachine } from '../../../src/machines/index.js';
import { labelOf, transitionsOf } from './machines/transitions.js';
import { drive } from './paths/drive.js';
import { RECIPES } from './paths/lease-recipes.js';
import { livesOf } from './paths/model.js';
import { isPossible, planFor } from './paths/recipes.js';
import { DatabaseWorld } from './world/database-world.js';

const LIVES = livesOf(leaseMachine).filter(({ labels }) => isPossible(RECIPES, labels));

const WAITING = { waiting: 1, slot: 'leased' };
const HELD = { slot: 'leased', write: 'resolved' };
const PINNED = { slot: 'leased', isShared: true };
const CLOSED = { session: 'closed', write: 'rejected' };

/**
 * What a user sees in each state: the pool's queue and its one slot, what has been done to the session, whether
 * the borrower can write, whether the owner has a connection, and whether a stranger gets the same one.
 */
const SEEN = {
  forCaller: WAITING,
  forBlocks: WAITING,
  forOwner: WAITING,
  byCaller: HELD,
  byBlocks: HELD,
  byOwner: { ...HELD, isSticky: true },
  pinned: PINNED,
  tainted: PINNED,
  forgotten: { slot: 'forgotten' },
  refused: { slot: 'leased', isRefused: true },
  served: { slot: 'leased', answer: { servedBy: 'first' } },
  returned: { slot: 'idle', write: 'rejected' },
  discarded: CLOSED,
  taken: { slot: 'idle', session: 'reset', write: 'rejected' },
  removed: { write: 'rejected' },
  broken: CLOSED,
};

async function expectToBeSeenAs(seen, world, user) {
  const { pool, owner, session, calls, writes } = world;
  expect({
    waiting: pool.stat().waiting,
    slot: pool.connections()[0]?.state,
    session: session.isOpen ? (session.wasReset ? 'reset' : 'untouched') : 'closed',
    isSticky: owner.run(() => pool.hasActiveConnection()),
  }).toEqual({
    waiting: seen.waiting ?? 0,
    slot: seen.slot,
    session: seen.session ?? 'untouched',
    isSticky: seen.isSticky ?? false,
  });
  if (seen.waiting || seen.isRefused) expect(calls[user].state).toBe(seen.waiting ? 'pending' : 'rejected');
  if (seen.answer) expect(calls[user].value).toEqual(seen.answer);

  if (seen.isShared) {
    await world.play('stranger other, write probe other, release other');
    expect(session.levels.flat()).toContain('probe');
  }
  // A pin gives its caller no connection, and a borrower that is forgotten is gone.
  if (!seen.write || world.story.includes('pin it') || !calls[user]) return;
  await world.move(`write probe ${user}`);
  expect(writes.probe.state).toBe(seen.write);
  if (seen.write === 'rejected') expect(writes.probe.error).toBeInstanceOf(LeaseEndedError);
}

describe('through the public API, a lease follows', () => {
  test('paths that take every transition of its machine', async ({ annotate }) => {
    const labels = transitionsOf(leaseMachine).map(labelOf);
    await annotate(`${LIVES.length} paths, ${labels.length} transitions`);
    expect(new Set(LIVES.flatMap((life) => life.labels))).toEqual(new Set(labels));
  });

  test.for(LIVES.map((life) => [life.name, life]))('%s', async ([, { path, labels }]) => {
    const { setup, steps, last, replace } = planFor(RECIPES, labels);
    const supervised = steps.some((step) => step.supervised);
    const world = new DatabaseWorld({ ...setup, config: { size: 1, ...setup.config }, supervised });
    const user = () => (world.calls.joiner ? 'joiner' : 'it');
    await world.move('stranger first');
    if (!/SHARE|STICK/.test(labels[0])) await world.play(replace('checkout it'));

    await drive(path, {
      take: (index) => world.play(steps[index].moves.replaceAll('@', user())),
      async check(index, { value }) {
        expect(world.taken.lease[1].map(({ label }) => label)).toEqual(labels.slice(0, index + 1));
        const state = value.waiting ?? value.held ?? value;
        const isDisconnected = steps[index].reason === 'disconnected';
        await expectToBeSeenAs(isDisconnected ? CLOSED : SEEN[state], world, user());
      },
    });

    const reasons = (name) => world.events[name].map(({ reason }) => reason);
    expect(reasons('checkin').at(-1)).toBe(last.reason);
    expect(reasons('leak')).toEqual(steps.flatMap(({ leak = [] }) => leak));
  });
});
