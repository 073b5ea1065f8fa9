import { connectionMachine } from '../../machines/index.js';
import { userFrames } from '../../runtime/leases/leaks.js';
import type { Core } from '../../runtime/pool/core.js';
import { NO_TURN } from '../../runtime/pool/diagnosis.js';
import type { MachineObserver } from '../../runtime/pool/observers.js';
import { stat } from '../../runtime/pool/snapshots.js';
import type { ConnectionState, Leak, PoolEvents, PoolStat } from '../../runtime/reports.js';
import { Incidents } from './incidents.js';
import { safeBorrower, safeFailure } from './redact.js';
import type { Borrower, PoolReport } from './report.js';
import { Timeline } from './timeline.js';
import { WaitTimes } from './wait-times.js';

const BORROWERS_SHOWN = 50;

function longestHolders(core: Core, now: number): Borrower[] {
  const loans = [...core.slots].flatMap((slot) => slot.loan ?? []).sort((a, b) => a.since - b.since);
  return loans
    .slice(0, BORROWERS_SHOWN)
    .map(({ slot, owner, since, stack }) =>
      safeBorrower({ connection: slot.id, state: slot.state, owner: owner?.name, forMs: now - since, stack }),
    );
}

function firstWaiters(core: Core, now: number): Borrower[] {
  const waiters: Borrower[] = [];
  for (const { request, since } of core.queue) {
    const stack = userFrames(request?.origin?.stack);
    if (
      waiters.push(safeBorrower({ owner: request?.owner?.name, forMs: now - since, stack })) ===
      BORROWERS_SHOWN
    )
      break;
  }
  return waiters;
}

/** A full pool may be replacing a connection or two just then, and that is not what its waiters wait for. */
function isExhausted({ size, busy, dead, connecting, closing }: PoolStat): boolean {
  const [used, changing] = [busy + dead, connecting + closing];
  return used + changing >= size && used > changing;
}

/** The error's own message says this too, but it may quote the driver's. */
function causeOfTimeout(core: Core, error: PoolEvents['timeout']): string {
  const { stat, stalledMs, waitedMs } = error.details;
  if (stalledMs > waitedMs / 2) return 'event loop stalled';
  if (error.message.includes(NO_TURN)) return 'behind another block';
  if ('cause' in error) return 'could not connect';
  if (core.exclusives.length > 0) return 'held back';
  if (isExhausted(stat)) return 'pool exhausted';
  return stat.connecting > 0 ? 'slow to connect' : 'slow server';
}

/** Keeps one pool's recent past, in a fixed amount of memory, and reads its present when asked. */
export class Recorder {
  readonly stop: () => void;
  readonly #core: Core;
  readonly #timeline: Timeline;
  readonly #waits: WaitTimes;
  readonly #entries: Record<string, number> = {};
  readonly #leaks = new Incidents();
  readonly #timeouts = new Incidents();
  readonly #closes = new Incidents();

  constructor(core: Core) {
    const now = core.environment.now();
    this.#core = core;
    this.#timeline = new Timeline(now);
    this.#waits = new WaitTimes(now);
    for (const slot of core.slots) this.#timeline.enter(slot.id, slot.state, now);
    for (const key of core.actor.state.keys) this.#entries[key] = 1;

    const detach = core.observers.attach(this.#observer());
    const listeners = [
      ['checkout', ({ waitedMs }: PoolEvents['checkout']) => this.#waits.add(waitedMs, true, core.now)],
      ['timeout', (error: PoolEvents['timeout']) => this.#timedOut(error)],
      ['close', (close: PoolEvents['close']) => this.#closed(close)],
    ] as const;
    for (const [event, listener] of listeners) core.events.add(event, listener);
    this.stop = () => {
      detach();
      for (const [event, listener] of listeners) core.events.delete(event, listener);
    };
  }

  report(): PoolReport {
    const core = this.#core;
    const now = core.environment.now();
    const { lastFailure } = core.connector;
    const counts = Object.keys(connectionMachine.states).map((state, index): [string, number] => [
      state,
      core.census.tally[index]!,
    ]);
    const present = stat(core);
    return {
      stat: present,
      isExhausted: isExhausted(present),
      counts: Object.fromEntries(counts),
      active: [...core.actor.state.keys],
      entries: this.#entries,
      connectFailure: lastFailure && safeFailure(lastFailure.cause),
      recordsStacks: core.config.leakWarningMs < Infinity,
      timeline: this.#timeline.report(now),
      waits: this.#waits.report(now),
      holders: longestHolders(core, now),
      held: [...core.slots].filter((slot) => slot.loan).length,
      waiters: firstWaiters(core, now),
      leaks: this.#leaks.report(now),
      timeouts: this.#timeouts.report(now),
      closes: this.#closes.report(now),
    };
  }

  #observer(): MachineObserver {
    const core = this.#core;
    return {
      slotAdded: (slot) => this.#timeline.enter(slot.id, slot.state, core.now),
      connectionEvent: (slot, _, transition) => {
        if (transition) this.#timeline.enter(slot.id, transition.target.value as ConnectionState, core.now);
      },
      poolEvent: (_, transition) => {
        const { state } = core.actor;
        if (!transition || transition.target === state) return;
        for (const key of transition.target.keys) {
          if (!state.keys.has(key)) this.#entries[key] = (this.#entries[key] ?? 0) + 1;
        }
      },
      leaked: (leak) => this.#leaked(leak),
    };
  }

  #leaked({ id, reason, owner, heldMs, stack }: Leak): void {
    this.#leaks.add(`${reason} ${stack ?? owner}`, this.#core.now, () => ({
      reason,
      connection: id,
      forMs: heldMs,
      holders: [safeBorrower({ connection: id, owner, forMs: heldMs, stack })],
    }));
  }

  #timedOut(error: PoolEvents['timeout']): void {
    const { now } = this.#core;
    const { details, cause } = error;
    const connectFailed = 'cause' in error;
    const reason = causeOfTimeout(this.#core, error);
    // Left out, the longest waits of all would make the percentiles look better.
    this.#waits.add(details.waitedMs, false, now);
    this.#timeouts.add(reason, now, () => ({
      reason,
      forMs: details.waitedMs,
      holders: details.holders.map(({ id, owner, heldMs = 0, stack }) =>
        safeBorrower({ connection: id, owner, forMs: heldMs, stack }),
      ),
      failure: connectFailed ? safeFailure(cause) : undefined,
    }));
  }

  #closed({ id, reason, error }: PoolEvents['close']): void {
    // At once, because a driver's error may hold on to its whole client.
    const failure = error === undefined ? undefined : safeFailure(error);
    const incident = { reason, connection: id, holders: [], failure };
    this.#closes.add(`${reason} ${failure?.kind}`, this.#core.now, () => incident);
  }
}
