import { DEFAULT_KEY, type PoolWatch } from '../../pool/for-integrations.js';
import type { FullKey } from '../../rails/key.js';
import { Recorder } from './recorder.js';
import { safeText } from './redact.js';
import type { Report } from './report.js';

/** A pool may stand under several keys. */
export type ListPools = () => Iterable<readonly [key: FullKey, pool: PoolWatch]>;

/** The key is by name, role and shard, so that a viewer stays with a pool that is replaced. */
function labelsOf({ name, role, shard }: FullKey, taken: Set<string>): { key: string; name: string } {
  const parts = [name, role, shard].map((part) => safeText(part));
  const isPlain = role === DEFAULT_KEY.role && shard === DEFAULT_KEY.shard;
  let key = JSON.stringify(parts);
  // Two keys may differ only in what `safeText` hides.
  for (let count = 2; taken.has(key); count++) key = JSON.stringify([...parts, count]);
  taken.add(key);
  return { key, name: isPlain ? parts[0]! : parts.join('/') };
}

/** A recorder for each pool of a list that may change, as a registry's does. */
export class Recorders {
  readonly #listPools: ListPools;
  readonly #all = new Map<PoolWatch, Recorder>();

  constructor(listPools: ListPools) {
    this.#listPools = listPools;
  }

  /** Starts on the pools that are new, and lets go of those that have left. Gives each present one's first key. */
  update(): Map<PoolWatch, FullKey> {
    const keys = new Map<PoolWatch, FullKey>();
    for (const [key, watch] of this.#listPools()) if (!keys.has(watch)) keys.set(watch, key);
    for (const [watch, recorder] of this.#all)
      if (!keys.has(watch) && this.#all.delete(watch)) recorder.stop();
    for (const watch of keys.keys()) if (!this.#all.has(watch)) this.#all.set(watch, new Recorder(watch));
    return keys;
  }

  /** Sums up every pool, and reports on the one with this key, if there is one. With no key, that is the first. */
  report(wanted: string | null): Report {
    const taken = new Set<string>();
    const listed = [...this.update()].map(([watch, key]) => {
      // With no traffic, nothing else would notice that the server has gone, or is back.
      watch.check();
      const recorder = this.#all.get(watch)!;
      return { ...labelsOf(key, taken), recorder, summary: recorder.summary() };
    });
    const selected = wanted ? listed.find(({ key }) => key === wanted) : listed[0];
    return {
      pools: listed.map(({ key, name, summary }) => ({
        key,
        name,
        waiting: summary.stat.waiting,
        ...summary,
      })),
      selected: selected?.key,
      pool: selected?.recorder.report(selected.summary),
    };
  }

  stop(): void {
    for (const recorder of this.#all.values()) recorder.stop();
    this.#all.clear();
  }
}
