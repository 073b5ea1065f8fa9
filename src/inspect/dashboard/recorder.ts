import type { ConnectionSnapshot, ConnectionState, PoolStat } from '../../index.js';
import { CONDITIONS, type MachineObserver, type PoolWatch } from '../../pool/for-integrations.js';
import { History } from './history.js';
import { RecentCount } from './recent-count.js';
import { safeBorrower, safeFailure, safeHolder, safeText } from './redact.js';
import type { Borrower, PoolReport, PoolSummary, Verdict } from './report.js';
import { StateCounts } from './state-counts.js';
import { Timeline } from './timeline.js';
import { WaitTimes } from './wait-times.js';

const BORROWERS_SHOWN = 50;
const LONGEST_ADVICE = 1000;
const RATE_SECONDS = 5;

let recordings = 0;

/** The culprit, and then the longest. */
function firstHolders(held: ConnectionSnapshot[], culprit: number | undefined): Borrower[] {
  return held
    .sort((a, b) => Number(b.id === culprit) - Number(a.id === culprit) || b.heldMs! - a.heldMs!)
    .slice(0, BORROWERS_SHOWN)
    .map((holder) => ({ ...safeHolder(holder), state: holder.state, key: `${holder.id}/${holder.uses}` }));
}

function firstWaiters(watch: PoolWatch): Borrower[] {
  return watch
    .waiters(BORROWERS_SHOWN)
    .map(({ id, owner, waitedMs, stack }) =>
      safeBorrower({ key: String(id), owner, forMs: waitedMs, stack }),
    );
}

/** A full pool may be replacing a connection or two just then. */
function isExhausted({ size, busy, dead, connecting, closing }: PoolStat): boolean {
  const [used, changing] = [busy + dead, connecting + closing];
  return used + changing >= size && used > changing;
}

/** The pool's own diagnosis, which its timeouts and stalls give too, less what a viewer may not see. */
function verdictOn(watch: PoolWatch): Verdict {
  const { condition, advice, forMs, evidenceAgeMs, likelyCause, culprit, failure } = watch.diagnose();
  return {
    condition,
    advice: safeText(advice, LONGEST_ADVICE),
    forMs,
    evidenceAgeMs,
    likelyCause,
    culprit: culprit && safeHolder(culprit),
    failure: failure && safeFailure(failure.cause),
  };
}

/** Keeps one pool's recent past, in a fixed amount of memory, and reads its present when asked. */
export class Recorder {
  readonly stop: () => void;
  readonly #number = ++recordings;
  readonly #watch: PoolWatch;
  readonly #since: number;
  readonly #timeline: Timeline;
  readonly #waits: WaitTimes;
  readonly #states: StateCounts;
  readonly #history = new History();
  readonly #entries: Record<string, number> = {};
  readonly #granted: RecentCount;
  readonly #refused: RecentCount;
  readonly #failed: RecentCount;

  constructor(watch: PoolWatch) {
    const now = (this.#since = watch.now());
    this.#watch = watch;
    this.#timeline = new Timeline(now);
    this.#waits = new WaitTimes(now);
    this.#states = new StateCounts(watch);
    this.#granted = new RecentCount(now);
    this.#refused = new RecentCount(now);
    this.#failed = new RecentCount(now);
    for (const slot of watch.slots) this.#timeline.enter(slot.id, slot.state, now);
    for (const key of watch.state.keys) this.#entries[key] = 1;

    const stops = [watch.observe(this.#observer()), this.#listen()];
    this.stop = () => stops.forEach((stop) => stop());
  }

  /** Cheap enough to be asked of every pool, for every report. */
  summary(): PoolSummary {
    const now = this.#watch.now();
    const verdict = verdictOn(this.#watch);
    return {
      verdict,
      // A pool that is not in use is no worse than one that is.
      rank: CONDITIONS.indexOf(verdict.condition === 'quiet' ? 'ok' : verdict.condition),
      stat: this.#watch.stat(),
      perSecond: this.#granted.perSecond(RATE_SECONDS, now),
      failedWaits: this.#refused.inLastMinute(now),
      failedStatements: this.#failed.inLastMinute(now),
    };
  }

  report(summary = this.summary()): PoolReport {
    const watch = this.#watch;
    const now = watch.now();
    const { condition, likelyCause, culprit, failure } = summary.verdict;
    const held = watch.connections().filter(({ heldMs }) => heldMs !== undefined);
    return {
      ...summary,
      ...this.#history.report(now),
      recording: this.#number,
      recordedMs: now - this.#since,
      isExhausted: isExhausted(summary.stat),
      likelyCause,
      connectFailure: condition === 'unreachable' || condition === 'limited' ? failure : undefined,
      counts: watch.slotsByState(),
      leases: this.#states.leases(),
      transactions: this.#states.transactions(held.filter(({ inTransaction }) => inTransaction).length),
      active: [...watch.state.keys],
      entries: this.#entries,
      recordsStacks: watch.isTracing,
      timeline: this.#timeline.report(now),
      waits: { ...this.#waits.report(now), perSecond: summary.perSecond },
      holders: firstHolders(held, culprit?.connection),
      held: held.length,
      waiters: firstWaiters(watch),
    };
  }

  #listen(): () => void {
    const watch = this.#watch;
    return watch.listen({
      checkout: ({ waitedMs }) => {
        this.#waits.add(waitedMs, watch.stepTime);
        this.#granted.add(watch.stepTime);
      },
      refused: ({ reason, waitedMs, error }) => {
        // Left out, the longest waits of all would make the percentiles look better.
        this.#waits.add(waitedMs, watch.stepTime);
        this.#refused.add(watch.stepTime);
        if (reason !== 'timeout') this.#history.refused(reason, waitedMs, error, watch.stepTime);
      },
      reported: ({ outcome, error }) => {
        if (outcome === 'committed') return this.#states.endedOnServer('committed');
        if (outcome === 'rolled-back') return this.#states.endedOnServer('rolledBack');
        const now = watch.now();
        this.#failed.add(now);
        this.#history.statementFailed(error, now);
      },
      timeout: (error) => this.#history.timedOut(error, watch.stepTime),
      stalled: (stall) => this.#history.stalled(stall, watch.stepTime),
      close: (close) => this.#history.closed(close, watch.stepTime),
    });
  }

  #observer(): MachineObserver {
    const watch = this.#watch;
    return {
      ...this.#states.observer,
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
      leaked: (leak) => this.#history.leaked(leak, watch.stepTime),
    };
  }
}
