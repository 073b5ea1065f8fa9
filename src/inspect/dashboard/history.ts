import type { ConnectionSnapshot, Leak, PoolEvents } from '../../index.js';
import { Incidents } from './incidents.js';
import { safeFailure, safeHolder, safeKind } from './redact.js';
import type { HistoryReport } from './report.js';

type Details = PoolEvents['timeout']['details'];

const TIMEOUT_REASONS: Record<NonNullable<Details['condition']>, string> = {
  stuck: 'pool exhausted',
  exhausted: 'pool exhausted',
  starved: "registry's cap",
  unreachable: 'could not connect',
  limited: 'could not connect',
  lost: 'connections lost',
  failing: 'checkouts fail',
  'slow-server': 'slow server',
  'held-back': 'held back',
  closing: 'pool closing',
  closed: 'pool closing',
  quiet: 'timed out',
  ok: 'timed out',
};

/** The error's own message says this too, but it may quote the driver's. */
function reasonOf({ condition, stat, stalledMs, waitedMs }: Details): string {
  if (stalledMs > waitedMs / 2) return 'event loop stalled';
  if (condition === undefined) return 'behind another block';
  return condition === 'slow-server' && stat.connecting > 0 ? 'slow to connect' : TIMEOUT_REASONS[condition];
}

/** A slow statement is one culprit, on whichever connection. One that is idle is known by its lease. */
function identityOf(culprit: ConnectionSnapshot | undefined): string | undefined {
  return culprit?.running ? culprit.statement : `${culprit?.id} ${culprit?.uses}`;
}

function addLongWait(list: Incidents, reason: string, wait: PoolEvents['stall'], now: number): void {
  const { likelyCause, holders, waitedMs, culprit: id } = wait.details;
  const culprit = holders.find((holder) => holder.id === id);
  const kind = 'cause' in wait ? safeKind(wait.cause) : undefined;
  list.add(`${reason} ${likelyCause} ${kind} ${identityOf(culprit)}`, now, () => ({
    reason,
    forMs: waitedMs,
    holders: holders.toSorted((a, b) => Number(b === culprit) - Number(a === culprit)).map(safeHolder),
    likelyCause,
    culprit: id,
    failure: kind === undefined ? undefined : safeFailure(wait.cause),
  }));
}

/** What has gone wrong in one pool lately. An error is reduced at once, as it may hold on to its whole client. */
export class History {
  readonly #leaks = new Incidents();
  readonly #timeouts = new Incidents();
  readonly #stalls = new Incidents();
  readonly #refusals = new Incidents();
  readonly #failures = new Incidents();
  readonly #closes = new Incidents();

  leaked(leak: Leak, now: number): void {
    const { id, reason, owner, heldMs, stack, statement } = leak;
    this.#leaks.add(`${reason} ${stack ?? owner} ${statement}`, now, () => ({
      reason,
      connection: id,
      forMs: heldMs,
      holders: [safeHolder(leak)],
    }));
  }

  timedOut(error: PoolEvents['timeout'], now: number): void {
    addLongWait(this.#timeouts, reasonOf(error.details), error, now);
  }

  stalled(stall: PoolEvents['stall'], now: number): void {
    addLongWait(this.#stalls, `stall: ${reasonOf(stall.details)}`, stall, now);
  }

  refused(reason: string, waitedMs: number, error: unknown, now: number): void {
    this.#refusals.add(`${reason} ${safeKind(error)}`, now, () => ({
      reason,
      forMs: waitedMs,
      holders: [],
      failure: safeFailure(error),
    }));
  }

  statementFailed(error: unknown, now: number): void {
    this.#failures.add(safeKind(error), now, () => ({
      reason: 'failed',
      holders: [],
      failure: safeFailure(error),
    }));
  }

  closed({ id, reason, error }: PoolEvents['close'], now: number): void {
    const kind = error === undefined ? undefined : safeKind(error);
    this.#closes.add(`${reason} ${kind}`, now, () => ({
      reason,
      connection: id,
      holders: [],
      failure: kind === undefined ? undefined : safeFailure(error),
    }));
  }

  report(now: number): HistoryReport {
    return {
      leaks: this.#leaks.report(now),
      timeouts: this.#timeouts.report(now),
      stalls: this.#stalls.report(now),
      refusals: this.#refusals.report(now),
      failures: this.#failures.report(now),
      closes: this.#closes.report(now),
    };
  }
}
