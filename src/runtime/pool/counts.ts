import type { PoolFacts } from '../../machines/index.js';
import type { Allowance } from '../allowance.js';
import type { ConnectionState } from '../reports.js';
import type { SlotHost } from '../slots/slot.js';
import type { LongWaits } from '../waiting/long-waits.js';
import { isCallers, type Exclusive } from './exclusive.js';

/** In the machine's order. They are not read from it, so that loading this file does not load XState. */
export const STATES = [
  'disconnected',
  'connecting',
  'cancelling',
  'idle',
  'verifying',
  'suspect',
  'preparing',
  'leased',
  'forgotten',
  'stolen',
  'resetting',
  'returning',
  'expired',
  'gone',
] satisfies ConnectionState[];
const indexOf = (state: ConnectionState): number => STATES.indexOf(state);

const DISCONNECTED = indexOf('disconnected');
const CONNECTING = indexOf('connecting');
const CANCELLING = indexOf('cancelling');
const VERIFYING = indexOf('verifying');
const SUSPECT = indexOf('suspect');
const PREPARING = indexOf('preparing');
const LEASED = indexOf('leased');
const FORGOTTEN = indexOf('forgotten');
const STOLEN = indexOf('stolen');
const RESETTING = indexOf('resetting');
const RETURNING = indexOf('returning');
const EXPIRED = indexOf('expired');

interface Counted extends Pick<SlotHost, 'config' | 'steps' | 'slots' | 'idle' | 'queue'> {
  readonly readiness: { readonly wanted: number };
  readonly longWaits: LongWaits;
  readonly exclusives: readonly Exclusive[];
  readonly allowance: Allowance | undefined;
}

/** The pool machine's facts. The counts are read off the connections' states, so they cannot drift. */
export class Counts implements PoolFacts {
  /** How many slots are in each state. The interpreter keeps it. */
  readonly tally = new Int32Array(STATES.length);
  newcomerImpatient = false;
  newcomerUnderWay = false;
  unfinished = 0;
  outageLimitMs = Infinity;
  failurePermanent = false;
  owed = false;
  /** The latest connection was its own database, so a second one would be another database. */
  singleConnection = false;
  private readonly pool: Counted;

  constructor(pool: Counted) {
    this.pool = pool;
  }

  get size(): number {
    return this.singleConnection ? 1 : this.pool.config.size;
  }
  get maxWaiting(): number {
    return this.pool.config.maxWaiting;
  }
  get automaticReconnect(): boolean {
    return this.pool.config.automaticReconnect;
  }
  get retryFirstConnect(): boolean {
    return this.pool.config.retryFirstConnect;
  }
  get queueTargetMs(): number {
    return this.pool.config.queueTargetMs;
  }
  get pingable(): boolean {
    return this.pool.config.adapter.ping !== undefined;
  }
  get rationed(): boolean {
    return this.pool.allowance?.isSpent ?? false;
  }
  get roomInSight(): boolean {
    return this.pool.allowance?.isRoomInSight ?? true;
  }

  get occupied(): number {
    return this.pool.slots.size - this.vacant;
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
    return this.pool.idle.slots.length;
  }
  get coming(): number {
    return this.tally[CONNECTING]! + this.tally[VERIFYING]!;
  }
  get pinging(): number {
    return this.tally[VERIFYING]! + this.tally[SUSPECT]!;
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
    return this.pool.queue.length;
  }
  get impatient(): number {
    return this.pool.queue.impatient;
  }
  get wanted(): number {
    return this.pool.readiness.wanted;
  }

  get unservedMs(): number {
    return this.pool.longWaits.unservedMs;
  }
  get lateMs(): number {
    return this.pool.longWaits.lateMs;
  }
  get stillMs(): number {
    return this.pool.longWaits.stillMs;
  }
  get outageMs(): number {
    return this.pool.longWaits.outageMs;
  }
  get sinceShedMs(): number {
    return this.pool.steps.now - this.pool.longWaits.shedAt;
  }
  get sinceStallMs(): number {
    return this.pool.steps.now - this.pool.longWaits.stalledAt;
  }

  get exclusives(): number {
    return this.pool.exclusives.length;
  }
  get heldByCaller(): number {
    const [running] = this.pool.exclusives;
    return running ? [...this.pool.slots].filter((slot) => isCallers(running, slot.lease)).length : 0;
  }
  get forced(): boolean {
    return this.pool.exclusives[0]?.force ?? false;
  }
}
