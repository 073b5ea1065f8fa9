import { tiesOfRunningCode, watchOf } from '../pool/for-integrations.js';

interface Former<P> {
  readonly pool: P;
  /** Each key that it has lost, with the leases that it had by then. With no leases, the key holds for all. */
  readonly keys: Map<string, WeakSet<object> | undefined>;
}

/** Remembers which pool a key stood for, for as long as work that began on that pool can ask. */
export class FormerPools<P> {
  #byIdentity: WeakMap<object, Former<P>> | undefined = undefined;

  /** A pool that has other keys goes on lending, and its new borrowers have nothing to do with this one. */
  add(pool: P, key: string, hasOtherKeys: boolean): void {
    const watch = watchOf(pool)!;
    const formers = (this.#byIdentity ??= new WeakMap());
    const former: Former<P> = formers.get(watch.identity) ?? { pool, keys: new Map() };
    former.keys.set(key, hasOtherKeys ? new WeakSet(watch.leases()) : undefined);
    formers.set(watch.identity, former);
  }

  /** The pool that the running code is in the middle of using, if the key was that pool's when it began. */
  inUseFor(key: string): P | undefined {
    if (this.#byIdentity === undefined) return undefined;
    for (const { pool, lease } of tiesOfRunningCode()) {
      const former = this.#byIdentity.get(pool);
      if (!former?.keys.has(key)) continue;
      const earlier = former.keys.get(key);
      if (earlier === undefined || lease === undefined || earlier.has(lease)) return former.pool;
    }
    return undefined;
  }
}
