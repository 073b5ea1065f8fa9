import { AsyncResource } from 'node:async_hooks';
import { LeaseEndedError, NoOwnerError } from '../../../../src/index.js';
import { Block, running, type Place, type Tenancy, type Worker } from '../borrowers.js';
import { blockRejected, blockResolved, enter } from '../oracle/blocks.js';
import { reaches, take } from '../oracle/lending.js';
import { arrive, refused } from '../oracle/waiting.js';
import { FALLBACK_MS } from '../setup.js';
import { isCutOff, type Driver } from '../socket.js';
import type { World } from '../world.js';
import { pick, placeOf, waitOf, type Bounds, type Where } from './places.js';

/** The manual's rule: the enclosing block's connection, or else the owner's sticky one, or else one of its own. */
const sharedAt = ({ parent, worker }: Place) => parent?.tenancy ?? worker?.sticky;

function runFunction(world: World, block: Block, view: Driver, ends: 'returns' | 'throws' | undefined) {
  enter(world, block, view);
  block.tenancy.view ??= view;
  block.context = new AsyncResource('Block');
  return new Promise((resolve, reject) => {
    block.finish = (throws) => {
      block.hasReturned = true;
      if (throws) reject((block.failure = new Error(`${block} failed`)));
      else resolve(block.id);
    };
    if (ends) block.finish(ends === 'throws');
  });
}

/** The callback runs inside the driver, and so tells the oracle which connection the call reached. */
function callThroughProxy(world: World, block: Block) {
  return world.pool.proxy().query((driver: Driver) => {
    enter(world, block, driver);
    return () => {
      block.hasReturned = true;
      return block.id;
    };
  });
}

/** Its function runs until a `finish` step, unless `ends` says that it is over at once. */
export function block(
  world: World,
  step: Where & Bounds & { kind?: 'transaction' | 'proxy call'; ends?: 'returns' | 'throws' },
) {
  const { pool, config } = world;
  const place = placeOf(world, step);
  const shared = sharedAt(place);
  const bounds = step.kind === 'proxy call' ? {} : step;
  const wait = waitOf(
    world,
    bounds,
    shared ? config.checkoutTimeoutMs || FALLBACK_MS : config.checkoutTimeoutMs,
  );
  const tenancy = shared ?? arrive(world, 'block', place.worker, wait);
  const block = new Block(shared ? world.nextId() : tenancy.id, step.kind ?? 'block', tenancy, place, wait);
  world.blocks.push(block);
  world.story?.step(
    `${place} asks for ${block}${shared ? ` on ${shared}` : ''}, with a timeout of ${wait.timeoutMs}`,
  );
  const work = (view: Driver) => runFunction(world, block, view, step.ends);
  const options = { timeoutMs: step.timeoutMs, signal: wait.signal };
  const call = () => {
    if (step.kind === 'proxy call') return callThroughProxy(world, block);
    return step.kind ? pool.transaction(work, options) : pool.withConnection(work, options);
  };
  place
    .run(() => running.run(block, call))
    .then(
      (value) => blockResolved(world, block, value),
      (error) => blockRejected(world, block, error),
    );
}

export const isRunning = (block: Block) => block.finish !== undefined && !block.hasReturned;

export function finish(world: World, step: { which?: number; throws?: boolean }) {
  const block = pick(world.blocks.filter(isRunning), step.which);
  if (!block) return;
  world.story?.step(`the function of ${block} ${step.throws ? 'throws' : 'returns'}`);
  block.finish!(step.throws === true);
}

/** `connection()` resolves a few ticks after it has read the view, and the lease may end in between. */
function stuck(world: World, tenancy: Tenancy, view: Driver) {
  const isOver = world.setup.fenced
    ? !reaches(world, { ...tenancy, view } as Tenancy)
    : !world.isCalm && (tenancy.isFinished || world.socketOf(view).state !== 'open');
  if (!isOver && (tenancy.state !== 'over' || world.isCalm)) take(world, tenancy, view);
  else lost(world, tenancy, new LeaseEndedError('returned'));
}

function lost(world: World, tenancy: Tenancy, error: unknown) {
  if (tenancy.state === 'waiting') return refused(world, tenancy, error);
  const isSame = error === tenancy.refusal || error instanceof LeaseEndedError;
  world.atRest(() =>
    world.check('sharing', isSame && tenancy.state === 'over', tenancy, 'failed one caller only'),
  );
}

export function connection(world: World, step: Where) {
  const place = placeOf(world, step);
  const { worker, parent } = place;
  const call = () => world.pool.connection();
  const shared = parent ? parent.tenancy : worker?.fate === 'alive' ? worker.sticky : undefined;
  if (!shared && worker?.fate !== 'alive') {
    world.story?.step(`${place} calls connection()`);
    const judge = (result: unknown) =>
      world.check('sharing', result instanceof NoOwnerError, 'connection()', 'did not miss its owner');
    return void place.run(call).then(judge, judge);
  }
  const tenancy =
    shared ?? arrive(world, 'sticky', worker, waitOf(world, {}, world.config.checkoutTimeoutMs));
  world.story?.step(`${place} calls connection() for ${tenancy}`);
  if (!shared) (worker!.sticky = tenancy).isSticky = true;
  place
    .run(() => running.run(tenancy, call))
    .then(
      (view) => (shared?.socket ? checkSame(world, shared, view) : stuck(world, tenancy, view)),
      (error) => lost(world, tenancy, error),
    );
}

function checkSame(world: World, tenancy: Tenancy, view: Driver) {
  tenancy.view ??= view;
  const isSame = !isCutOff(view) && world.socketOf(view) === tenancy.socket;
  world.check('sharing', isSame || !reaches(world, tenancy), tenancy, 'is not what connection() gave');
}

/** Records that an owner's sticky connection is about to be let go. True if it has one. */
export function unstick(worker: Worker | undefined): boolean {
  if (worker?.sticky?.state !== 'held') return false;
  worker.sticky.isSticky = false;
  worker.sticky = undefined;
  return true;
}

export function releaseConnection(world: World, step: Where & { named?: boolean }) {
  const { pool } = world;
  const place = placeOf(world, step);
  const { worker, parent } = place;
  const isActive = (parent?.tenancy ?? worker?.sticky)?.state === 'held';
  world.story?.step(`${place} calls releaseConnection()`);
  world.check(
    'sharing',
    place.run(() => pool.hasActiveConnection()) === isActive,
    place,
    'is told the wrong thing by hasActiveConnection()',
  );
  const hadOne = unstick(worker);
  const result =
    step.named && worker ? pool.releaseConnection(worker.owner) : place.run(() => pool.releaseConnection());
  world.check('sharing', result === hadOne, place, 'is told the wrong thing by releaseConnection()');
}
