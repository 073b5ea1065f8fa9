import { ValueType, type BatchObservableResult, type Meter, type Observable } from '@opentelemetry/api';
import type { PoolWatch } from '../../pool/for-integrations.js';
import { POOL_NAME, PREFIX, STATE } from './conventions.js';

/** One pool's claim on a name. It is weak, so that metrics keep no pool alive. */
export interface Claim {
  readonly watch: WeakRef<PoolWatch>;
  readonly stopRecording: () => void;
}

/** The up-down counters of one meter. They are read off the pools at each collection, so they cannot drift. */
export class Levels {
  /** A name with no claim has zeros still to report: the SDK repeats a series' last value for good. */
  readonly #claims = new Map<string, Claim | undefined>();
  readonly #counters: Record<'count' | 'max' | 'idleMax' | 'idleMin' | 'pending', Observable>;

  constructor(meter: Meter) {
    const counter = (name: string, description: string, unit = '{connection}'): Observable =>
      meter.createObservableUpDownCounter(PREFIX + name, { description, unit, valueType: ValueType.INT });
    this.#counters = {
      count: counter('count', 'Open connections, idle or used.'),
      max: counter('max', 'The most connections that there may be.'),
      idleMax: counter('idle.max', 'The most connections that may be idle.'),
      idleMin: counter('idle.min', 'The connections that are kept open while idle.'),
      pending: counter('pending_requests', 'Checkouts that have no connection yet.', '{request}'),
    };
    meter.addBatchObservableCallback((result) => this.#observe(result), Object.values(this.#counters));
  }

  has(watch: PoolWatch): boolean {
    return [...this.#claims.values()].some((claim) => claim?.watch.deref() === watch);
  }

  /** A closing pool gives way, so that the pool that replaces it carries its series on. */
  isFree(name: string): boolean {
    const watch = this.#claims.get(name)?.watch.deref();
    return watch === undefined || watch.isClosing;
  }

  /** Returns the function that gives the name up. */
  claim(name: string, claim: Claim): () => void {
    this.#claims.get(name)?.stopRecording();
    this.#claims.set(name, claim);
    return () => {
      if (this.#claims.get(name) !== claim) return;
      claim.stopRecording();
      this.#claims.set(name, undefined);
    };
  }

  #observe(result: BatchObservableResult): void {
    const { count, max, idleMax, idleMin, pending } = this.#counters;
    for (const [name, claim] of this.#claims) {
      const claimant = claim?.watch.deref();
      const watch = claimant?.state.final ? undefined : claimant;
      if (!watch) this.#claims.delete(name);
      const { open = 0, idle = 0, size = 0, waiting = 0 } = watch?.counts ?? {};
      const pool = { [POOL_NAME]: name };
      result.observe(count, idle, { ...pool, [STATE]: 'idle' });
      result.observe(count, open - idle, { ...pool, [STATE]: 'used' });
      result.observe(pending, waiting, pool);
      result.observe(idleMin, watch?.config.minSize ?? 0, pool);
      if (size === Infinity) continue;
      result.observe(max, size, pool);
      result.observe(idleMax, size, pool);
    }
  }
}
