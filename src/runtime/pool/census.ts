import { connectionMachine, type PoolFacts } from '../../machines/index.js';
import type { ConnectionState } from '../reports.js';
import type { Core } from './core.js';
import { countHeldByCaller } from './exclusive.js';

const STATES = Object.keys(connectionMachine.states);
const indexOf = (state: ConnectionState): number => STATES.indexOf(state);

const DISCONNECTED = indexOf('disconnected');
const CONNECTING = indexOf('connecting');
const CANCELLING = indexOf('cancelling');
const VERIFYING = indexOf('verifying');
const PREPARING = indexOf('preparing');
const LEASED = indexOf('leased');
const FORGOTTEN = indexOf('forgotten');
const STOLEN = indexOf('stolen');
const RESETTING = indexOf('resetting');
const RETURNING = indexOf('returning');
const EXPIRED = indexOf('expired');

/** The pool machine's facts. The counts are read off the connections' states, so they cannot drift. */
export class Census implements PoolFacts {
  /** How many slots are in each state. The interpreter keeps it. */
  readonly tally = new Int32Array(STATES.length);
  newcomerImpatient = false;
  failurePermanent = false;
  /** The latest connection was its own database, so a second one would be another database. */
  singleConnection = false;
  readonly #core: Core;

  constructor(core: Core) {
    this.#core = core;
  }

  get size(): number {
    return this.singleConnection ? 1 : this.#core.config.size;
  }
  get maxWaiting(): number {
    return this.#core.config.maxWaiting;
  }
  get automaticReconnect(): boolean {
    return this.#core.config.automaticReconnect;
  }

  get occupied(): number {
    return this.#core.slots.size - this.vacant;
  }
  get vacant(): number {
    return this.tally[DISCONNECTED]!;
  }
  get connecting(): number {
    return this.tally[CONNECTING]!;
  }
  get open(): number {
    return this.occupied - this.connecting - this.closing;
  }
  get idle(): number {
    return this.#core.shelf.slots.length;
  }
  get coming(): number {
    return this.tally[CONNECTING]! + this.tally[VERIFYING]!;
  }
  get held(): number {
    return this.tally[PREPARING]! + this.tally[LEASED]! + this.tally[FORGOTTEN]!;
  }
  get forgotten(): number {
    return this.tally[FORGOTTEN]!;
  }
  get cleaning(): number {
    return this.tally[STOLEN]! + this.tally[RESETTING]! + this.tally[RETURNING]!;
  }
  get closing(): number {
    return this.tally[EXPIRED]! + this.tally[CANCELLING]!;
  }

  get waiting(): number {
    return this.#core.queue.length;
  }
  get impatient(): number {
    return this.#core.queue.impatient;
  }
  get wanted(): number {
    return this.#core.readiness.wanted;
  }

  get exclusives(): number {
    return this.#core.exclusives.length;
  }
  get heldByCaller(): number {
    return countHeldByCaller(this.#core);
  }
  get forced(): boolean {
    return this.#core.exclusives[0]?.force ?? false;
  }
}
