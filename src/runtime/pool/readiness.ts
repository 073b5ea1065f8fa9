import { FALLBACK_WAIT_MS } from '../resolve-config.js';
import { Alarm } from '../steps.js';
import { closedError, isClosing } from './closing.js';
import { Diagnosis, type Diagnosable } from './diagnosis.js';

/** An answer that is older than this says nothing of the present. */
const FRESH_MS = 1000;
/** On a pool with no connection to ping, statements may all go unanswered for this long before it is not ready. */
const LONGEST_SILENCE_MS = 5000;
/** Time for a ping to be missed, and for a connect after it. */
const PING_TIMEOUTS_IN_A_PROBE = 3;
const SHORTEST_PROBE_MS = 1000;
/** How often an observer has the server asked, and how often if asking again cannot help, as with a wrong password. */
const CHECK_EVERY_MS = 2000;
const CHECK_HOPELESS_EVERY_MS = 30_000;

interface Call {
  readonly since: number;
  /** It has had the server asked, and nothing has been lost since. */
  askedAfter?: { readonly losses: unknown };
  failure?: { readonly error: unknown };
}

/** The calls of `ready()` that have yet to settle. */
export class Readiness {
  readonly #pool: Diagnosable;
  readonly #calls = new Set<Call>();

  constructor(pool: Diagnosable) {
    this.#pool = pool;
  }

  get wanted(): number {
    return this.#calls.size === 0 ? 0 : this.#target;
  }

  get #target(): number {
    const { config, counts, actor } = this.#pool;
    return actor.state.keys.has('pinned') ? 1 : Math.min(counts.size, Math.max(1, config.minSize));
  }

  /** A connect or a ping will soon tell of the server, or a close will make room for one. */
  get #isAsking(): boolean {
    const { counts, evidence } = this.#pool;
    return counts.connecting + counts.pinging > 0 || (counts.closing > 0 && evidence.losses !== undefined);
  }

  async wait(timeoutMs?: number): Promise<void> {
    const pool = this.#pool;
    const { steps } = pool;
    if (isClosing(pool.actor.state)) throw closedError(pool);
    const timeout = new Alarm(steps);
    const call = steps.run(() => this.#begin(timeout, timeoutMs));
    let outcome: 'over' | 'ask' | undefined;
    const hasOutcome = (): boolean => {
      outcome = this.#outcomeOf(call);
      if (outcome !== 'over') return outcome === 'ask';
      this.#calls.delete(call);
      timeout.cancel();
      return true;
    };
    await steps.until(hasOutcome);
    while (outcome === 'ask') await steps.run(() => (this.#ask(call), steps.until(hasOutcome)));
    if (call.failure) throw call.failure.error;
  }

  fail(error: unknown): void {
    for (const call of this.#calls) this.#fail(call, error);
  }

  /** Within a step. Has the server asked if the evidence is old, but opens a connection only after a failure. */
  refresh(): void {
    const { actor, connector, counts, evidence, steps } = this.#pool;
    const { heardAt, losses } = evidence;
    const failedAt = connector.lastFailure?.at ?? -Infinity;
    const isInDoubt = losses !== undefined || (failedAt >= heardAt && failedAt > -Infinity);
    const isHopeless = counts.failurePermanent && failedAt >= heardAt;
    const isDue =
      steps.now - Math.max(heardAt, failedAt) >= (isHopeless ? CHECK_HOPELESS_EVERY_MS : CHECK_EVERY_MS);
    if (isDue && !this.#isAsking && (counts.idle > 0 ? counts.pingable : isInDoubt)) actor.send('CHECK');
  }

  #begin(timeout: Alarm, timeoutMs: number | undefined): Call {
    const pool = this.#pool;
    const call: Call = { since: pool.steps.now };
    // A timer even where there is no limit, to keep the process alive through a backoff.
    timeout.set(Math.min(timeoutMs || this.#usualLimitMs, Number.MAX_SAFE_INTEGER), () => {
      const { lastFailure } = pool.connector;
      this.#fail(call, lastFailure ? lastFailure.cause : new Diagnosis(pool).ofReady(call.since));
    });
    this.#calls.add(call);
    if (pool.config.minSize > 0) pool.actor.send('WAKE');
    return call;
  }

  get #usualLimitMs(): number {
    const { config, counts, evidence } = this.#pool;
    const waitMs = Math.min(config.checkoutTimeoutMs || FALLBACK_WAIT_MS, counts.outageLimitMs);
    if (counts.open >= this.#target) {
      const probeMs = Math.max(SHORTEST_PROBE_MS, PING_TIMEOUTS_IN_A_PROBE * config.pingTimeoutMs);
      return Math.min(waitMs, FALLBACK_WAIT_MS, probeMs);
    }
    // Only a server that has yet to start is awaited for ever.
    return waitMs === Infinity && evidence.heardAt > -Infinity ? FALLBACK_WAIT_MS : waitMs;
  }

  #ask(call: Call): void {
    call.askedAfter = { losses: this.#pool.evidence.losses };
    if (call.failure === undefined && !this.#isAsking) this.#pool.actor.send('CHECK');
  }

  #outcomeOf(call: Call): 'over' | 'ask' | undefined {
    const { config, counts, evidence } = this.#pool;
    if (call.failure) return 'over';
    if (counts.open < this.#target) return undefined;
    if (!counts.pingable) return 'over';
    const { losses } = evidence;
    if (!losses && evidence.heardAt >= call.since - Math.min(FRESH_MS, config.verifyAfterMs)) return 'over';
    if (this.#isAsking) return undefined;
    if (call.askedAfter === undefined || call.askedAfter.losses !== losses) return 'ask';
    this.#judgeUnasked(call);
    return 'over';
  }

  /** Borrowers have every connection that there can be, and one that is held is never pinged. */
  #judgeUnasked(call: Call): void {
    const pool = this.#pool;
    const { connector, evidence, steps } = pool;
    const silentMs = Math.min(evidence.unansweredMs, steps.now - evidence.heardAt);
    if (evidence.losses && connector.lastFailure) call.failure = { error: connector.lastFailure.cause };
    else if (silentMs >= LONGEST_SILENCE_MS)
      call.failure = { error: new Diagnosis(pool).ofSilence(silentMs) };
  }

  #fail(call: Call, error: unknown): void {
    call.failure = { error };
    this.#calls.delete(call);
    this.#pool.steps.changes++;
  }
}
