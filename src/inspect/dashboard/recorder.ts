import type { ConnectionSnapshot, ConnectionState, Leak, PoolEvents, PoolStat } from '../../index.js';
import { isTurnTimeout, type MachineObserver, type PoolWatch } from '../../pool/for-integrations.js';
import { Census } from './census.js';
import { Incidents } from './incidents.js';
import { safeBorrower, safeFailure } from './redact.js';
import type { Borrower, PoolReport } from './report.js';
import { Timeline } from './timeline.js';
import { WaitTimes } from './wait-times.js';

const BORROWERS_SHOWN = 50;
/** Before this, a wait is too short to judge the holders by. */
const TELLING_WAIT_MS = 250;

function holderOf(holder: Leak | ConnectionSnapshot): Borrower {
  const {
    id,
    owner,
    heldMs = 0,
    stack,
    statement,
    running,
    runningMs,
    idleMs,
    inTransaction,
    serverId,
  } = holder;
  const activity = { statement, running, runningMs, idleMs, inTransaction, serverId };
  return safeBorrower({ connection: id, owner, forMs: heldMs, stack, ...activity });
}

function longestHolders(held: ConnectionSnapshot[]): Borrower[] {
  return held
    .sort((a, b) => b.heldMs! - a.heldMs!)
    .slice(0, BORROWERS_SHOWN)
    .map((holder) => ({ ...holderOf(holder), state: holder.state }));
}

function firstWaiters(watch: PoolWatch): Borrower[] {
  return watch
    .waiters(BORROWERS_SHOWN)
    .map(({ owner, waitedMs, stack }) => safeBorrower({ owner, forMs: waitedMs, stack }));
}

/** A full pool may be replacing a connection or two just then, and that is not what its waiters wait for. */
function isExhausted({ size, busy, dead, connecting, closing }: PoolStat): boolean {
  const [used, changing] = [busy + dead, connecting + closing];
  return used + changing >= size && used > changing;
}

/** The error's own message says this too, but it may quote the driver's. */
function causeOfTimeout(watch: PoolWatch, error: PoolEvents['timeout']): string {
  const { stat, stalledMs, waitedMs } = error.details;
  if (stalledMs > waitedMs / 2) return 'event loop stalled';
  if (isTurnTimeout(error)) return 'behind another block';
  if ('cause' in error) return 'could not connect';
  if (watch.counts.exclusives > 0) return 'held back';
  if (isExhausted(stat)) return 'pool exhausted';
  return stat.connecting > 0 ? 'slow to connect' : 'slow server';
}

/** Keeps one pool's recent past, in a fixed amount of memory, and reads its present when asked. */
export class Recorder {
  readonly stop: () => void;
  readonly #watch: PoolWatch;
  readonly #timeline: Timeline;
  readonly #waits: WaitTimes;
  readonly #census: Census;
  readonly #entries: Record<string, number> = {};
  readonly #leaks = new Incidents();
  readonly #timeouts = new Incidents();
  readonly #closes = new Incidents();

  constructor(watch: PoolWatch) {
    const now = watch.now();
    this.#watch = watch;
    this.#timeline = new Timeline(now);
    this.#waits = new WaitTimes(now);
    this.#census = new Census(watch);
    for (const slot of watch.slots) this.#timeline.enter(slot.id, slot.state, now);
    for (const key of watch.state.keys) this.#entries[key] = 1;

    const detach = watch.observe(this.#observer());
    const stopListening = watch.listen({
      checkout: ({ waitedMs }) => this.#waits.add(waitedMs, true, watch.stepTime),
      timeout: (error) => this.#timedOut(error),
      close: (close) => this.#closed(close),
    });
    this.stop = () => {
      detach();
      stopListening();
    };
  }

  report(): PoolReport {
    const watch = this.#watch;
    const now = watch.now();
    const lastFailure = watch.lastConnectFailure;
    const held = watch.connections().filter(({ heldMs }) => heldMs !== undefined);
    const present = watch.stat();
    const waiters = firstWaiters(watch);
    const waitedMs = isExhausted(present) ? (waiters[0]?.forMs ?? 0) : 0;
    return {
      stat: present,
      isExhausted: isExhausted(present),
      likelyCause: waitedMs < TELLING_WAIT_MS ? undefined : watch.likelyCause(waitedMs),
      counts: watch.slotsByState(),
      leases: this.#census.leases(),
      transactions: this.#census.transactions(),
      active: [...watch.state.keys],
      entries: this.#entries,
      connectFailure: lastFailure && safeFailure(lastFailure.cause),
      recordsStacks: watch.isTracing,
      timeline: this.#timeline.report(now),
      waits: this.#waits.report(now),
      holders: longestHolders(held),
      held: held.length,
      waiters,
      leaks: this.#leaks.report(now),
      timeouts: this.#timeouts.report(now),
      closes: this.#closes.report(now),
    };
  }

  #observer(): MachineObserver {
    const watch = this.#watch;
    return {
      ...this.#census.observer,
      slotAdded: (slot) => this.#timeline.enter(slot.id, slot.state, watch.stepTime),
      connectionEvent: (slot, _, transition) => {
        if (transition)
          this.#timeline.enter(slot.id, transition.target.value as ConnectionState, watch.stepTime);
      },
      poolEvent: (_, transition) => {
        const { state } = watch;
        if (!transition || transition.target === state) return;
        for (const key of transition.target.keys) {
          if (!state.keys.has(key)) this.#entries[key] = (this.#entries[key] ?? 0) + 1;
        }
      },
      leaked: (leak) => this.#leaked(leak),
    };
  }

  #leaked(leak: Leak): void {
    const { id, reason, owner, heldMs, stack } = leak;
    this.#leaks.add(`${reason} ${stack ?? owner}`, this.#watch.stepTime, () => ({
      reason,
      connection: id,
      forMs: heldMs,
      holders: [holderOf(leak)],
    }));
  }

  #timedOut(error: PoolEvents['timeout']): void {
    const now = this.#watch.stepTime;
    const { details, cause } = error;
    const connectFailed = 'cause' in error;
    const reason = causeOfTimeout(this.#watch, error);
    // Left out, the longest waits of all would make the percentiles look better.
    this.#waits.add(details.waitedMs, false, now);
    this.#timeouts.add(reason, now, () => ({
      reason,
      forMs: details.waitedMs,
      holders: details.holders.map(holderOf),
      likelyCause: details.likelyCause,
      failure: connectFailed ? safeFailure(cause) : undefined,
    }));
  }

  #closed({ id, reason, error }: PoolEvents['close']): void {
    // At once, because a driver's error may hold on to its whole client.
    const failure = error === undefined ? undefined : safeFailure(error);
    const incident = { reason, connection: id, holders: [], failure };
    this.#closes.add(`${reason} ${failure?.kind}`, this.#watch.stepTime, () => incident);
  }
}
