import { ConnectionTimeoutError, ExclusiveConnectionTimeoutError, type TimeoutDetails } from '../errors.js';
import type { ConnectionSnapshot, PoolStat } from '../reports.js';
import type { Core } from './core.js';
import { snapshots, stat } from './snapshots.js';

/** What tells a block's timeout from a checkout's. */
export const NO_TURN = 'could not give a block its turn';

const HOLDERS_SHOWN = 5;
const COUNTS = ['size', 'busy', 'dead', 'idle', 'waiting', 'connecting', 'closing'] as const;

const ms = (duration: number): string => `${Math.round(duration)} ms`;

function describeHolder({ id, owner, heldMs = 0, stack }: ConnectionSnapshot): string {
  const holder = owner === undefined ? 'no owner' : `owner ${JSON.stringify(owner)}`;
  const place = stack?.split('\n').find((frame) => !/node_modules|\(?node:/.test(frame));
  return `connection ${id} for ${ms(heldMs)} (${holder}${place ? `, ${place.trim()}` : ''})`;
}

function describeFailure(error: unknown): string {
  if (!(error instanceof Error)) return 'see its cause';
  const text = error.message || String((error as { code?: string }).code ?? error.name);
  return JSON.stringify(text.replace(/(\/\/[^\s/:@]*:)\S*@/g, '$1***@'));
}

/** Why a wait has run out. One serves all the waiters that time out in the same step. */
export class Diagnosis {
  readonly #core: Core;
  readonly #stat: PoolStat;
  readonly #holders: readonly ConnectionSnapshot[];
  readonly #counts: string;
  /** The last connect failure, unless the pool is full of borrowers, and so has no need to connect. */
  readonly #failure: ErrorOptions | undefined;
  #explanation: string | undefined;

  constructor(core: Core) {
    this.#core = core;
    this.#stat = Object.freeze(stat(core));
    const holders = snapshots(core).filter((each) => each.heldMs !== undefined);
    this.#holders = Object.freeze(holders.sort((a, b) => b.heldMs! - a.heldMs!).slice(0, HOLDERS_SHOWN));
    this.#counts = COUNTS.map((key) => `${key} ${this.#stat[key]}`).join(', ');
    this.#failure = core.census.held < core.census.size ? core.connector.lastFailure : undefined;
  }

  ofCheckout(since: number): ConnectionTimeoutError {
    return this.#announce('had no connection to lend', since, (this.#explanation ??= this.#explain()));
  }

  ofTurn(since: number): ConnectionTimeoutError {
    const advice =
      'Blocks started side by side on one connection take turns, and an earlier one is still running. ' +
      'Await them one by one, give each its own owner, or raise timeoutMs.';
    return this.#announce(NO_TURN, since, advice);
  }

  ofReady(since: number): ConnectionTimeoutError {
    return this.#error(ConnectionTimeoutError, 'was not ready', since, this.#explain());
  }

  ofExclusive(method: string, since: number): ConnectionTimeoutError {
    const advice = `${this.#listHolders()}Release the leases first, or pass { force: true } to take them.`;
    const what = `could not collect every connection for ${method}()`;
    return this.#error(ExclusiveConnectionTimeoutError, what, since, advice);
  }

  #listHolders(): string {
    return this.#holders.length > 0
      ? `Longest holders: ${this.#holders.map(describeHolder).join('; ')}. `
      : '';
  }

  #explain(): string {
    const { census, exclusives, config } = this.#core;
    const holders = this.#listHolders();
    if (this.#failure)
      return `The last connect failed: ${describeFailure(this.#failure.cause)}. ${holders}`.trim();
    if (exclusives[0]) return `${holders}${exclusives[0].method}() is holding every checkout back.`;
    if (census.held < census.size || holders === '') {
      return `${holders}Connects, pings, resets or hooks are slow to finish: check the server and the network.`;
    }
    const hint =
      config.leakWarningMs === Infinity ? ' Set leakWarningMs to see where each was checked out.' : '';
    return `${holders}Release leases sooner, or raise size or checkoutTimeoutMs.${hint}`;
  }

  #announce(what: string, since: number, advice: string): ConnectionTimeoutError {
    const error = this.#error(ConnectionTimeoutError, what, since, advice);
    this.#core.events.emit('timeout', error);
    return error;
  }

  #error(
    Kind: typeof ConnectionTimeoutError,
    what: string,
    since: number,
    advice: string,
  ): ConnectionTimeoutError {
    const core = this.#core;
    const details: TimeoutDetails = {
      pool: core.config.name,
      waitedMs: core.now - since,
      stat: this.#stat,
      holders: this.#holders,
      stalledMs: core.deadlines.stalledSince(since),
    };
    const stall =
      details.stalledMs > 0
        ? ` The event loop was stalled for at least ${ms(details.stalledMs)} of the wait: look for blocking code.`
        : '';
    const message = `${core.label} ${what} before the timeout, after ${ms(details.waitedMs)} (${this.#counts}). ${advice}${stall}`;
    return new Kind(message, details, this.#failure);
  }
}
