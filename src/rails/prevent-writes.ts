import type { PoolWatch } from '../pool/for-integrations.js';

const REASON =
  'writes are prevented. Make it outside connectedTo({ preventWrites: true }), or within ' +
  "connectedTo({ role: 'writing', preventWrites: false })";

/** Carries the `preventWrites` of one registry's `connectedTo` to that registry's pools. */
export class WritePrevention {
  readonly #reason: () => string | undefined;
  /** The pools that cannot stop a write, and have yet to say so. */
  readonly #blind = new Set<PoolWatch['writes']>();

  constructor(isInForce: () => boolean) {
    this.#reason = () => (isInForce() ? REASON : undefined);
  }

  cover({ writes }: PoolWatch): void {
    writes.add(this.#reason);
    if (writes.isBlind) this.#blind.add(writes);
    if (this.#reason() !== undefined) this.begin();
  }

  /** Writes are prevented from here on. */
  begin(): void {
    for (const writes of this.#blind) writes.warnIfBlind();
    this.#blind.clear();
  }
}
