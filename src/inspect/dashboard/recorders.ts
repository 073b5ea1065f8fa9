import { watchOf, type PoolWatch } from '../../pool/for-integrations.js';
import { Recorder } from './recorder.js';
import { safeText } from './redact.js';
import type { Report } from './report.js';

/** A recorder for each pool of a list that may change, as a registry's does. */
export class Recorders {
  readonly #listPools: () => Iterable<unknown>;
  readonly #all = new Map<PoolWatch, Recorder>();

  constructor(listPools: () => Iterable<unknown>) {
    this.#listPools = listPools;
  }

  /** Starts on the pools that are new, and lets go of those that have left. Returns the present ones. */
  update(): PoolWatch[] {
    const watches = new Set([...this.#listPools()].flatMap((pool) => watchOf(pool) ?? []));
    for (const [watch, recorder] of this.#all)
      if (!watches.has(watch) && this.#all.delete(watch)) recorder.stop();
    for (const watch of watches) if (!this.#all.has(watch)) this.#all.set(watch, new Recorder(watch));
    return [...watches];
  }

  /** Lists every pool, and reports on the one with this key, or else on the first. */
  report(key: string | null): Report {
    const watches = this.update();
    // By name, role and shard, so that a viewer stays with a pool that is replaced.
    const pools = watches.map(({ config, name, counts }) => ({
      key: JSON.stringify([config.name, config.role, config.shard].map(safeText)),
      name: safeText(name),
      waiting: counts.waiting,
    }));
    const place = Math.max(
      0,
      pools.findIndex((pool) => pool.key === key),
    );
    const watch = watches[place];
    return { pools, selected: pools[place]?.key, pool: watch && this.#all.get(watch)!.report() };
  }

  stop(): void {
    for (const recorder of this.#all.values()) recorder.stop();
    this.#all.clear();
  }
}
