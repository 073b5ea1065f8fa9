import { poolName } from '../../runtime/inspection/pool-name.js';
import { Pool } from '../../pool/pool.js';
import type { Core } from '../../runtime/pool/core.js';
import { Recorder } from './recorder.js';
import { safeText } from './redact.js';
import type { Report } from './report.js';

/** A recorder for each pool of a list that may change, as a registry's does. */
export class Recorders {
  readonly #listPools: () => Iterable<unknown>;
  readonly #all = new Map<Core, Recorder>();

  constructor(listPools: () => Iterable<unknown>) {
    this.#listPools = listPools;
  }

  /** Starts on the pools that are new, and lets go of those that have left. Returns the present ones. */
  update(): Core[] {
    const cores = new Set([...this.#listPools()].flatMap((pool) => Pool.coreOf(pool) ?? []));
    for (const [core, recorder] of this.#all) if (!cores.has(core) && this.#all.delete(core)) recorder.stop();
    for (const core of cores) if (!this.#all.has(core)) this.#all.set(core, new Recorder(core));
    return [...cores];
  }

  /** Lists every pool, and reports on the one with this key, or else on the first. */
  report(key: string | null): Report {
    const cores = this.update();
    // By name, role and shard, so that a viewer stays with a pool that is replaced.
    const pools = cores.map(({ config, census }) => ({
      key: JSON.stringify([config.name, config.role, config.shard].map(safeText)),
      name: safeText(poolName(config)),
      waiting: census.waiting,
    }));
    const place = Math.max(
      0,
      pools.findIndex((pool) => pool.key === key),
    );
    const core = cores[place];
    return { pools, selected: pools[place]?.key, pool: core && this.#all.get(core)!.report() };
  }

  stop(): void {
    for (const recorder of this.#all.values()) recorder.stop();
    this.#all.clear();
  }
}
