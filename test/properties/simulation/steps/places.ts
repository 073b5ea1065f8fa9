import { createOwner } from '../../../../src/index.js';
import { Worker, type Block, type Place, type Wait } from '../borrowers.js';
import type { World } from '../world.js';

/** Steps name their subject by its place from the end, so that any number fits and small ones mean recent ones. */
export function pick<T>(list: readonly T[], which = 0): T | undefined {
  return list[list.length - 1 - (which % list.length)];
}

/** Where a step is taken. With neither, it is taken by code that has no owner. */
export interface Where {
  /** One of the latest owners. A number beyond them makes a new one. */
  owner?: number;
  /** One of the blocks that have started. */
  inside?: number;
}

export interface Bounds {
  timeoutMs?: number;
  /** `shared` is the latest signal, aborted or not. */
  signal?: 'new' | 'shared';
}

const LATEST_OWNERS = 3;

function hire(world: World): Worker {
  const worker = new Worker(`owner ${world.workers.length + 1}`);
  worker.controller = new AbortController();
  // Every third has no isAlive, since the pool takes a shorter way when nobody has.
  const isAlive = world.workers.length % 3 === 1 ? undefined : () => worker.fate !== 'dead';
  worker.isPolled = isAlive !== undefined;
  worker.owner = createOwner({ name: worker.name, signal: worker.controller.signal, isAlive });
  world.workers.push(worker);
  return worker;
}

export function workerAt(world: World, which: number): Worker {
  return which < Math.min(LATEST_OWNERS, world.workers.length) ? pick(world.workers, which)! : hire(world);
}

/**
 * Code that a block leaves behind may rightly get any of several connections, if it is in a transaction or its
 * owner has a sticky one. Such code is left to the ledger and to races.test.ts, which judge it by what comes of it.
 */
function canHostSteps(block: Block) {
  if (!block.hasReturned) return block.context !== undefined;
  return block.context !== undefined && !block.isInTransaction && block.tenancy.kind !== 'sticky';
}

export function placeOf(world: World, { owner, inside }: Where): Place {
  const block = inside === undefined ? undefined : pick(world.blocks.filter(canHostSteps), inside);
  const chosen = owner === undefined ? undefined : workerAt(world, owner);
  const worker = chosen ?? block?.worker;
  const isInherited = block && (block.worker === worker || block.tenancy.pin);
  const asOwner = <T>(work: () => T) => (chosen ? chosen.owner.run(work) : work());
  return {
    worker,
    block,
    parent: isInherited && !block.hasReturned ? block : undefined,
    run: (work) => (block ? block.context!.runInAsyncScope(() => asOwner(work)) : asOwner(work)),
    toString: () => `${worker ?? 'someone'}${block ? `, from ${block},` : ''}`,
  };
}

export function waitOf(world: World, { timeoutMs, signal }: Bounds, defaultMs: number): Wait {
  if (signal === 'new' || (signal && world.controllers.length === 0))
    world.controllers.push(new AbortController());
  return {
    since: world.now,
    timeoutMs: timeoutMs ?? defaultMs,
    isUsual: timeoutMs === undefined,
    signal: signal && pick(world.controllers)!.signal,
  };
}

/** What `work` throws, if anything. */
export function thrownBy(work: () => unknown): unknown {
  try {
    work();
  } catch (error) {
    return error;
  }
}
