import { AsyncResource } from 'node:async_hooks';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { createOwner, LeaseEndedError, NoOwnerError, OwnerEndedError } from '../../src/index.js';
import { Pool } from '../../src/pool/pool.js';
import { shareOf } from './shared/effort.js';
import { Clock, drain } from './simulation/clock.js';

// The main oracle has blocks start at rest, so that it can tell which connection each must get. These start at any
// promise tick, and are held only to what is true whichever they get.

const MOVES = [
  'block',
  'nested',
  'nested',
  'return',
  'return',
  'connection',
  'release',
  'end',
  'abort',
] as const;
const moves = fc.array(fc.record({ move: fc.constantFrom(...MOVES), which: fc.nat(3), ticks: fc.nat(6) }), {
  maxLength: 30,
  size: 'max',
});

class Socket {
  identify() {
    return this.id;
  }
  constructor(readonly id: number) {}
}

function socketOf(view: Socket) {
  try {
    return view.identify();
  } catch {
    return undefined;
  }
}

function makeOwner() {
  const controller = new AbortController();
  return { controller, owner: createOwner({ signal: controller.signal }) };
}

function makeRace(size: number) {
  let opened = 0;
  const adapter = { connect: () => new Socket(++opened), disconnect() {}, reset() {}, fenced: true };
  const pool = new Pool({ adapter, size }, new Clock(0)).on('leak', () => {});
  const owners = [makeOwner(), makeOwner()];
  const started = [];
  const running = [];
  const faults: string[] = [];
  let unsettled = 0;

  function follow(promise: Promise<unknown>, { owner, controller }, mayBeReleased = false) {
    unsettled++;
    const isExcused = (error: unknown) =>
      (mayBeReleased && error instanceof LeaseEndedError) ||
      (!owner.alive && error === controller.signal.reason) ||
      (!owner.alive &&
        [LeaseEndedError, NoOwnerError, OwnerEndedError].some((Kind) => error instanceof Kind));
    promise.catch((error) => isExcused(error) || faults.push(`rejected: ${error}`)).then(() => unsettled--);
  }

  const startBlock = (employer, ancestors) => {
    const work = (view: Socket) => {
      const beside = running.filter((each) => socketOf(each.view) === view.identify());
      if (beside.some((each) => !ancestors.includes(each))) faults.push('two blocks ran side by side');
      if (beside.some((each) => each.view !== view)) faults.push('one connection had two leases');
      return new Promise((resolve) => {
        const block = { view, employer, ancestors, resolve, context: new AsyncResource('Block') };
        started.push(block);
        running.push(block);
      });
    };
    follow(pool.withConnection(work), employer);
  };

  function finish(which: number) {
    const [block] = running.splice(which % running.length, 1);
    if (!block) return;
    if (!socketOf(block.view) && !block.employer.controller.signal.aborted)
      faults.push('a block lost its lease');
    block.resolve();
  }

  function play({ move, which }) {
    const employer = owners[which % 2];
    const parent = started.at(-1 - (which % started.length));
    if (move === 'block') employer.owner.run(() => startBlock(employer, []));
    if (move === 'nested')
      parent?.context.runInAsyncScope(() => startBlock(parent.employer, [...parent.ancestors, parent]));
    if (move === 'return') finish(which);
    if (move === 'connection')
      follow(
        employer.owner.run(() => pool.connection()),
        employer,
        true,
      );
    if (move === 'release') pool.releaseConnection(employer.owner);
    if (move === 'end') employer.owner.end();
    if (move === 'abort') employer.controller.abort(new Error('aborted'));
    if (!employer.owner.alive) owners[which % 2] = makeOwner();
  }

  async function finishAll() {
    for (const { owner } of owners) owner.end();
    for (await drain(); running.length > 0; await drain()) finish(0);
    return { faults, unsettled, busy: pool.stat().busy };
  }

  return { play, finishAll };
}

it('blocks that start, return and lose their owner at any tick never overlap, and all give back', () =>
  fc.assert(
    fc.asyncProperty(fc.integer({ min: 1, max: 2 }), moves, async (size, schedule) => {
      const race = makeRace(size);
      for (const step of schedule) {
        for (let tick = 0; tick < step.ticks; tick++) await undefined;
        race.play(step);
      }
      expect(await race.finishAll()).toEqual({ faults: [], unsettled: 0, busy: 0 });
    }),
    { seed: 2026, numRuns: shareOf(1500) },
  ));
