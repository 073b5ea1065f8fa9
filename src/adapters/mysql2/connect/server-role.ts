import type { Link } from '../../../runtime/adapter.js';
import { ask, type Core } from '../driver.js';

/** MariaDB 12 says OFF where others say 0. */
export const isOff = (value: unknown): boolean => value === '0' || value === 'OFF';

/** What the connections of one adapter have learnt together. */
export interface Refusals {
  /** Until then the adapter may be meant for a replica, where a refused write says nothing of the other connections. */
  hasFoundPrimary: boolean;
  count: number;
}

/**
 * Finds out whether a connection's server has become read-only. It would refuse a write on each of its connections,
 * where a new one may reach the new primary.
 */
export class ServerRole {
  readonly #core: Core;
  readonly #link: Link;
  readonly #refusals: Refusals;
  readonly #wasWritable: boolean;
  #knownRefusals: number;

  constructor(core: Core, link: Link, wasWritable: boolean, refusals: Refusals) {
    this.#core = core;
    this.#link = link;
    this.#refusals = refusals;
    this.#wasWritable = wasWritable;
    this.#knownRefusals = refusals.count;
    refusals.hasFoundPrimary ||= wasWritable;
  }

  /** Another connection has had a write refused since this one last asked. */
  get isInDoubt(): boolean {
    return this.#knownRefusals !== this.#refusals.count;
  }

  get isWorthAsking(): boolean {
    return this.#wasWritable || this.isInDoubt;
  }

  onRefusal(): void {
    if (!this.#refusals.hasFoundPrimary) return;
    this.#refusals.count++;
    this.#link.verifySiblings?.();
  }

  async isWritable(): Promise<boolean> {
    this.#knownRefusals = this.#refusals.count;
    const [row] = await ask(this.#core, 'SELECT @@read_only');
    return isOff(row?.[0]);
  }
}
